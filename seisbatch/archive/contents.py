"""What one archive file holds, and how its traces are grouped into records."""

import itertools
import re
import zlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np

from seisbatch.archive.deferred import load_samples
from seisbatch.core.records import Record, Trace
from seisbatch.core.times import time_name
from seisbatch.errors import Rejected

#: Records without an event are spread over this many files, by station.
_EVENTLESS_FILES = 64
#: Eventless traces of one sensor form a record if they start this close together.
_SAME_START_NS = 10**10


@dataclass(frozen=True, kw_only=True)
class Source:
    """An input file as it was when it was ingested. The fields are columns of the `sources` table.

    Attributes:
        path: Its absolute path.
        size: Its size in bytes.
        modified_ns: The time of its last change.
        digest: A hash of its content.
        copies: The number of archive files that hold its traces, so that an ingest that was killed
            between two of them is noticed.
        names_event: False if its event had to be found by time.
        problem: Why it could not be read, or empty.
        withdrawn: If true, its traces stay stored but form no record.
    """

    path: str
    size: int = 0
    modified_ns: int = 0
    digest: str = ""
    copies: int = 1
    names_event: bool = False
    problem: str = ""
    withdrawn: bool = False
    #: The ingest options that the user gave for it, as JSON.
    options: str = ""
    #: The span of a continuous file, of which only the events' windows are stored.
    continuous_from_ns: int = 0
    continuous_to_ns: int = 0
    #: The time span of its traces and, if it has no origin time or markers, its first channel.
    #: The files that adjoin it in time are found by these.
    from_ns: int = 0
    to_ns: int = 0
    channel: str = ""
    #: What was left out of a miniSEED file that had to be decoded, or empty.
    passed_over: str = ""

    @property
    def continuous(self) -> bool:
        """Return whether the file holds continuous data."""
        return self.continuous_from_ns != self.continuous_to_ns

    def spanning(self, traces: Sequence[Trace]) -> "Source":
        """Return a copy with the time span and the first channel of these traces.

        A continuous file keeps its whole span, since the traces may be only windows of it.
        """
        if self.continuous:
            return amended(self, from_ns=self.continuous_from_ns, to_ns=self.continuous_to_ns)
        return amended(
            self,
            from_ns=min((trace.start_ns for trace in traces), default=0),
            to_ns=max((trace.end_ns for trace in traces), default=0),
            channel=min((trace.sensor + trace.component for trace in traces), default=""),
        )

    @property
    def name(self) -> str:
        """Return the file's base name."""
        return self.path.rpartition("/")[2]


Plain = TypeVar("Plain", Source, Trace)


def amended(original: Plain, **changes: Any) -> Plain:
    """Return a copy of a source or a trace with some fields changed.

    It is a quicker `dataclasses.replace`, which an ingest would call seven times for each file.
    These classes hold their fields and nothing else, so their constructor need not run.

    >>> amended(Source(path="a", size=1), size=2) == Source(path="a", size=2)
    True
    >>> amended(Source(path="a"), length=2)
    Traceback (most recent call last):
    TypeError: Source has no field length
    """
    if unknown := changes.keys() - vars(original).keys():
        raise TypeError(f"{type(original).__name__} has no field {min(unknown)}")
    copy = object.__new__(type(original))
    vars(copy).update(vars(original), **changes)
    return copy


@dataclass(kw_only=True)
class Contents:
    """Everything that one archive file holds.

    Attributes:
        traces: All traces, including those of withdrawn sources.
        sources: The input files, by path.
        labels: Arrival times in ns, by record and then by phase.
        grades: Grades, by record and then by phase.
        picked: By record, the phases whose labels came from a catalogue's picks.
        event_deleted: Whether the catalogue has deleted the file's event, which voids its records.
    """

    traces: list[Trace] = field(default_factory=list)
    sources: dict[str, Source] = field(default_factory=dict)
    labels: dict[str, dict[str, int]] = field(default_factory=dict)
    grades: dict[str, dict[str, str]] = field(default_factory=dict)
    picked: dict[str, list[str]] = field(default_factory=dict)
    event_deleted: bool = False

    def withdrawn(self, trace: Trace) -> bool:
        """Return whether the trace's source file has been withdrawn."""
        return trace.path in self.sources and self.sources[trace.path].withdrawn

    def records(self) -> list[Record]:
        """Return the records of the traces that are not withdrawn, with their labels and grades."""
        deleted = Rejected("event withdrawn", "the catalogue says that it does not exist")
        return [
            replace(
                record,
                labels=self.labels.get(record.id, {}),
                grades=self.grades.get(record.id, {}),
                problem=str(deleted) if self.event_deleted else record.problem,
            )
            for record in assemble(trace for trace in self.traces if not self.withdrawn(trace))
        ]


