"""What one archive file holds, and how its traces are grouped into records."""

import itertools
import re
import zlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from seisbatch.archive.deferred import Deferred
from seisbatch.core.records import Record, Trace
from seisbatch.core.times import time_name
from seisbatch.errors import Rejected

#: Records without an event are spread over this many files, by station.
_EVENTLESS_FILES = 64
#: Eventless traces of one sensor form a record if they start this close together.
_SAME_START_NS = 10**10


@dataclass(frozen=True, kw_only=True)
class Source:
    """An ingested file as it was then.

    `copies` counts the archive files that hold its traces, so that an ingest killed between two
    of them is noticed. `names_event` is false if its event had to be found by time. The traces of
    a `withdrawn` file stay stored but form no record.
    """

    path: str
    size: int = 0
    modified_ns: int = 0
    digest: str = ""
    copies: int = 1
    names_event: bool = False
    problem: str = ""
    withdrawn: bool = False
    #: What the user said of it at ingest, as JSON.
    options: str = ""
    #: The span of a continuous file, of which only the events' windows are stored.
    continuous_from_ns: int = 0
    continuous_to_ns: int = 0
    #: The span of any file that names no event, and its first channel, by which its neighbours in
    #: time are known.
    from_ns: int = 0
    to_ns: int = 0
    channel: str = ""

    @property
    def continuous(self) -> bool:
        return self.continuous_from_ns != self.continuous_to_ns

    def spanning(self, traces: Sequence[Trace]) -> "Source":
        if self.continuous:
            return replace(self, from_ns=self.continuous_from_ns, to_ns=self.continuous_to_ns)
        return replace(
            self,
            from_ns=min((trace.start_ns for trace in traces), default=0),
            to_ns=max((trace.end_ns for trace in traces), default=0),
            channel=min((trace.sensor + trace.component for trace in traces), default=""),
        )

    @property
    def name(self) -> str:
        return self.path.rpartition("/")[2]


@dataclass(kw_only=True)
class Contents:
    """`sources` are keyed by path, and `labels` and `grades` by record and then by phase.

    `picked` lists, by record, the phases whose labels came from a catalogue's picks.
    """

    traces: list[Trace] = field(default_factory=list)
    sources: dict[str, Source] = field(default_factory=dict)
    labels: dict[str, dict[str, int]] = field(default_factory=dict)
    grades: dict[str, dict[str, str]] = field(default_factory=dict)
    picked: dict[str, list[str]] = field(default_factory=dict)

    def withdrawn(self, trace: Trace) -> bool:
        return trace.path in self.sources and self.sources[trace.path].withdrawn

    def records(self) -> list[Record]:
        return [
            replace(r, labels=self.labels.get(r.id, {}), grades=self.grades.get(r.id, {}))
            for r in assemble(trace for trace in self.traces if not self.withdrawn(trace))
        ]


def file_name(event_id: str, network: str, station: str) -> str:
    """The archive file that a trace belongs in."""
    if event_id:
        return f"{re.sub(r'[^A-Za-z0-9_-]', '_', event_id)}.h5"
    bucket = zlib.crc32(f"{network}.{station}".encode(errors="replace")) % _EVENTLESS_FILES
    return f"no-event-{bucket:02d}.h5"


def assemble(traces: Iterable[Trace]) -> list[Record]:
    """Group traces by event and sensor. The order of arrival does not matter.

    A file that repeats or contradicts what a record already has starts another record, with
    `~2`, `~3`... after the name, so that no input disappears behind another.
    """
    groups: dict[str, list[Trace]] = {}
    starts: dict[str, int] = {}
    for trace in sorted(traces, key=lambda t: (t.start_ns, t.channel, t.source_file, t.path)):
        occasion = trace.event.id
        if not occasion:
            start = starts.setdefault(trace.sensor, trace.start_ns)
            follows = groups.get(f"{time_name(start)}.{trace.sensor}", [])
            same_file = any(trace.path == earlier.path for earlier in follows[-3:])
            if trace.start_ns - start > _SAME_START_NS and not same_file:
                start = starts[trace.sensor] = trace.start_ns
            occasion = time_name(start)
        groups.setdefault(f"{occasion}.{trace.sensor}", []).append(trace)
    _join_rotated(groups)
    records = []
    for name, group in sorted(groups.items()):
        for number, (members, problem) in enumerate(_separate(group), start=1):
            identity = name if number == 1 else f"{name}~{number}"
            members.sort(key=lambda trace: (trace.channel, trace.start_ns))
            records.append(Record(id=identity, traces=tuple(members), problem=problem))
    return records


def _join_rotated(groups: dict[str, list[Trace]]) -> None:
    """Channels named only `R` or `T` belong to the one sensor at their place that lacks them."""
    bare = [name for name in groups if name.endswith(".")]
    at_place: dict[str, list[str]] = {}
    for name in groups.keys() - set(bare) if bare else ():
        at_place.setdefault(name.rpartition(".")[0] + ".", []).append(name)
    for name in bare:
        if len(others := at_place.get(name, [])) == 1:
            own, theirs = ({t.component for t in groups[n]} for n in (name, others[0]))
            if not own & theirs:
                groups[others[0]] += groups.pop(name)


def _separate(traces: list[Trace]) -> list[tuple[list[Trace], str]]:
    """Records of one event and sensor, each with its problem or empty text."""
    distinct: list[list[Trace]] = []
    duplicates = []
    traces = sorted(traces, key=lambda t: (t.source_file, t.path, t.channel))
    for _, pieces in itertools.groupby(traces, key=lambda t: (t.path, t.channel)):
        new = list(pieces)
        held = [trace for members in distinct for trace in members]
        twins = [next((old for old in held if _same(old, trace)), None) for trace in new]
        if all(twins) and twins[0]:
            problem = Rejected("duplicate", f"the same samples as {twins[0].source_file}")
            duplicates.append((new, str(problem)))
            continue
        for members in distinct:
            if not any(_clash(old, trace) for old in members for trace in new):
                members.extend(new)
                break
        else:
            distinct.append(new)
    return [(members, "") for members in distinct] + duplicates


def _same(a: Trace, b: Trace) -> bool:
    same_time = (a.channel, a.start_ns, a.rate_hz) == (b.channel, b.start_ns, b.rate_hz)
    return (
        same_time
        and len(a.samples) == len(b.samples)
        and np.array_equal(_whole(a), _whole(b), equal_nan=True)
    )


def _whole(trace: Trace) -> np.ndarray:
    """Without leaving the samples in memory."""
    samples = trace.samples
    return samples.load() if isinstance(samples, Deferred) else samples


def _clash(a: Trace, b: Trace) -> bool:
    """Whether two traces give different samples for the same channel and time."""
    if a.channel != b.channel or a.end_ns < b.start_ns or b.end_ns < a.start_ns:
        return False
    if a.start_ns > b.start_ns:
        a, b = b, a
    shared = _whole(a)[round((b.start_ns - a.start_ns) * 1e-9 * a.rate_hz) :][: len(b.samples)]
    return not np.array_equal(shared, _whole(b)[: len(shared)], equal_nan=True)
