"""The first pass of an ingest: what the archive holds, and what each input file is."""

import re
from dataclasses import dataclass, field, replace
from pathlib import Path

from seisbatch.archive import read
from seisbatch.archive.contents import Source
from seisbatch.errors import DamagedFileError, Rejected, one_line
from seisbatch.files import read_bytes
from seisbatch.ingest import continuous, detect
from seisbatch.ingest.catalogues import read_events
from seisbatch.ingest.inventories import read_epochs
from seisbatch.ingest.readers import read_waveforms, stamp
from seisbatch.ingest.stations import Epoch
from seisbatch.records import Event, Trace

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
    #: The unit in which a SAC file's evdp was read.
    depth_read_as: str = ""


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
        return stamp(Path(source.path)) == (source.size, source.modified_ns)
    except OSError:
        return False


def look_at_input(path: Path, options: str = "", otherwise: detect.Kind | None = None) -> Found:
    """A file that shows no kind is read as `otherwise`, so that its fault is named."""
    kind: detect.Kind = "unknown"
    source = Source(path=str(path))
    try:
        kind = detect.kind_of(path)
        kind = otherwise or kind if kind in ("other", "unknown") else kind
        if kind == "other":
            return Found(source=source, kind=kind)
        if kind in detect.EVENT_KINDS:
            return Found(source=source, kind=kind, events=read_events(path, kind))
        epochs = read_epochs(path, kind) if kind in detect.STATION_KINDS else []
        if kind in detect.STATION_KINDS and not (kind == "seed" and _holds_data(path)):
            return Found(source=source, kind=kind, epochs=epochs)
        source, found = read_waveforms(path, options)
        return Found(
            source=continuous.mark(source, found.traces),
            kind=kind,
            spans=[span_of(trace) for trace in found.traces],
            events=found.events,
            epochs=epochs + found.epochs,
            depth_read_as=_depth_read_as(found.traces[0]),
        )
    except Exception as error:  # parsers raise all sorts on damaged files
        return Found(source=replace(source, problem=problem(error, path)), kind=kind)


def _holds_data(path: Path) -> bool:
    """Whether a SEED volume has data records behind its headers."""
    content = read_bytes(path)
    return any(
        re.match(rb"\d{6}[DRQM] ", content[at : at + 8]) for at in range(0, len(content), 256)
    )


def _depth_read_as(trace: Trace) -> str:
    stated = trace.headers.get("evdp", 0)
    return "" if not stated else "km" if stated == trace.event.depth_km else "m"


def problem(error: Exception, path: Path) -> str:
    if isinstance(error, Rejected):
        return str(error)
    return str(Rejected("unreadable", one_line(error).removeprefix(str(path)).lstrip(",: ")))