def file_name(event_id: str, network: str, station: str) -> str:
    """Return the name of the archive file that a trace belongs in."""
    if event_id:
        return f"{re.sub(r'[^A-Za-z0-9_-]', '_', event_id)}.h5"
    bucket = zlib.crc32(f"{network}.{station}".encode(errors="replace")) % _EVENTLESS_FILES
    return f"no-event-{bucket:02d}.h5"


def assemble(traces: Iterable[Trace]) -> list[Record]:
    """Group traces into records by event and sensor. The order of the traces does not matter.

    A file that repeats or contradicts what a record already has starts another record, with `~2`,
    `~3`... after the name, so that no input disappears behind another.
    """
    groups: dict[str, list[Trace]] = {}
    latest_start_ns: dict[str, int] = {}
    for trace in sorted(
        traces, key=lambda trace: (trace.start_ns, trace.channel, trace.source_file, trace.path)
    ):
        prefix = trace.event.id
        if not prefix:  # a record without an event is named after its start time
            start_ns = latest_start_ns.setdefault(trace.sensor, trace.start_ns)
            latest_group = groups.get(f"{time_name(start_ns)}.{trace.sensor}", [])
            same_file = any(trace.path == earlier.path for earlier in latest_group[-3:])
            if trace.start_ns - start_ns > _SAME_START_NS and not same_file:
                start_ns = latest_start_ns[trace.sensor] = trace.start_ns
            prefix = time_name(start_ns)
        groups.setdefault(f"{prefix}.{trace.sensor}", []).append(trace)
    _join_rotated(groups)
    records = []
    for name, group in sorted(groups.items()):
        for number, (members, problem) in enumerate(_separate(group), start=1):
            record_id = name if number == 1 else f"{name}~{number}"
            members.sort(key=lambda trace: (trace.channel, trace.start_ns))
            records.append(Record(id=record_id, traces=tuple(members), problem=problem))
    return records


def _join_rotated(groups: dict[str, list[Trace]]) -> None:
    """Move channels named only `R` or `T` to the one sensor at their location, if it lacks them."""
    # A channel of one letter has no band or instrument code, so its group's name ends in a dot.
    bare_names = [name for name in groups if name.endswith(".")]
    if not bare_names:
        return
    at_location: dict[str, list[str]] = {}
    for name in groups.keys() - set(bare_names):
        at_location.setdefault(name.rpartition(".")[0] + ".", []).append(name)
    for name in bare_names:
        sensors = at_location.get(name, [])
        if len(sensors) == 1:
            bare_components = {trace.component for trace in groups[name]}
            sensor_components = {trace.component for trace in groups[sensors[0]]}
            if not bare_components & sensor_components:
                groups[sensors[0]] += groups.pop(name)


def _separate(traces: list[Trace]) -> list[tuple[list[Trace], str]]:
    """Split the traces of one event and sensor into records, each with its problem or ''."""
    distinct: list[list[Trace]] = []
    duplicates = []
    traces = sorted(traces, key=lambda trace: (trace.source_file, trace.path, trace.channel))
    for _, pieces in itertools.groupby(traces, key=lambda trace: (trace.path, trace.channel)):
        new = list(pieces)
        accepted = [trace for members in distinct for trace in members]
        originals = [
            next((old for old in accepted if _identical(old, trace)), None) for trace in new
        ]
        if all(originals) and originals[0]:
            problem = Rejected("duplicate", f"the same samples as {originals[0].source_file}")
            duplicates.append((new, str(problem)))
            continue
        for members in distinct:
            if not any(_conflict(old, trace) for old in members for trace in new):
                members.extend(new)
                break
        else:
            distinct.append(new)
    return [(members, "") for members in distinct] + duplicates


def _identical(trace: Trace, other: Trace) -> bool:
    same_time = (trace.channel, trace.start_ns, trace.rate_hz) == (
        other.channel,
        other.start_ns,
        other.rate_hz,
    )
    return (
        same_time
        and len(trace.samples) == len(other.samples)
        and np.array_equal(load_samples(trace), load_samples(other), equal_nan=True)
    )


def _conflict(trace: Trace, other: Trace) -> bool:
    """Return whether two traces give different samples for the same channel and time."""
    if (
        trace.channel != other.channel
        or trace.end_ns < other.start_ns
        or other.end_ns < trace.start_ns
    ):
        return False
    earlier, later = (other, trace) if trace.start_ns > other.start_ns else (trace, other)
    first = round((later.start_ns - earlier.start_ns) * 1e-9 * earlier.rate_hz)
    overlap = load_samples(earlier)[first:][: len(later.samples)]
    return not np.array_equal(overlap, load_samples(later)[: len(overlap)], equal_nan=True)
