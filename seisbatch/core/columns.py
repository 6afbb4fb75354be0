"""Small tables as dicts of plain arrays, which cost far less to make than DataFrames."""

from collections.abc import Sequence

import numpy as np

#: A table: arrays of equal length, by column name.
Columns = dict[str, np.ndarray]
#: Several tables, by name.
Tables = dict[str, Columns]


def take(columns: Columns, rows: slice | np.ndarray) -> Columns:
    """Return some rows of a table.

    Args:
        columns: The table.
        rows: A slice, an array of indices or a boolean mask.

    Returns:
        A table with the same columns. For a slice, they are views of the original arrays.

    >>> take({"time_s": np.array([1.5, 2.5, 3.5])}, np.array([2, 0]))
    {'time_s': array([3.5, 1.5])}
    """
    return {name: column[rows] for name, column in columns.items()}


def join_columns(parts: Sequence[Columns]) -> Columns:
    """Concatenate the rows of several tables.

    Args:
        parts: The tables, in order. Those without any column are skipped.

    Returns:
        A table with the columns of all parts. Where a part lacks a column, such as that of a
        marker, its rows hold NaN or empty text.

    >>> join_columns([{"row": np.array([0])}, {"row": np.array([1]), "t0": np.array([2.5])}])
    {'row': array([0, 1]), 't0': array([nan, 2.5])}
    """
    parts = [part for part in parts if part]
    row_counts = [len(next(iter(part.values()))) for part in parts]
    dtype_kinds = {name: column.dtype.kind for part in parts for name, column in part.items()}
    joined = {}
    for name, kind in dtype_kinds.items():
        filler = "" if kind in "OU" else np.nan
        pieces = [
            part[name] if name in part else np.full(row_count, filler)
            for part, row_count in zip(parts, row_counts, strict=True)
        ]
        joined[name] = np.concatenate(pieces)
    return joined


def join_tables(parts: Sequence[Tables]) -> Tables:
    """Concatenate the tables that have the same name, as `join_columns` does.

    Args:
        parts: Sets of named tables, in order. They need not all have the same names.

    Returns:
        One table for each name that occurs in any part.

    >>> join_tables([{"picks": {"row": np.array([0])}}, {"picks": {"row": np.array([4])}}])
    {'picks': {'row': array([0, 4])}}
    """
    names = dict.fromkeys(name for part in parts for name in part)
    return {name: join_columns([part.get(name, {}) for part in parts]) for name in names}


def shift_rows(columns: Columns, first: int) -> Columns:
    """Make the column `row` count from the start of all windows, instead of that of a batch.

    Args:
        columns: The batch's table. It has the column `row`, or no column at all.
        first: The index of the batch's first window among all windows.

    Returns:
        A table with `first` added to `row`. The other columns are not copied.

    >>> shift_rows({"row": np.array([0, 2])}, 32)
    {'row': array([32, 34])}
    """
    return {**columns, "row": columns["row"] + first} if columns else {}


def ragged(arrays: Sequence[np.ndarray]) -> np.ndarray:
    """Return a column that holds an array of any length in each row. It cannot be stored.

    >>> ragged([np.arange(2), np.arange(2)]).shape
    (2,)
    """
    return np.fromiter(arrays, object, len(arrays))
