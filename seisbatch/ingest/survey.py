"""The first pass of an ingest: what the archive holds, and what each input file is."""

import os
from dataclasses import dataclass, field, replace
from pathlib import Path

from seisbatch.archive import labelled, read
from seisbatch.archive.contents import Source
from seisbatch.core.records import Event, Trace
from seisbatch.errors import DamagedFileError
from seisbatch.ingest import continuous, detect
from seisbatch.ingest.events import CatalogueEntry
from seisbatch.ingest.options import Options
from seisbatch.ingest.reader_warnings import collect_warnings
from seisbatch.ingest.stations import Epoch
from seisbatch.storage.files import require_locks
from seisbatch.storage.retries import FULL, FileSystemError, retry_io

#: A file's size and the time of its last change.
Stamp = tuple[int, int]


@dataclass(frozen=True)
class TraceSpan:
    """Enough of a trace to decide where it is filed."""

    network: str
    station: str
    start_ns: int
    end_ns: int
    event: Event


@dataclass(frozen=True, kw_only=True)
class InputFile:
    """One input file. `source.problem` is set if it could not be read, and `out_of_reach` too if it
    could not even be opened. `companions` are the files that hold its samples."""

    source: Source
    kind: detect.Kind
    spans: list[TraceSpan] = field(default_factory=list)
    catalogues: list[list[CatalogueEntry]] = field(default_factory=list)
    epochs: list[Epoch] = field(default_factory=list)
    companions: list[str] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)
    out_of_reach: bool = False
    #: The unit in which a SAC file's evdp was read.
    depth_read_as: str = ""


@dataclass(frozen=True, kw_only=True)
class StoredFile:
    """One archive file."""

    sources: list[Source] = field(default_factory=list)
    event: Event | None = None
    damage: str = ""


def look_at_stored(path: Path) -> StoredFile:
    try:
        sources, event, has_labels = read.read_sources(path)
        if has_labels and not labelled.copy_path(path).exists():
            labelled.keep(path, read.read_contents(path, with_samples=False))
    except DamagedFileError as error:
        return StoredFile(damage=set_aside(path, error))
    return StoredFile(sources=sources, event=event)


def set_aside(path: Path, error: DamagedFileError) -> str:
    """Returns what to tell the user."""
    if isinstance(error.__cause__, OSError) and error.__cause__.errno:
        raise error.__cause__  # the system refused, which says nothing of the file's content
    require_locks()
    aside = path.with_name(path.name + read.DAMAGED_SUFFIX)
    if aside.exists():
        aside.replace(aside.with_name(f"{aside.name}-{aside.stat().st_mtime_ns}"))
    path.replace(aside)
    return f"{error.cause}; it is kept as {aside.name}"


def give_up(path: Path, cause: str) -> str:
    """Set aside a file that `verify` has found damaged, with a copy of its labels if they can be
    read."""
    if path.name.endswith(read.DAMAGED_SUFFIX):
        return cause
    return look_at_stored(path).damage or set_aside(path, DamagedFileError(cause, ""))


@retry_io
def stamp(path: str) -> Stamp | None:
    """None if it is out of reach. A SeisBench file's includes that of its metadata."""
    try:
        files = [os.stat(path)]  # noqa: PTH116 (a Path costs more than the call)
    except (FileNotFoundError, PermissionError, NotADirectoryError):
        return None
    if (
        path.rpartition("/")[2].startswith("waveforms")
        and (beside := detect.seisbench_metadata(Path(path))).exists()
    ):
        files.append(beside.stat())
    return sum(own.st_size for own in files), max(own.st_mtime_ns for own in files)


def look_at_input(wanted: tuple[str, str], otherwise: detect.Kind | None = None) -> InputFile:
    """`wanted` is a path, and its options as text. A file that shows no kind is read as
    `otherwise`, so that its fault is named."""
    from seisbatch.ingest.readers import problem  # imports ObsPy, which an idle run never needs

    source = Source(path=wanted[0], options=wanted[1])
    try:
        size, modified_ns = stamp(source.path) or (0, 0)
        source = replace(source, size=size, modified_ns=modified_ns)
        return _read(source, otherwise)
    except FileSystemError:
        raise
    except Exception as error:  # parsers raise all sorts on damaged files
        cause = error.__cause__ or error
        if getattr(cause, "errno", None) in FULL:
            raise
        return InputFile(
            source=replace(source, problem=problem(error, Path(source.path))),
            kind="unknown",
            out_of_reach=isinstance(cause, FileNotFoundError | PermissionError),
        )


@retry_io
def _read(source: Source, otherwise: detect.Kind | None) -> InputFile:
    from seisbatch.ingest.readers import read_file

    kind = detect.kind_of(path := Path(source.path))
    kind = otherwise or kind if kind in ("other", "unknown") else kind
    with collect_warnings() as remarks:
        try:
            found = read_file(path, kind, Options().over(source.options))
        except ValueError as error:
            raise ValueError(f"{error}; {remarks[0]}" if remarks else str(error)) from error
    traces = found.traces
    return InputFile(
        source=continuous.mark(replace(source, digest=found.digest), traces) if traces else source,
        kind=kind if traces or found.catalogues or found.epochs else "other",
        spans=[TraceSpan(t.network, t.station, t.start_ns, t.end_ns, t.event) for t in traces],
        catalogues=found.catalogues,
        epochs=found.epochs,
        companions=found.companions,
        remarks=remarks,
        depth_read_as=_depth_read_as(traces[0]) if traces else "",
    )


def _depth_read_as(trace: Trace) -> str:
    stated = trace.headers.get("evdp", 0)
    return "" if not stated else "km" if stated == trace.event.depth_km else "m"
