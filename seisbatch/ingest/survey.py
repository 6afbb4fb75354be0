"""The first pass of an ingest: what the archive holds, and what each input file is.

The samples of a file that is read whole go into a spool at once, so that it need not be read again.
"""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from seisbatch.archive import labelled, read
from seisbatch.archive.contents import Source, amended
from seisbatch.archive.spool import Spool, spool
from seisbatch.core.records import Event, Trace
from seisbatch.errors import DamagedFileError
from seisbatch.ingest import continuous, detect
from seisbatch.ingest.events import CatalogueEntry
from seisbatch.ingest.formats import mseed
from seisbatch.ingest.options import Options
from seisbatch.ingest.reader_warnings import collect_warnings
from seisbatch.ingest.stations import Epoch
from seisbatch.ingest.waveforms import Waveforms
from seisbatch.storage.files import read_ahead, require_locks
from seisbatch.storage.retries import DISK_FULL_ERRNOS, FileSystemError, retry_io

#: A file's size in bytes, and the time of its last change in ns.
Stamp = tuple[int, int]


@dataclass(frozen=True)
class TraceSpan:
    """Enough of a trace to decide where it is filed."""

    network: str
    station: str
    start_ns: int
    end_ns: int
    event: Event
    #: The station's latitude and longitude, if the header gives them.
    place_deg: tuple[float, float] | None = None


@dataclass(frozen=True, kw_only=True)
class InputFile:
    """What the survey learnt of one input file.

    Attributes:
        source: The file. `source.problem` is set if it could not be read.
        kind: Its format.
        spans: A summary of each of its traces.
        catalogues: The event catalogues that it holds.
        epochs: The station and channel epochs that it holds.
        companions: The paths of other files that hold its samples.
        warnings: What its reader said of the parts that were passed over.
        out_of_reach: True if it could not even be opened.
        depth_read_as: The unit in which a SAC file's `evdp` was read: "km", "m", or "" for none.
        spooled: Its traces, whose samples lie in a spool. If empty, the file must be read again.
    """

    source: Source
    kind: detect.Kind
    spans: list[TraceSpan] = field(default_factory=list)
    catalogues: list[list[CatalogueEntry]] = field(default_factory=list)
    epochs: list[Epoch] = field(default_factory=list)
    companions: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    out_of_reach: bool = False
    depth_read_as: str = ""
    spooled: list[Trace] = field(default_factory=list)


@dataclass(frozen=True, kw_only=True)
class StoredFile:
    """The sources and the event of one archive file, or in `damage` why it was set aside."""

    sources: list[Source] = field(default_factory=list)
    event: Event | None = None
    damage: str = ""


def survey_stored(path: Path) -> StoredFile:
    """Survey an archive file. Back up its labels if need be, and set it aside if it is damaged."""
    try:
        sources, event, has_labels = read.read_sources(path)
        if has_labels and not labelled.copy_path(path).exists():
            labelled.save_copy(path, read.read_contents(path, with_samples=False))
    except DamagedFileError as error:
        return StoredFile(damage=set_aside(path, error))
    return StoredFile(sources=sources, event=event)


def set_aside(path: Path, error: DamagedFileError) -> str:
    """Rename a damaged archive file so that it can be rebuilt, and return a warning."""
    if isinstance(error.__cause__, OSError) and error.__cause__.errno:
        raise error.__cause__  # the system refused, which says nothing of the file's content
    require_locks()
    aside = path.with_name(path.name + read.DAMAGED_SUFFIX)
    if aside.exists():
        aside.replace(aside.with_name(f"{aside.name}-{aside.stat().st_mtime_ns}"))
    path.replace(aside)
    return f"{error.cause}; it is kept as {aside.name}"


def set_aside_damaged(path: Path, cause: str) -> str:
    """Set aside a file that `verify` has found damaged, and return a line for the user.

    Its labels are backed up first, if they can be read.
    """
    if path.name.endswith(read.DAMAGED_SUFFIX):
        return cause
    stored = survey_stored(path)
    line = stored.damage or set_aside(path, DamagedFileError(cause, ""))
    if gone := [source.path for source in stored.sources if not stamp(source.path)]:
        line += (
            f". Of its source files {len(gone):,} are gone, such as {gone[0]}; "
            "their records are lost unless you restore or fetch them"
        )
    return line


