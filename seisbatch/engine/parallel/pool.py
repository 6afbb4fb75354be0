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
    """All ranks as workers of the first, which alone holds the pool.

    A `work` function is pickled for the other ranks, and so cannot be a closure.
    """

    def __init__(self, world: World) -> None:
        self.world = world

    def scatter_gather(self, work: Callable[[A], T], shares: Sequence[A]) -> list[T]:
        """Run `work` on one share for each rank, and return the results by rank."""
        self.world.on_root(lambda: work)
        return self.world.scatter_gather(shares, work)

    def map(
        self,
        work: Callable[[A], T],
        items: Iterable[A],
        per_rank: int,
        progress: Progress | None = None,
    ) -> Iterator[tuple[A, T]]:
        """Yield each item with the result of `work` on it, in order.

        The items go out in rounds of `per_rank` to each rank, and only one round is in memory at a
        time. They are counted in `progress`, if that is given.
        """
        remaining = iter(items)
        size = self.world.size
        while batch := list(islice(remaining, per_rank * size)):
            shares = [batch[rank::size] for rank in range(size)]
            by_rank = self.scatter_gather(partial(_map_list, work), shares)
            for index, item in enumerate(batch):
                yield item, by_rank[index % size][index // size]
            if progress:
                progress.add(len(batch))


def _map_list(work: Callable[[A], T], items: Sequence[A]) -> list[T]:
    return [work(item) for item in items]


def run_on_root(world: World, program: Callable[[WorkerPool], T]) -> T:
    """Run a program on the first rank, with all ranks as its pool. All ranks call it together.

    Every rank returns the program's result, or raises its error.
    """
    outcome: Any = None
    if world.is_root:
        try:
            outcome = program(WorkerPool(world))
        except SharedError:
            raise  # from a round, which all ranks have left
        except (SeisbatchError, OSError) as error:
            outcome = error
    # The other ranks receive here each function that the pool sends. The first rank gets here only
    # when its program has ended, and then sends None.
    while work := world.on_root(lambda: None):
        world.scatter_gather(None, work)

    def result() -> T:
        if isinstance(outcome, Exception):
            raise outcome
        return outcome

    return world.on_root(result)
