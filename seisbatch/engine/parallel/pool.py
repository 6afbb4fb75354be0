"""Let the first rank run a plain program, and hand the other ranks rounds of its work."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import islice
from typing import Any, TypeVar

from seisbatch.engine.parallel.progress import Progress
from seisbatch.engine.parallel.ranks import SharedError, World
from seisbatch.errors import SeisbatchError

A = TypeVar("A")
T = TypeVar("T")


class WorkerPool:
    """All ranks, as the first sees them. `work` travels to the others, and so is no closure."""

    def __init__(self, world: World) -> None:
        self.world = world

    def scatter_gather(self, work: Callable[[A], T], shares: Sequence[A]) -> list[T]:
        """`work` of one share on each rank."""
        self.world.on_root(lambda: work)
        return self.world.scatter_gather(shares, work)

    def map(
        self,
        work: Callable[[A], T],
        items: Iterable[A],
        per_rank: int,
        progress: Progress | None = None,
    ) -> Iterator[tuple[A, T]]:
        """Each item with its result, in order. Only one round of them is in memory at a time."""
        waiting, size = iter(items), self.world.size
        while batch := list(islice(waiting, per_rank * size)):
            done = self.scatter_gather(
                partial(_all, work), [batch[rank::size] for rank in range(size)]
            )
            yield from ((item, done[i % size][i // size]) for i, item in enumerate(batch))
            if progress:
                progress.add(len(batch))


def _all(work: Callable[[A], T], items: Sequence[A]) -> list[T]:
    return [work(item) for item in items]


def run_on_root(world: World, program: Callable[[WorkerPool], T]) -> T:
    """The program's result or its fault, on all ranks."""
    outcome: Any = None
    if world.is_root:
        try:
            outcome = program(WorkerPool(world))
        except SharedError:
            raise  # from a round, which all ranks have left
        except (SeisbatchError, OSError) as error:
            outcome = error
    while work := world.on_root(lambda: None):
        world.scatter_gather(None, work)

    def result() -> T:
        if isinstance(outcome, Exception):
            raise outcome
        return outcome

    return world.on_root(result)
