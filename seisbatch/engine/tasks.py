"""Work on several records together, such as a beam: spread over the ranks, and cached."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass

from seisbatch.archive import read
from seisbatch.columns import Columns, join_columns
from seisbatch.engine import work
from seisbatch.engine.job import Job
from seisbatch.engine.progress import Progress
from seisbatch.engine.ranks import World, share_by_cost
from seisbatch.errors import DamagedFileError
from seisbatch.records import Record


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
    measure: Callable[[str, Sequence[Record]], work.Tables],
) -> tuple[dict[str, Columns], int]:
    """All tasks' tables end to end, on the first rank; and how many had to be computed.

    A task whose archive file is damaged gives nothing. The scan lists its records.
    """
    folder = work.Work(job.out).folder / stage
    stored = world.first(lambda: {path.stem for path in folder.glob("*.h5")})
    pending = [task for task in tasks if task.key not in stored]
    owners = share_by_cost([len(task.rows) for task in pending], world.size)
    mine = [task for task, owner in zip(pending, owners, strict=True) if owner == world.rank]
    progress = Progress(world, stage, sum(len(task.rows) for task in pending))
    for task in progress.over(mine, lambda task: len(task.rows)):
        with suppress(DamagedFileError):
            work.write_part(folder / f"{task.key}.h5", measure(task.name, task.records(job)))
    world.barrier()

    def collect() -> dict[str, Columns]:
        for key in stored - {task.key for task in tasks}:
            (folder / f"{key}.h5").unlink(missing_ok=True)
        parts = []
        for path in (folder / f"{task.key}.h5" for task in tasks):
            try:
                parts += [work.read_part(path)] if path.exists() else []
            except DamagedFileError:
                path.unlink()
                raise
        return joined(parts)

    return world.together(lambda: collect() if world.leads else {}), len(pending)


def joined(parts: Sequence[work.Tables]) -> dict[str, Columns]:
    names = dict.fromkeys(name for part in parts for name in part)
    return {name: join_columns([part.get(name, {}) for part in parts]) for name in names}
