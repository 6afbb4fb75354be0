"""The second pass of an ingest, in rounds: all ranks write archive files.

Before that they read those samples that the survey did not spool, such as windows of day files.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import lru_cache, partial
from itertools import groupby
from pathlib import Path
from typing import TypeVar

from seisbatch.archive.contents import Source, amended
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
from seisbatch.storage.files import remove
from seisbatch.storage.retries import DISK_FULL_ERRNOS, FileSystemError, is_transient, retry_io

T = TypeVar("T")

#: A round ends when it has this many traces or archive files for each rank.
_ROUND_TRACES, _ROUND_FILES = 1000, 32
#: The traces of a large file are packed by several ranks, this many at a time.
_TASK_TRACES = 200


@dataclass(frozen=True)
class PackTask:
    """Some traces of one source to pack: for each, its index there, its archive file and event."""

    source: Source
    wanted: Sequence[tuple[int, str, Event]]


@dataclass
class Round:
    """The archive files that are updated together.

    Attributes:
        changes: What to do to each, by its name.
        wanted: The traces that must still be read: each one's source, and its row of
            `PackTask.wanted`.
    """

    changes: dict[str, Change] = field(default_factory=dict)
    wanted: list[tuple[Source, tuple[int, str, Event]]] = field(default_factory=list)

    def tasks(self) -> Iterator[PackTask]:
        """Yield the wanted traces as tasks, in order of source path and then of trace index."""
        ordered = sorted(self.wanted, key=lambda pair: (pair[0].path, pair[1][0]))
        for source, pairs in groupby(ordered, lambda pair: pair[0]):
            rows = [row for _, row in pairs]
            for first in range(0, len(rows), _TASK_TRACES):
                yield PackTask(source, rows[first : first + _TASK_TRACES])


def store(
    archive: Path, file_index: FileIndex, check: Sequence[str], metadata: Metadata, pool: WorkerPool
) -> Iterator[tuple[str, UpdateOutcome]]:
    """Carry out the index's plan, and yield the name and the outcome of each archive file.

    The files named in `check` are also brought up to date with the metadata. Files that gain
    traces are written first, so that a trace that moves is not lost if the run is killed.
    """
    gains_traces = dict.fromkeys(check, False) | file_index.planned_files()
    ranks = pool.world.size
    last_uses = file_index.last_uses()
    with Progress(pool.world, "store", len(gains_traces), "archive files").shown() as progress:
        for gaining in (True, False):
            names = sorted(name for name in gains_traces if gains_traces[name] == gaining)
            for batch in _rounds(names, file_index, ranks):
                spools = _pack_all(archive, batch, pool)
                changes = list(batch.changes.items())
                shares = _share(changes, [10 + len(change.traces) for _, change in changes], ranks)
                for outcomes in pool.scatter_gather(partial(_update, archive, metadata), shares):
                    yield from outcomes
                spools += [path for path, last in last_uses.items() if last <= changes[-1][0]]
                for path in spools:
                    remove(path)
                    last_uses.pop(path, None)
                progress.add(len(changes))


def _share(items: Sequence[T], costs: Sequence[float], ranks: int) -> list[list[T]]:
    """Return the items of each rank, shared out so that the ranks' costs are about equal."""
    owners = share_by_cost(costs, ranks)
    return [
        [item for item, owner in zip(items, owners, strict=True) if owner == rank]
        for rank in range(ranks)
    ]


def _rounds(names: Sequence[str], file_index: FileIndex, ranks: int) -> Iterator[Round]:
    """Yield the planned changes to these archive files, in rounds of limited size."""
    batch, trace_count = Round(), 0
    for name in names:
        change = batch.changes[name] = Change()
        for action, source, wanted in file_index.planned(name):
            if action == "add":
                change.add[source.path] = source
                trace_count += len(wanted)
                rows = [(number, name, file_index.events[index]) for number, index in wanted]
                spooled = file_index.spooled(source.path, (number for number, _ in wanted))
                if spooled is None or source.continuous:
                    batch.wanted += [(source, row) for row in rows]
                else:
                    change.traces += [
                        amended(trace, event=event)
                        for trace, (_, _, event) in zip(spooled, rows, strict=True)
                    ]
            elif action == "drop":
                change.drop.add(source.path)
            else:
                change.withdrawn[source.path] = action == "withdraw"
        if trace_count >= _ROUND_TRACES * ranks or len(batch.changes) >= _ROUND_FILES * ranks:
            yield batch
            batch, trace_count = Round(), 0
    if batch.changes:
        yield batch


def _pack_all(archive: Path, batch: Round, pool: WorkerPool) -> list[Path]:
    """Spool the round's other samples over the ranks, add their traces, and return the spools.

    A source that fails now is not added, so the archive keeps what it had of it.
    """
    tasks = list(batch.tasks())
    if not tasks:
        return []
    shares = _share(tasks, [1e4 + task.source.size for task in tasks], pool.world.size)
    results_by_rank = pool.scatter_gather(partial(_pack, archive), shares)
    done: list[tuple[PackTask, list[Trace] | str]] = []
    for share, (_, results) in zip(shares, results_by_rank, strict=True):
        done.extend(zip(share, results, strict=True))
    done.sort(key=lambda pair: (pair[0].source.path, pair[0].wanted[0][0]))
    failures = {task.source.path: result for task, result in done if isinstance(result, str)}
    for task, result in done:
        for number, (_, name, _) in enumerate(task.wanted):
            change = batch.changes[name]
            if isinstance(result, list) and task.source.path not in failures:
                change.traces.append(result[number])
            elif change.add.pop(task.source.path, None):
                change.warnings.append(failures[task.source.path])
    return [path for path, _ in results_by_rank]


@retry_io
def _pack(archive: Path, tasks: Sequence[PackTask]) -> tuple[Path, list[list[Trace] | str]]:
    """Put samples into one spool. Return its path, and for each task its traces or a warning."""
    with spool(archive) as spool_file:
        return spool_file.path, [_pack_task(task, spool_file) for task in tasks]


def _pack_task(task: PackTask, spool_file: Spool) -> list[Trace] | str:
    from seisbatch.ingest.readers import problem

    source = task.source
    traces = []
    try:
        waveforms = _read_source(source)
        arrays = waveforms.samples([number for number, _, _ in task.wanted])
        for (number, _, event), samples in zip(task.wanted, arrays, strict=True):
            trace = amended(waveforms.traces[number], event=event, samples=samples)
            if source.continuous:
                trace = continuous.window(source, trace)
            traces.append(amended(trace, samples=spool_file.add(trace.samples)))
    except Exception as error:  # as in the survey, which read this file a moment ago
        if (
            is_transient(error)
            or isinstance(error, FileSystemError)
            or getattr(error, "errno", 0) in DISK_FULL_ERRNOS
        ):
            raise
        return f"{source.path} was left out ({problem(error, Path(source.path))})"
    if survey.stamp(source.path) != (source.size, source.modified_ns):
        return f"{source.path} is still being written; ingest it again later"
    return traces


@lru_cache(maxsize=1)  # a large file is asked for again for each of its events
@retry_io
def _read_source(source: Source) -> Waveforms:
    from seisbatch.ingest.readers import read_file

    path = Path(source.path)
    return read_file(path, detect.kind_of(path), Options().over(source.options), samples_only=True)


def _update(
    archive: Path, metadata: Metadata, changes: Sequence[tuple[str, Change]]
) -> list[tuple[str, UpdateOutcome]]:
    return [(name, update_file(archive / name, change, metadata)) for name, change in changes]
