"""Give each trace the place, orientation and response of its channel at its time."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from seisbatch.core.records import Response, Trace

#: A response whose sampling rate is not stated is tabulated as far as this one needs.
UNKNOWN_RATE_HZ = 200.0


@dataclass(frozen=True, kw_only=True)
class Epoch:
    """`code` is NET.STA or NET.STA.LOC.CHA. `place` holds fields of a `Trace`.

    `note` says why a channel has no response.
    """

    code: str
    start_ns: float
    end_ns: float
    place: dict[str, float]
    response: Response | None = None
    all_stages: bool = True
    note: str = ""


def code_of(*codes: str) -> str:
    """
    >>> code_of("xx", "One", "--", "bhz")
    'XX.ONE..BHZ'
    """
    return ".".join(
        code.strip(" -") if i == 2 else code.strip() for i, code in enumerate(codes)
    ).upper()


def _day(time_ns: float) -> str:
    return str(np.datetime64(int(time_ns) // 10**9, "s"))[:10]


class Stations:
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
        """The trace with its station's and channel's metadata, which overrule its own header's.

        Of epochs that overlap, one with all stages counts first, and then the latest to begin.
        """
        middle_ns = (trace.start_ns + trace.end_ns) // 2
        station = code_of(self._network(trace), trace.station)
        channel = code_of(self._network(trace), trace.station, trace.location, trace.channel)
        fields: dict[str, Any] = {}
        note = ""
        for code in (station, channel):
            valid = (e for e in self._epochs.get(code, ()) if e.start_ns <= middle_ns < e.end_ns)
            for epoch in sorted(valid, key=lambda epoch: (epoch.all_stages, epoch.start_ns)):
                fields |= epoch.place | ({"response": epoch.response} if epoch.response else {})
                note = epoch.note or note
        if "response" in fields:
            fields["note"] = ""
        elif trace.response is None and station in self._channels:
            fields["note"] = note or self._why_none(station, channel, middle_ns)
        return replace(trace, **fields) if fields else trace

    def _why_none(self, station: str, channel: str, time_ns: int) -> str:
        epochs = [own for own in self._epochs.get(channel, ()) if own.response or own.note]
        if ends := [own.end_ns for own in epochs if own.end_ns <= time_ns]:
            return f"its epoch in the station file ended on {_day(max(ends))}, before this record"
        if epochs:
            first = _day(min(own.start_ns for own in epochs))
            return f"its first epoch in the station file begins on {first}, after this record"
        listed = ", ".join(sorted(self._channels[station])[:6])
        return f"the station file lacks {channel}, and has the locations and channels {listed}"

    def _network(self, trace: Trace) -> str:
        """Where the trace or the metadata name no network, a station that is unique will do."""
        known = self._networks.get(trace.station.upper(), set())
        if len(known) == 1 and (not trace.network or known == {""}):
            return next(iter(known))
        return trace.network
