"""Work on several records together, such as a beam: spread over the ranks, and cached."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby, islice

from seisbatch.archive import read
from seisbatch.core.columns import Columns, join_tables
from seisbatch.core.records import Record
from seisbatch.engine.job import Job
from seisbatch.engine.parallel.ranks import World
from seisbatch.engine.workspace import work
from seisbatch.engine.workspace.cache import FULL_COUNT, ResultCache, Tables
from seisbatch.engine.workspace.compute import CachedTask, compute_missing
from seisbatch.errors import DamagedFileError

#: A rank takes tasks until it has this many records, and reads their metadata in one go.
_READ_RECORDS = 64


@dataclass(frozen=True)
class Task:
    """Some `rows` of one archive `file`, which are measured together under one `name`.

    `key` stands for those records, and for all else that can change the result.
    """

    name: str
    file: str
    rows: tuple[int, ...]
    key: str

    def records(self, job: Job) -> list[Record]:
        """Read the task's records from the job's archive. Their samples are read when used."""
        return read.read_records(job.require_archive() / self.file, self.rows, defer=True)[0]


def run(
    job: Job,
    world: World,
    stage: str,
    tasks: Sequence[Task],
    measure: Callable[[str, Sequence[Record]], Tables],
) -> tuple[dict[str, Columns], int]:
    """Measure those tasks whose results are not cached. All ranks call it together.

    A task whose archive file is damaged gives nothing. The scan lists its records.

    Args:
        job: The job.
        world: The ranks.
        stage: The name of the work in the report of progress, and of its folder under `OUT/work`.
        tasks: They are the same on every rank.
        measure: Given a task's name and records, it returns the task's tables.

    Returns:
        The tables of all tasks end to end, which only the first rank gets, and the number of tasks
        that had to be computed.
    """
    cache = ResultCache(work.Workspace(job.out).folder / stage, world)

    def compute(
        queue: Iterator[CachedTask[Task]],
    ) -> Iterator[tuple[CachedTask[Task], Tables | None]]:
        for neighbours in _batches_by_file(queue):
            read_together = _read_together(job, [task.item for task in neighbours])
            for task in neighbours:
                try:
                    records = read_together.pop(task.item, None) or task.item.records(job)
                    yield task, measure(task.item.name, records)
                except DamagedFileError:
                    yield task, None

    def read_some(first: int) -> Tables:
        keys = [task.key for task in tasks[first : first + FULL_COUNT]]
        return join_tables([cache.read_or_discard(key) for key in keys if key in cache])

    # All tasks of a file get the cost of its largest, so that sorting by cost keeps them together.
    largest: dict[str, int] = {}
    for task in tasks:
        largest[task.file] = max(largest.get(task.file, 0), len(task.rows))
    wanted = [
        CachedTask(task.key, task, records=len(task.rows), cost=largest[task.file])
        for task in tasks
    ]
    computed = sum(compute_missing(cache, wanted, compute, world, stage=stage))
    parts = world.map_to_root(range(0, len(tasks), FULL_COUNT), read_some)
    return join_tables(list(parts)), computed


def _batches_by_file(queue: Iterator[CachedTask[Task]]) -> Iterator[list[CachedTask[Task]]]:
    """Yield the tasks a few at a time, with all those of a list in the same archive file."""
    for _, of_file in groupby(queue, lambda task: task.item.file):
        neighbours = []
        for task in of_file:
            neighbours.append(task)
            if sum(neighbour.records for neighbour in neighbours) >= _READ_RECORDS:
                yield neighbours
                neighbours = []
        if neighbours:
            yield neighbours


def _read_together(job: Job, tasks: Sequence[Task]) -> dict[Task, list[Record]]:
    """Return the records of some tasks of one file, or nothing if any of them is damaged."""
    rows = [row for task in tasks for row in task.rows]
    try:
        records = iter(
            read.read_records(job.require_archive() / tasks[0].file, rows, defer=True)[0]
        )
    except DamagedFileError:
        return {}
    return {task: list(islice(records, len(task.rows))) for task in tasks}
