"""Tables that take a while to trace, kept in memory and, while a job runs, among its files."""

from collections.abc import Callable
from functools import cache, wraps
from pathlib import Path
from typing import Protocol

import numpy as np

from seisbatch.storage.files import digest

#: A function that builds a table for a model, a phase and a source depth in km.
Table = Callable[[str, str, float], np.ndarray]


class Store(Protocol):
    """A function that returns the table stored under `key`, and builds it if it is missing."""

    def __call__(self, key: str, build: Callable[[], np.ndarray]) -> np.ndarray: ...


#: The engine puts the job's store here.
STORES: list[Store] = []


def cached_table(table: Table) -> Table:
    """Cache a function's tables in memory, and in the job's store if there is one.

    The function's name is part of each stored key. A user's own model file may change, so its
    tables stay in memory alone.
    """

    @cache
    @wraps(table)
    def lookup(model: str, phase: str, depth_km: float) -> np.ndarray:
        if not STORES or Path(model).suffix:
            return table(model, phase, depth_km)
        key = digest(table.__name__, model, phase, float(depth_km))
        return STORES[-1](key, lambda: table(model, phase, depth_km))

    return lookup
