"""The second pass of an ingest, in rounds: all ranks pack samples, and then write archive files."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from itertools import groupby
from pathlib import Path

from seisbatch.archive.contents import Source
from seisbatch.archive.spool import Spool, spool
from seisbatch.core.records import Event, Trace
from seisbatch.engine.parallel.pool import WorkerPool
from seisbatch.engine.parallel.progress import Progress
from seisbatch.engine.parallel.ranks import share_by_cost
from seisbatch.ingest import continuous, detect, survey
from seisbatch.ingest.file_index import FileIndex
from seisbatch.ingest.options import Options
from seisbatch.ingest.update import Change, Metadata, UpdateOutcome, update_file
from seisbatch.ingest.waveforms import Waveforms
from seisbatch.storage.files import sweep_partials
from seisbatch.storage.retries import FULL, FileSystemError, is_transient, retry_io

#: A round ends when it has so many traces or archive files for each rank.
_ROUND_TRACES, _ROUND_FILES = 1000, 32
#: The traces of a large file are packed by several ranks, so many at a time.
_TASK_TRACES = 200


@dataclass(frozen=True)
class PackTask:
    """Some traces of one source: for each its number there, its archive file and its event."""

    source: Source
    wanted: Sequence[tuple[int, str, Event]]


@dataclass
class Round:
    changes: dict[str, Change] = field(default_factory=dict)
    wanted: list[tuple[Source, tuple[int, str, Event]]] = field(default_factory=list)

    def tasks(self) -> Iterator[PackTask]:
        ordered = sorted(self.wanted, key=lambda own: (own[0].path, own[1][0]))
        for source, pairs in groupby(ordered, lambda own: own[0]):
            rows = [row for _, row in pairs]
            yield from (
                PackTask(source, rows[i : i + _TASK_TRACES])
                for i in range(0, len(rows), _TASK_TRACES)
            )


def store(
    archive: Path, file_index: FileIndex, check: Sequence[str], metadata: Metadata, pool: WorkerPool
) -> Iterator[tuple[str, UpdateOutcome]]:
    """Carry out the ledger's plan, and bring the files in `check` up to date with the metadata.

    Files that gain traces come first, so that a kill never finds a trace in neither place.
    """
    gains, size = dict.fromkeys(check, False) | file_index.planned_files(), pool.world.size
    with Progress(pool.world, "store", len(gains), "archive files").shown() as progress:
        for first in (True, False):
            for batch in _rounds(
                sorted(name for name in gains if gains[name] == first), file_index, size
            ):
                _pack_all(archive, batch, pool)
                pairs = list(batch.changes.items())
                owners = share_by_cost([10 + len(own.traces) for _, own in pairs], size)
                shares = [
                    [p for p, o in zip(pairs, owners, strict=True) if o == rank]
                    for rank in range(size)
                ]
                for outcomes in pool.scatter_gather(partial(_update, archive, metadata), shares):
                    yield from outcomes
                sweep_partials(archive)
                progress.add(len(pairs))


def _rounds(names: Sequence[str], file_index: FileIndex, ranks: int) -> Iterator[Round]:
    batch = Round()
    for name in names:
        change = batch.changes[name] = Change()
        for action, source, wanted in file_index.planned(name):
            if action == "add":
                change.add[source.path] = source
                batch.wanted += [
                    (source, (number, name, file_index.events[own])) for number, own in wanted
                ]
            elif action == "drop":
                change.drop.add(source.path)
            else:
                change.withdrawn[source.path] = action == "withdraw"
        if len(batch.wanted) >= _ROUND_TRACES * ranks or len(batch.changes) >= _ROUND_FILES * ranks:
            yield batch
            batch = Round()
    if batch.changes:
        yield batch


def _pack_all(archive: Path, batch: Round, pool: WorkerPool) -> None:
    """Give each change its traces. A source that fails now keeps what the archive had of it."""
    if not (tasks := list(batch.tasks())):
        return
    size = pool.world.size
    owners = share_by_cost([1e4 + task.source.size for task in tasks], size)
    shares = [[t for t, o in zip(tasks, owners, strict=True) if o == rank] for rank in range(size)]
    packed = pool.scatter_gather(partial(_pack, archive), shares)
    done = sorted(
        (
            pair
            for share, own in zip(shares, packed, strict=True)
            for pair in zip(share, own, strict=True)
        ),
        key=lambda pair: (pair[0].source.path, pair[0].wanted[0][0]),
    )
    failed = {task.source.path: own for task, own in done if isinstance(own, str)}
    for task, own in done:
        for number, (_, name, _) in enumerate(task.wanted):
            change = batch.changes[name]
            if isinstance(own, list) and task.source.path not in failed:
                change.traces.append(own[number])
            elif change.add.pop(task.source.path, None):
                change.warnings.append(failed[task.source.path])


@retry_io
def _pack(archive: Path, tasks: Sequence[PackTask]) -> list[list[Trace] | str]:
    """For each task its traces, or a warning."""
    with spool(archive) as into:
        return [_pack_task(task, into) for task in tasks]


def _pack_task(task: PackTask, into: Spool) -> list[Trace] | str:
    from seisbatch.ingest.readers import problem

    source, traces = task.source, []
    try:
        found = _opened(source)
        samples = found.samples([number for number, _, _ in task.wanted])
        for (number, _, event), own in zip(task.wanted, samples, strict=True):
            trace = replace(found.traces[number], event=event, samples=own)
            trace = continuous.window(source, trace) if source.continuous else trace
            traces.append(replace(trace, samples=into.add(trace.samples)))  # type: ignore[arg-type]
    except Exception as error:  # as in the survey, which read this file a moment ago
        if (
            is_transient(error)
            or isinstance(error, FileSystemError)
            or getattr(error, "errno", 0) in FULL
        ):
            raise
        return f"{source.path} was left out ({problem(error, Path(source.path))})"
    if survey.stamp(source.path) != (source.size, source.modified_ns):
        return f"{source.path} is still being written; ingest it again later"
    return traces


@lru_cache(maxsize=1)  # a large file is asked for again for each of its events
@retry_io
def _opened(source: Source) -> Waveforms:
    from seisbatch.ingest.readers import read_file

    path = Path(source.path)
    return read_file(path, detect.kind_of(path), Options().over(source.options), samples_only=True)


def _update(
    archive: Path, metadata: Metadata, changes: Sequence[tuple[str, Change]]
) -> list[tuple[str, UpdateOutcome]]:
    return [(name, update_file(archive / name, change, metadata)) for name, change in changes]
