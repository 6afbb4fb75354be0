"""Give each trace the place, orientation and response of its channel at its time."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

from seisbatch.records import Response, Trace

#: A response whose sampling rate is not stated is tabulated as far as this one needs.
UNKNOWN_RATE_HZ = 200.0


@dataclass(frozen=True, kw_only=True)
class Epoch:
    """`code` is NET.STA or NET.STA.LOC.CHA. `place` holds fields of a `Trace`."""

    code: str
    start_ns: float
    end_ns: float
    place: dict[str, float]
    response: Response | None = None
    all_stages: bool = True


class Stations:
    def __init__(self, epochs: Iterable[Epoch]) -> None:
        self._epochs: dict[str, list[Epoch]] = defaultdict(list)
        self._networks: dict[str, set[str]] = defaultdict(set)
        for epoch in epochs:
            network, station, *_ = epoch.code.split(".")
            self._epochs[epoch.code].append(epoch)
            self._networks[station].add(network)

    def describe(self, trace: Trace) -> Trace:
        """The trace with its station's and channel's metadata, which overrule its own header's.

        Of epochs that overlap, one with all stages counts first, and then the latest to begin.
        """
        middle_ns = (trace.start_ns + trace.end_ns) // 2
        station = f"{self._network(trace)}.{trace.station}"
        fields: dict[str, Any] = {}
        for code in (station, f"{station}.{trace.location}.{trace.channel}"):
            valid = (e for e in self._epochs.get(code, ()) if e.start_ns <= middle_ns < e.end_ns)
            for epoch in sorted(valid, key=lambda epoch: (epoch.all_stages, epoch.start_ns)):
                fields |= epoch.place | ({"response": epoch.response} if epoch.response else {})
        return replace(trace, **fields) if fields else trace

    def _network(self, trace: Trace) -> str:
        """Where the trace or the metadata name no network, a station that is unique will do."""
        known = self._networks.get(trace.station, set())
        if len(known) == 1 and (not trace.network or known == {""}):
            return next(iter(known))
        return trace.network
