"""Give each trace the place, orientation and response of its channel at its time."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from seisbatch.archive.contents import amended
from seisbatch.core.records import Response, Trace

#: A response whose sampling rate is not stated is tabulated as if it had this rate.
UNKNOWN_RATE_HZ = 200.0
#: Two responses agree if their complex gains differ by less than this share.
_SAME_RESPONSE = 0.15


@dataclass(frozen=True, kw_only=True)
class Epoch:
    """The metadata of a station or a channel over one span of time.

    Attributes:
        code: NET.STA or NET.STA.LOC.CHA.
        start_ns: When it begins. It may be minus infinity.
        end_ns: When it ends, exclusive. It may be infinity.
        place: Coordinates and orientation, under the names of `Trace`'s fields.
        response: The channel's response, if it has one.
        all_stages: False if the response is from a pole-zero file, which lacks the other stages.
        note: Why a channel has no response.
        doubt: Why its response may be wrong.
    """

    code: str
    start_ns: float
    end_ns: float
    place: dict[str, float]
    response: Response | None = None
    all_stages: bool = True
    note: str = ""
    doubt: str = ""


def code_of(*codes: str) -> str:
    """Join network, station and any further codes into one upper-case name.

    >>> code_of("xx", "One", "--", "bhz")
    'XX.ONE..BHZ'
    """
    return ".".join(
        code.strip(" -") if i == 2 else code.strip() for i, code in enumerate(codes)
    ).upper()


def _day(time_ns: float) -> str:
    """Return the date of a time, as YYYY-MM-DD."""
    return str(np.datetime64(int(time_ns) // 10**9, "s"))[:10]


def _conflict(used: Epoch, others: Iterable[Epoch]) -> str:
    """Return how the response of another epoch of the same time differs, or empty text."""
    assert used.response is not None
    for other in others:
        if other.response and other.all_stages == used.all_stages:
            # Within the band of both, and well below the corner of their last filters.
            top_hz = min(used.response.frequency_hz[-1], other.response.frequency_hz[-1]) / 4
            frequency_hz = np.geomspace(top_hz / 30, top_hz, 5)
            ours, theirs = (
                np.interp(np.log(frequency_hz), *response.logarithms)
                for response in (used.response, other.response)
            )
            if np.abs(np.exp(ours - theirs) - 1).max() > _SAME_RESPONSE:
                return "two epochs hold at its time with different responses, and the later is used"
    return ""


class Stations:
    """Station and channel epochs, looked up by code and time."""

    def __init__(self, epochs: Iterable[Epoch]) -> None:
        self._epochs: dict[str, list[Epoch]] = defaultdict(list)
        self._networks: dict[str, set[str]] = defaultdict(set)
        self._channels: dict[str, set[str]] = defaultdict(set)
        self._placed: dict[str, list[Epoch]] = defaultdict(list)
        for epoch in epochs:
            network, station, *_ = epoch.code.split(".")
            self._epochs[epoch.code].append(epoch)
            self._networks[station].add(network)
            if {"latitude_deg", "longitude_deg"} <= epoch.place.keys():
                self._placed[f"{network}.{station}"].append(epoch)
            if epoch.response or epoch.note:
                self._channels[f"{network}.{station}"].add(epoch.code.split(".", 2)[-1])

    def describe(self, trace: Trace) -> Trace:
        """Return the trace with its station's and channel's metadata, which overrule its header.

        Of epochs that overlap, one with all stages is preferred, and then the latest to begin.
        """
        middle_ns = (trace.start_ns + trace.end_ns) // 2
        network = self._network(trace)
        station = code_of(network, trace.station)
        channel = code_of(network, trace.station, trace.location, trace.channel)
        fields: dict[str, Any] = {}
        note = ""
        for code in (station, channel):
            valid = self._valid(code, middle_ns)
            for epoch in valid:
                fields |= epoch.place
                note = epoch.note or note
            if with_response := [epoch for epoch in valid if epoch.response]:
                *others, used = with_response
                fields |= {
                    "response": used.response,
                    "doubt": used.doubt or _conflict(used, others),
                }
        if "response" in fields:
            fields["note"] = ""
        elif trace.response is None and station in self._channels:
            fields["note"] = note or self._why_no_response(station, channel, middle_ns)
        return amended(trace, **fields) if fields else trace

    def _valid(self, code: str, time_ns: int) -> list[Epoch]:
        """Return the epochs of a station or a channel that hold this time, the preferred last."""
        valid = (one for one in self._epochs.get(code, ()) if one.start_ns <= time_ns < one.end_ns)
        return sorted(valid, key=lambda epoch: (epoch.all_stages, epoch.start_ns))

    def place_of(self, network: str, station: str, time_ns: int) -> tuple[float, float] | None:
        """Return a station's latitude and longitude at this time, or None if they are unknown."""
        epochs = self._placed.get(code_of(network, station)) or self._placed.get(
            code_of("", station)
        )
        for epoch in epochs or ():
            if epoch.start_ns <= time_ns < epoch.end_ns:
                return epoch.place["latitude_deg"], epoch.place["longitude_deg"]
        return None

    @property
    def placed(self) -> set[str]:
        """Return the stations, as NET.STA, whose place is known at any time."""
        return set(self._placed)

    def _why_no_response(self, station: str, channel: str, time_ns: int) -> str:
        """Return the reason why a channel of a known station has no response at this time."""
        epochs = [epoch for epoch in self._epochs.get(channel, ()) if epoch.response or epoch.note]
        if ends := [epoch.end_ns for epoch in epochs if epoch.end_ns <= time_ns]:
            return f"its epoch in the station file ended on {_day(max(ends))}, before this record"
        if epochs:
            first = _day(min(epoch.start_ns for epoch in epochs))
            return f"its first epoch in the station file begins on {first}, after this record"
        listed = ", ".join(sorted(self._channels[station])[:6])
        return f"the station file lacks {channel}, and has the locations and channels {listed}"

    def _network(self, trace: Trace) -> str:
        """Return the network code under which to look the trace up.

        If the trace or the metadata name no network, a unique station code is enough.
        """
        networks = self._networks.get(trace.station.upper(), set())
        if len(networks) == 1 and (not trace.network or networks == {""}):
            return next(iter(networks))
        return trace.network
