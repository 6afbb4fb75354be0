"""Tables that take a while to trace, kept in memory and, while a job runs, among its files."""

from collections.abc import Callable
from functools import cache, wraps
from pathlib import Path
from typing import Protocol

import numpy as np

from seisbatch.storage.files import digest

Table = Callable[[str, str, float], np.ndarray]


class Store(Protocol):
    def __call__(self, key: str, build: Callable[[], np.ndarray]) -> np.ndarray: ...


#: The engine puts the job's store here.
STORES: list[Store] = []


def cached_table(table: Table) -> Table:
    """For a function of a model, a phase and a depth. A user's own model may change, so its tables
    stay in memory alone."""

    @cache
    @wraps(table)
    def lookup(model: str, phase: str, depth_km: float) -> np.ndarray:
        if not STORES or Path(model).suffix:
            return table(model, phase, depth_km)
        key = digest(table.__name__, model, phase, float(depth_km))
        return STORES[-1](key, lambda: table(model, phase, depth_km))

    return lookup