@retry_io
def stamp(path: str) -> Stamp | None:
    """Return a file's size and time of last change, or None if it is missing or inaccessible.

    The stamp of a SeisBench waveforms file also covers its metadata file.
    """
    try:
        stat = os.stat(path)  # noqa: PTH116 (a Path costs more than the call)
    except (FileNotFoundError, PermissionError, NotADirectoryError):
        return None
    if path.rpartition("/")[2].startswith("waveforms"):
        metadata_path = detect.seisbench_metadata(Path(path))
        if metadata_path.exists():
            metadata = metadata_path.stat()
            return stat.st_size + metadata.st_size, max(stat.st_mtime_ns, metadata.st_mtime_ns)
    return stat.st_size, stat.st_mtime_ns


@retry_io
def survey_inputs(
    task: tuple[Sequence[tuple[str, str]], Path | None], otherwise: detect.Kind | None = None
) -> list[InputFile]:
    """Survey some files as `survey_input` does. They share a spool if the task names its folder."""
    wanted, folder = task
    for path, _ in wanted:
        read_ahead(path)
    if folder is None:
        return [survey_input(file, otherwise) for file in wanted]
    with spool(folder) as spool_file:
        return [survey_input(file, otherwise, spool_file) for file in wanted]


def survey_input(
    wanted: tuple[str, str], otherwise: detect.Kind | None = None, spool_file: Spool | None = None
) -> InputFile:
    """Survey an input file. If it cannot be read, the result's `source.problem` says why.

    Args:
        wanted: The file's path, and its options as text.
        otherwise: The kind to read it as if none is recognised, so that its fault is named.
        spool_file: Where its samples are put, if all of them are to be stored.
    """
    from seisbatch.ingest.readers import problem  # imports ObsPy, which an idle run never needs

    source = Source(path=wanted[0], options=wanted[1])
    try:
        size, modified_ns = stamp(source.path) or (0, 0)
        source = amended(source, size=size, modified_ns=modified_ns)
        input_file, waveforms = _read(source, otherwise)
    except FileSystemError:
        raise
    except Exception as error:  # parsers raise all sorts on damaged files
        cause = error.__cause__ or error
        if getattr(cause, "errno", None) in DISK_FULL_ERRNOS:
            raise
        return InputFile(
            source=amended(source, problem=problem(error, Path(source.path))),
            kind="unknown",
            out_of_reach=isinstance(cause, FileNotFoundError | PermissionError),
        )
    if not spool_file or not _can_spool(input_file, waveforms):
        return input_file
    # An error in writing the spool is the archive's, and says nothing of the input.
    input_file.spooled.extend(
        amended(trace, samples=spool_file.add(trace.samples)) for trace in waveforms.traces
    )
    return input_file


def _can_spool(input_file: InputFile, waveforms: Waveforms) -> bool:
    """Return whether all of a file's samples are at hand and wanted, and it has stopped growing."""
    source = input_file.source
    if not waveforms.traces or waveforms.load or source.continuous:
        return False
    has_responses = any(trace.response for trace in waveforms.traces)
    return not has_responses and stamp(source.path) == (source.size, source.modified_ns)


@retry_io
def _read(source: Source, otherwise: detect.Kind | None) -> tuple[InputFile, Waveforms]:
    from seisbatch.ingest.readers import read_file

    path = Path(source.path)
    kind = detect.kind_of(path)
    if otherwise and kind in ("other", "unknown"):
        kind = otherwise
    with collect_warnings() as warnings:
        try:
            waveforms = read_file(path, kind, Options().over(source.options))
        except ValueError as error:
            raise ValueError(f"{error}; {warnings[0]}" if warnings else str(error)) from error
    traces = waveforms.traces
    if traces:
        source = continuous.mark(amended(source, digest=waveforms.digest), traces)
    losses = [text for text in warnings if text.endswith(mseed.PASSED_OVER)]
    if kind == "mseed" and losses:
        source = amended(source, passed_over="; ".join(losses))
    input_file = InputFile(
        source=source,
        kind=kind if traces or waveforms.catalogues or waveforms.epochs else "other",
        spans=[
            TraceSpan(
                trace.network,
                trace.station,
                trace.start_ns,
                trace.end_ns,
                trace.event,
                _place_of(trace),
            )
            for trace in traces
        ],
        catalogues=waveforms.catalogues,
        epochs=waveforms.epochs,
        companions=waveforms.companions,
        warnings=warnings,
        depth_read_as=_depth_read_as(traces[0]) if traces else "",
    )
    return input_file, waveforms


def _place_of(trace: Trace) -> tuple[float, float] | None:
    place_deg = float(trace.latitude_deg), float(trace.longitude_deg)
    return None if math.isnan(sum(place_deg)) else place_deg


def _depth_read_as(trace: Trace) -> str:
    evdp = trace.headers.get("evdp", 0)
    if not evdp:
        return ""
    return "km" if evdp == trace.event.depth_km else "m"
