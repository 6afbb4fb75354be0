"""Small tables as plain arrays by name, which cost far less to make than DataFrames."""

from collections.abc import Sequence

import numpy as np

#: Arrays of equal length, by name.
Columns = dict[str, np.ndarray]
#: Several tables, by name.
Tables = dict[str, Columns]


def take(columns: Columns, rows: slice | np.ndarray) -> Columns:
    return {name: column[rows] for name, column in columns.items()}


def join_columns(parts: Sequence[Columns]) -> Columns:
    """Tables end to end. Columns that some lack, such as a marker's, get NaN or empty text."""
    parts = [part for part in parts if part]
    sizes = [len(next(iter(part.values()))) for part in parts]
    kinds = {name: column.dtype.kind for part in parts for name, column in part.items()}
    return {
        name: np.concatenate(
            [
                p[name] if name in p else np.full(n, "" if kind in "OU" else np.nan)
                for p, n in zip(parts, sizes, strict=True)
            ]
        )
        for name, kind in kinds.items()
    }


def join_tables(parts: Sequence[Tables]) -> Tables:
    """Put the tables of each name end to end."""
    names = dict.fromkeys(name for part in parts for name in part)
    return {name: join_columns([part.get(name, {}) for part in parts]) for name in names}


def shift_rows(columns: Columns, first: int) -> Columns:
    """`row` counted from the start of the whole instead of from that of a batch."""
    return {**columns, "row": columns["row"] + first} if columns else {}
