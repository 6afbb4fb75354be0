"""Compute over the ranks those results that are not cached. Every cached step of a job does so."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

from seisbatch.core.columns import Tables
from seisbatch.engine.parallel.progress import Progress
from seisbatch.engine.parallel.ranks import World
from seisbatch.engine.workspace.cache import ResultCache, compact

T = TypeVar("T")


@dataclass(frozen=True)
class CachedTask(Generic[T]):
    """One result that is wanted.

    Attributes:
        key: What it is stored under; see `seisbatch.engine.workspace.staleness`.
        item: Whatever the caller needs to compute it.
        records: How many records it counts for in the report of progress.
        cost: How long it takes, in any unit that all tasks share.
    """

    key: str
    item: T
    records: int = 1
    cost: float = 1


def compute_missing(
    cache: ResultCache,
    tasks: Sequence[CachedTask[T]],
    compute: Callable[[Iterator[CachedTask[T]]], Iterator[tuple[CachedTask[T], Tables | None]]],
    world: World,
    *,
    stage: str = "",
    report: Callable[[float], object] = lambda _: None,
) -> list[int]:
    """Bring the results of these tasks into the cache, and compact it. All ranks call it together.

    Each rank takes the next task when it is ready for one. The dearest come first, so that the
    ranks end together. If the job is stopped or killed, finished results are kept.

    Args:
        cache: The cache to fill. Afterwards it can read the results of all ranks.
        tasks: They are the same on every rank.
        compute: It is given this rank's tasks, and yields each with its result, or with None if
            there is none. It may take several tasks ahead, and may change a task's key.
        world: The ranks.
        stage: The name under which progress is shown. Without one, none is.
        report: It is told now and then how many records are done in a second.

    Returns:
        The number of tasks that each rank computed.
    """
    pending = sorted((task for task in tasks if task.key not in cache), key=lambda task: -task.cost)
    progress = Progress(world, stage, sum(task.records for task in pending), report=report)
    computed = []
    with cache.writing(), world.work_queue(pending) as queue:
        for task, tables in progress.over(compute(queue), lambda done: done[0].records):
            computed.append(task.key)
            if tables is not None:
                cache.put(task.key, tables)
    wanted = {task.key for task in tasks}
    by_rank = world.allgather((len(computed), set(computed) - wanted))
    compact(cache.folder, wanted.union(*(changed_keys for _, changed_keys in by_rank)), world)
    cache.reload(world)
    return [count for count, _ in by_rank]
