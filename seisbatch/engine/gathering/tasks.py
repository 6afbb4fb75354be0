"""Work on several records together, such as a beam: spread over the ranks, and cached."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass

from seisbatch.archive import read
from seisbatch.core.columns import Columns, join_columns
from seisbatch.core.records import Record
from seisbatch.engine.job import Job
from seisbatch.engine.parallel.progress import Progress
from seisbatch.engine.parallel.ranks import World
from seisbatch.engine.workspace import work
from seisbatch.engine.workspace.shelf import FULL_COUNT, Shelf, Tables, tidy
from seisbatch.errors import DamagedFileError


@dataclass(frozen=True)
class Task:
    """Rows of one archive file. `key` stands for them, and all else that alters the result."""

    name: str
    file: str
    rows: tuple[int, ...]
    key: str

    def records(self, job: Job) -> list[Record]:
        first = min(self.rows)
        rows = slice(first, max(self.rows) + 1)
        found = read.read_records(job.require_archive() / self.file, rows, defer=True)[0]
        return [found[row - first] for row in self.rows]


def run(
    job: Job,
    world: World,
    stage: str,
    tasks: Sequence[Task],
    measure: Callable[[str, Sequence[Record]], Tables],
) -> tuple[dict[str, Columns], int]:
    """All tasks' tables end to end, on the first rank; and how many had to be computed.

    A task whose archive file is damaged gives nothing. The scan lists its records.
    """
    shelf = Shelf(folder := work.Work(job.out).folder / stage, world)
    pending = sorted(
        (task for task in tasks if task.key not in shelf), key=lambda own: -len(own.rows)
    )
    progress = Progress(world, stage, sum(len(task.rows) for task in pending))
    with shelf.writing(), world.tickets(pending) as mine:
        for task in progress.over(mine, lambda task: len(task.rows)):
            with suppress(DamagedFileError):
                shelf.put(task.key, measure(task.name, task.records(job)))
    tidy(folder, {task.key for task in tasks}, world)
    shelf = Shelf(folder, world)

    def read_some(first: int) -> Tables:
        return joined(
            [
                shelf.read_or_discard(own.key)
                for own in tasks[first : first + FULL_COUNT]
                if own.key in shelf
            ]
        )

    return joined(list(world.rounds(range(0, len(tasks), FULL_COUNT), read_some))), len(pending)


def joined(parts: Sequence[Tables]) -> dict[str, Columns]:
    names = dict.fromkeys(name for part in parts for name in part)
    return {name: join_columns([part.get(name, {}) for part in parts]) for name in names}
