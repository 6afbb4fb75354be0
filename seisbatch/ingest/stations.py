"""StationXML: each channel's place, orientation and response, by epoch."""

import io
import math
import warnings
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import obspy

from seisbatch.records import Response, Trace

_GROUND_MOTION = ("M", "NM", "CM", "MM")


@dataclass(frozen=True, kw_only=True)
class Epoch:
    """`place` holds the fields of a `Trace` that the metadata give."""

    code: str
    start_ns: float
    end_ns: float
    place: dict[str, float]
    response: Response | None


def read_stationxml(path: Path) -> list[Epoch]:
    # ObsPy would take a path for a pattern of names, so it is given the content.
    inventory = obspy.read_inventory(io.BytesIO(path.read_bytes()), format="STATIONXML")
    return [
        _epoch(f"{network.code}.{station.code}", channel)
        for network in inventory
        for station in network
        for channel in station
    ]


def _epoch(station: str, channel: Any) -> Epoch:
    place = {
        "latitude_deg": channel.latitude,
        "longitude_deg": channel.longitude,
        "elevation_m": channel.elevation,
        "azimuth_deg": channel.azimuth,
        "dip_deg": channel.dip,
    }
    return Epoch(
        code=f"{station}.{channel.location_code.strip(' -')}.{channel.code}",
        start_ns=channel.start_date.ns if channel.start_date else -math.inf,
        end_ns=channel.end_date.ns if channel.end_date else math.inf,
        place={name: float(value) for name, value in place.items() if value is not None},
        response=_tabulate(channel.response, float(channel.sample_rate or 200)),
    )


def _tabulate(response: Any, rate_hz: float) -> Response | None:
    """All stages through evalresp. None if they are absent, broken or not of ground motion."""
    if response is None or not response.response_stages:
        return None
    units = (response.response_stages[0].input_units or "").upper()
    if units and units.partition("/")[0] not in _GROUND_MOTION:
        return None
    grid = Response.grid_hz(rate_hz)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", category=UserWarning, module="obspy.core.inventory")
            gain = response.get_evalresp_response_for_frequencies(
                grid.astype(float), output="DISP", hide_sensitivity_mismatch_warning=True
            )
    except Exception:  # evalresp's faults come in many types; the record will say "no response"
        return None
    usable = np.isfinite(gain).all() and gain.any()
    return Response(frequency_hz=grid, gain=gain.astype(np.complex64)) if usable else None


class Stations:
    def __init__(self, epochs: Iterable[Epoch]) -> None:
        self._epochs: dict[str, list[Epoch]] = defaultdict(list)
        for epoch in epochs:
            self._epochs[epoch.code].append(epoch)

    def describe(self, trace: Trace) -> Trace:
        """The trace with its channel's metadata, which overrule its own header's.

        Of epochs that overlap, one with a response counts first, and then the latest to begin.
        """
        code = f"{trace.network}.{trace.station}.{trace.location}.{trace.channel}"
        middle_ns = (trace.start_ns + trace.end_ns) // 2
        valid = [e for e in self._epochs.get(code, ()) if e.start_ns <= middle_ns < e.end_ns]
        if not valid:
            return trace
        epoch = max(valid, key=lambda epoch: (epoch.response is not None, epoch.start_ns))
        return replace(trace, response=epoch.response or trace.response, **epoch.place)  # type: ignore[arg-type]
