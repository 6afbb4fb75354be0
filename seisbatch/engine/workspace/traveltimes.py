"""Keep a job's travel-time tables, so that its later steps and runs need not trace them again."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from seisbatch.earth import table_cache
from seisbatch.engine.job import Job
from seisbatch.engine.parallel.ranks import World
from seisbatch.engine.workspace import staleness
from seisbatch.engine.workspace.cache import ResultCache, compact
from seisbatch.engine.workspace.work import Workspace
from seisbatch.storage.files import digest


@contextmanager
def cached_for(job: Job, world: World) -> Iterator[None]:
    """Keep in the job's folder all travel-time tables that are built while the block runs.

    All ranks call it together. A change to any source file of seisbatch makes the tables stale.
    """
    cache = ResultCache(Workspace(job.out).folder / "traveltimes", world)
    program = world.on_root(staleness.program_key)

    def store(key: str, build: Callable[[], np.ndarray]) -> np.ndarray:
        tables = cache.read_or_make(digest(key, program), lambda: {"table": {"values": build()}})
        return tables["table"]["values"]

    table_cache.STORES.append(store)
    try:
        with cache.writing():
            yield
    finally:
        table_cache.STORES.pop()
    compact(cache.folder, None, world)
