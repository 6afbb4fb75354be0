"""The first pass of an ingest: what the archive holds, and what each input file is."""

import hashlib
import os
from dataclasses import dataclass, field, replace
from pathlib import Path

from seisbatch.archive import read
from seisbatch.archive.contents import Source
from seisbatch.errors import DamagedFileError, Rejected, one_line
from seisbatch.ingest import detect
from seisbatch.ingest.events import read_events
from seisbatch.ingest.mseed import read_mseed
from seisbatch.ingest.sac import read_sac
from seisbatch.ingest.stations import Epoch, read_stationxml
from seisbatch.records import Event, Trace

READERS = {"sac": read_sac, "mseed": read_mseed}
#: Where an archive file that cannot be read is put, so that it is rebuilt but never lost.
DAMAGED_SUFFIX = ".damaged"


@dataclass(frozen=True)
class Span:
    """Enough of a trace to decide where it is filed."""

    network: str
    station: str
    start_ns: int
    end_ns: int
    event: Event


@dataclass(frozen=True, kw_only=True)
class Found:
    """One input file. `source.problem` is set if it could not be read."""

    source: Source
    kind: detect.Kind
    spans: list[Span] = field(default_factory=list)
    events: list[Event] = field(default_factory=list)
    epochs: list[Epoch] = field(default_factory=list)


@dataclass(frozen=True, kw_only=True)
class Stored:
    """One archive file. `spans` are keyed by source path."""

    name: str
    sources: list[Source] = field(default_factory=list)
    spans: dict[str, list[Span]] = field(default_factory=dict)
    damage: str = ""


def span_of(trace: Trace) -> Span:
    return Span(trace.network, trace.station, trace.start_ns, trace.end_ns, trace.event)


def look_at_stored(path: Path) -> Stored:
    try:
        contents = read.read_contents(path, with_samples=False)
    except DamagedFileError as error:
        return set_aside(path, error)
    spans: dict[str, list[Span]] = {}
    for trace in contents.traces:
        spans.setdefault(trace.path, []).append(span_of(trace))
    return Stored(name=path.name, sources=list(contents.sources.values()), spans=spans)


def set_aside(path: Path, error: DamagedFileError) -> Stored:
    if isinstance(error.__cause__, PermissionError):
        raise error.__cause__
    aside = path.with_name(path.name + DAMAGED_SUFFIX)
    path.replace(aside)
    return Stored(name=path.name, damage=f"{error.cause}; it is kept as {aside.name}")


def unchanged(source: Source) -> bool:
    try:
        status = os.stat(source.path)  # noqa: PTH116 (called for every file of every ingest)
    except OSError:
        return False
    return (status.st_size, status.st_mtime_ns) == (source.size, source.modified_ns)


def read_waveforms(path: Path) -> tuple[Source, list[Trace]]:
    """Raises `Rejected`, or whatever the format's library raises."""
    status, kind = path.stat(), detect.kind_of(path)
    if kind not in READERS:
        detail = "neither SAC nor miniSEED" if status.st_size else "the file is empty"
        raise Rejected("unreadable", detail)
    content = path.read_bytes()
    source = Source(
        path=str(path),
        size=status.st_size,
        modified_ns=status.st_mtime_ns,
        digest=hashlib.sha256(content).hexdigest()[:24],
    )
    traces = READERS[kind](content, str(path))
    for trace in traces:
        times = (trace.start_ns, trace.end_ns, *trace.markers.values())
        if max(map(abs, times)) >= 2**63 or abs(trace.event.time_ns) > 2**63:
            raise Rejected("bad header", "a time lies outside the years 1678 to 2262")
    return source, traces


def look_at_input(path: Path) -> Found:
    kind: detect.Kind = "unknown"
    source = Source(path=str(path))
    try:
        kind = detect.kind_of(path)
        if kind == "other":
            return Found(source=source, kind=kind)
        if kind == "stations":
            return Found(source=source, kind=kind, epochs=read_stationxml(path))
        if kind == "events":
            return Found(source=source, kind=kind, events=read_events(path))
        source, traces = read_waveforms(path)
        return Found(source=source, kind=kind, spans=[span_of(trace) for trace in traces])
    except Exception as error:  # parsers raise all sorts on damaged files
        return Found(source=replace(source, problem=problem(error)), kind=kind)


def problem(error: Exception) -> str:
    return str(error if isinstance(error, Rejected) else Rejected("unreadable", one_line(error)))
