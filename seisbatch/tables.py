"""Text and tables as users save them, in; CSV that is safe to open in a spreadsheet, out."""

import csv
import io
import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from seisbatch.errors import SeisbatchError, one_line
from seisbatch.files import read_text
from seisbatch.times import NO_TIME

_MISSING = ["", "nan", "na", "n/a", "null", "none"]
_FORMULA = r"[=+\-@\t\r]"
_HEADER_SEARCH_LINES = 20


@dataclass(frozen=True)
class UserTable:
    """A table whose cells stay text until asked for, so that network `NA` is not a NaN.

    `cells` is indexed by line number, for messages.
    """

    path: Path
    cells: pd.DataFrame
    decimal_comma: bool

    def __contains__(self, column: str) -> bool:
        return column in self.cells

    def text(self, column: str) -> pd.Series:
        """A column as text, undoing the guard of `csv_bytes`; empty if the table lacks it."""
        if column not in self:
            return pd.Series("", index=self.cells.index, dtype=object)
        return self.cells[column].str.replace(f"^'(?={_FORMULA})", "", regex=True)

    def numbers(self, column: str, low: float = -np.inf, high: float = np.inf) -> pd.Series:
        text = self.text(column).str.replace("−", "-")
        if self.decimal_comma:
            text = text.str.replace(",", ".")
        values = pd.to_numeric(text, errors="coerce").astype(float)
        given = ~text.str.lower().isin(_MISSING)
        self.refuse(column, given & ~np.isfinite(values), "is not a number")
        self.refuse(column, (values < low) | (values > high), f"is outside {low:g} to {high:g}")
        return values

    def flags(self, column: str, *, default: bool) -> pd.Series:
        words = self.text(column).str.lower()
        yes, no = words.isin(["true", "yes", "1"]), words.isin(["false", "no", "0"])
        self.refuse(column, ~(yes | no | (words == "")), "is neither true nor false")
        return yes | (~no & default)

    def times_ns(self, column: str) -> pd.Series:
        """Times that begin with the year; others are ambiguous. Without a zone they are UTC."""
        text = self.text(column).str.replace(r"\s*UTC$", "Z", regex=True)
        text = text.str.replace(r"(?<=:\d\d),(?=\d)", ".", regex=True)
        times = pd.to_datetime(text, format="ISO8601", utc=True, errors="coerce")
        given = ~text.str.lower().isin(_MISSING)
        problem = "is not a time like 2017-11-19T15:44:02.5Z"
        self.refuse(column, given & (times.isna() | ~text.str.contains(":")), problem)
        values = times.dt.tz_localize(None).to_numpy("datetime64[ns]").astype(np.int64)
        return pd.Series(np.where(given, values, NO_TIME), index=text.index)

    def refuse(self, column: str, wrong: pd.Series, problem: str) -> None:
        """Stop at the first cell of `column` that is `wrong`."""
        if wrong.any():
            line = wrong.idxmax()
            raise SeisbatchError(
                f"{self.path}, line {line}: {column} {self.text(column)[line]!r} {problem}",
                f"Correct it (rows like it: {int(wrong.sum())}).",
            )


def read_user_table(path: Path, required: Sequence[str | tuple[str, ...]]) -> UserTable:
    """Read delimited text. `required` names columns; a tuple means any one of its names."""
    text = read_text(path)
    choices = [(names,) if isinstance(names, str) else names for names in required]
    for skipped, line in enumerate(itertools.islice(io.StringIO(text), _HEADER_SEARCH_LINES)):
        for delimiter in ",;\t|":
            header = [_column_name(cell) for cell in line.split(delimiter)]
            if all(set(names) & set(header) for names in choices):
                cells = _cells(path, text, delimiter, skipped)
                return UserTable(path, cells, decimal_comma=delimiter != ",")
    wanted = ", ".join(" or ".join(names) for names in choices)
    raise SeisbatchError(f"{path} has no header with the columns {wanted}", "Add or rename them.")


def _column_name(cell: str) -> str:
    return re.sub(r"[\s-]+", "_", cell.strip().strip('"').strip().lower())


def _cells(path: Path, text: str, delimiter: str, skipped: int) -> pd.DataFrame:
    lines = itertools.islice(io.StringIO(text), skipped, None)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    rows: dict[int, list[str]] = {}
    try:
        header = [_column_name(cell) for cell in next(reader)]
        while not header[-1]:
            header.pop()
        for row in reader:
            cells = [cell.strip() for cell in row]
            if not any(cells):
                continue
            if len(cells) < len(header) or any(cells[len(header) :]):
                raise csv.Error(f"{len(cells)} cells under {len(header)} column names")
            rows[skipped + reader.line_num] = cells[: len(header)]
    except csv.Error as error:
        raise SeisbatchError(
            f"{path}, line {skipped + reader.line_num}: {one_line(error)}",
            "Complete the row, and quote cells that hold the separator.",
        ) from error
    if twice := sorted({name for name in header if name and header.count(name) > 1}):
        raise SeisbatchError(f"{path} has two columns named {twice[0]}", "Rename or remove one.")
    return pd.DataFrame(list(rows.values()), index=list(rows), columns=header, dtype=object)


def csv_bytes(table: pd.DataFrame, *, header: bool = True) -> bytes:
    """CSV with true and false, empty cells for missing values, and no live formulas.

    >>> print(csv_bytes(pd.DataFrame({"a": ["=1"], "b": [True], "c": [np.nan]})).decode())
    a,b,c
    '=1,true,
    <BLANKLINE>
    """
    safe = table.copy(deep=False)
    for name, column in table.items():
        if pd.api.types.is_bool_dtype(column):
            safe[name] = np.where(column, "true", "false")
        elif not pd.api.types.is_numeric_dtype(column):
            codes, texts = pd.factorize(column.fillna(""))
            guarded = [f"'{text}" if re.match(_FORMULA, text) else text for text in texts]
            safe[name] = np.array(guarded, dtype=object)[codes]
    text = safe.to_csv(index=False, header=header, lineterminator="\n")
    return text.encode("utf-8", "backslashreplace")
