"""Find the unit of a record by its name, without a Python object for each record."""

from collections.abc import Iterable, Sequence
from itertools import islice

import numpy as np

from seisbatch.core.columns import Columns, join_columns, take

#: So many names are encoded at a time.
_CHUNK_NAMES = 20_000


class RecordUnits:
    """The number of each record's unit. If two records share a name, the one added last counts.

    Args:
        known: What `table` has returned, or several of those joined.

    >>> units = RecordUnits()
    >>> units.add(4, ["b", "a"])
    >>> units.add(7, ["c"])
    >>> units.numbers(["c", "a"]).tolist()
    [7, 4]
    """

    def __init__(self, known: Columns | None = None) -> None:
        self._added_units: set[int] = set()
        self._sorted: Columns = {"name": np.zeros(0, "S1"), "unit": np.zeros(0, np.int32)}
        self._unsorted: list[Columns] = []
        for first in range(0, len(known["unit"]) if known else 0, _CHUNK_NAMES):
            chunk = take(known or {}, slice(first, first + _CHUNK_NAMES))
            self._append(chunk["record_id"].tolist(), chunk["unit"])

    def add(self, unit: int, record_ids: Sequence[str]) -> None:
        """Note all records of one unit, unless that has been done."""
        if unit not in self._added_units:
            self._added_units.add(unit)
            self._append(record_ids, np.full(len(record_ids), unit))

    def numbers(self, record_ids: Sequence[str]) -> np.ndarray:
        """Return the unit of each record. An unknown name raises `KeyError`."""
        known = self._by_name()
        numbers = np.empty(len(record_ids), int)
        names = iter(record_ids)
        for first in range(0, len(numbers), _CHUNK_NAMES):
            wanted = _encoded(islice(names, _CHUNK_NAMES))
            # Names of another width would make NumPy copy all known ones.
            cut = wanted.astype(known["name"].dtype)
            rows = np.searchsorted(known["name"], cut, side="right") - 1
            unknown = wanted[known["name"][rows] != wanted] if len(known["name"]) else wanted
            if len(unknown):
                raise KeyError(unknown[0].decode("utf-8", "surrogatepass"))
            numbers[first : first + _CHUNK_NAMES] = known["unit"][rows]
        return numbers

    def table(self) -> Columns:
        """Return the `record_id` and `unit` of all records, or no column if there are none."""
        known = self._by_name()
        names = [name.decode("utf-8", "surrogatepass") for name in known["name"]]
        return {"record_id": np.array(names), "unit": known["unit"]} if names else {}

    def _append(self, record_ids: Iterable[str], units: np.ndarray) -> None:
        self._unsorted.append({"name": _encoded(record_ids), "unit": units.astype(np.int32)})

    def _by_name(self) -> Columns:
        """Return all names in order, with their units."""
        if self._unsorted:
            joined, self._unsorted = join_columns([self._sorted, *self._unsorted]), []
            self._sorted = take(joined, np.argsort(joined["name"], kind="stable"))
        return self._sorted


def _encoded(names: Iterable[str]) -> np.ndarray:
    return np.array([name.encode("utf-8", "surrogatepass") for name in names], bytes)
