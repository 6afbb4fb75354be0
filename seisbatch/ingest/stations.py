"""Give each trace the place, orientation and response of its channel at its time."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from seisbatch.core.records import Response, Trace

#: A response whose sampling rate is not stated is tabulated as if it had this rate.
UNKNOWN_RATE_HZ = 200.0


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
    """

    code: str
    start_ns: float
    end_ns: float
    place: dict[str, float]
    response: Response | None = None
    all_stages: bool = True
    note: str = ""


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


class Stations:
    """Station and channel epochs, looked up by code and time."""

    def __init__(self, epochs: Iterable[Epoch]) -> None:
        self._epochs: dict[str, list[Epoch]] = defaultdict(list)
        self._networks: dict[str, set[str]] = defaultdict(set)
        self._channels: dict[str, set[str]] = defaultdict(set)
        for epoch in epochs:
            network, station, *_ = epoch.code.split(".")
            self._epochs[epoch.code].append(epoch)
            self._networks[station].add(network)
            if epoch.response or epoch.note:
                self._channels[f"{network}.{station}"].add(epoch.code.split(".", 2)[-1])

    def describe(self, trace: Trace) -> Trace:
        """Return the trace with its station's and channel's metadata, which overrule its header.

        Of epochs that overlap, one with all stages is preferred, and then the latest to begin.
        """
        middle_ns = (trace.start_ns + trace.end_ns) // 2
        station = code_of(self._network(trace), trace.station)
        channel = code_of(self._network(trace), trace.station, trace.location, trace.channel)
        fields: dict[str, Any] = {}
        note = ""
        for code in (station, channel):
            valid = (
                epoch
                for epoch in self._epochs.get(code, ())
                if epoch.start_ns <= middle_ns < epoch.end_ns
            )
            for epoch in sorted(valid, key=lambda epoch: (epoch.all_stages, epoch.start_ns)):
                fields |= epoch.place | ({"response": epoch.response} if epoch.response else {})
                note = epoch.note or note
        if "response" in fields:
            fields["note"] = ""
        elif trace.response is None and station in self._channels:
            fields["note"] = note or self._why_no_response(station, channel, middle_ns)
        return replace(trace, **fields) if fields else trace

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
