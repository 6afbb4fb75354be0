"""Keep a job's travel-time tables, so that its later steps and runs need not trace them again."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from seisbatch.earth import kept
from seisbatch.engine.job import Job
from seisbatch.engine.parallel.ranks import World
from seisbatch.engine.workspace.shelf import Shelf, tidy
from seisbatch.engine.workspace.work import Work


@contextmanager
def kept_for(job: Job, world: World) -> Iterator[None]:
    shelf = Shelf(folder := Work(job.out).folder / "traveltimes", world)

    def store(key: str, build: Callable[[], np.ndarray]) -> np.ndarray:
        return shelf.read_or_make(key, lambda: {"table": {"values": build()}})["table"]["values"]

    kept.STORES.append(store)
    try:
        with shelf.writing():
            yield
    finally:
        kept.STORES.pop()
    tidy(folder, None, world)
