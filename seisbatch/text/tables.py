"""Text and tables as users save them, in; CSV that is safe to open in a spreadsheet, out."""

import csv
import io
import itertools
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from seisbatch.core.times import NO_TIME
from seisbatch.errors import SeisbatchError, one_line
from seisbatch.storage.files import read_text
from seisbatch.text import dates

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
    #: Each column's heading as it is written, and its name here.
    headings: dict[str, str]
    #: In a lenient table, the lines that are refused, each with its fault.
    refused: dict[int, SeisbatchError] | None = None

    def __contains__(self, column: str) -> bool:
        return column in self.cells

    def first_of(self, columns: Sequence[str]) -> str:
        return next((column for column in columns if column in self), columns[0])

    def text(self, column: str) -> pd.Series:
        """A column as text, which is empty if the table lacks it."""
        if column not in self:
            return pd.Series("", index=self.cells.index, dtype=object)
        return unguarded(self.cells[column])

    def numbers(self, column: str, low: float = -np.inf, high: float = np.inf) -> pd.Series:
        text = self.text(column).str.replace("−", "-")
        # Among commas a quoted 1,000 could be a thousand, and so stays an error.
        lone_comma = (
            r"^(-?\d*),(\d+(?:[eE].*)?)$" if self.decimal_comma else r"^(-?\d+),(\d\d?|\d{4,})$"
        )
        text = text.str.replace(lone_comma, r"\1.\2", regex=True)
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

    def times_ns(self, column: str, *, date: str = "", whole_days: bool = False) -> pd.Series:
        """Times in most spellings; without a zone they are UTC. The day may be in column `date`."""
        text = self.text(column)
        if date in self and date != column:
            text = text.mask(text.str.match(r"\d\d?:"), self.text(date) + " " + text)
        given = ~text.str.lower().isin(_MISSING)
        text, ambiguous = dates.as_iso(text)
        self.refuse(
            column, ambiguous, "may have the day or the month first; put the year first", whole=True
        )
        times = pd.to_datetime(text, format="ISO8601", utc=True, errors="coerce")
        unclocked = ~text.str.contains(r":|T\d{6}") & (not whole_days)
        self.refuse(
            column, given & (times.isna() | unclocked), "is not a time like 2017-11-19T15:44:02.5Z"
        )
        times = times.dt.tz_localize(None)
        outside = ~times.dt.year.between(1678, 2261) & given
        self.refuse(column, outside & (not whole_days), "is outside the years 1678 to 2261")
        values = times.mask(outside).to_numpy("datetime64[ns]").astype(np.int64)
        return pd.Series(np.where(given, values, NO_TIME), index=text.index)

    def refuse(self, column: str, wrong: pd.Series, problem: str, *, whole: bool = False) -> None:
        """Stop at the first cell of `column` that is `wrong`, or in a lenient table note them all.

        With `whole`, the fault casts doubt on the other rows too.
        """
        if not wrong.any():
            return
        remedy, text = f"Correct it (rows like it: {int(wrong.sum())}).", self.text(column)
        for line in wrong.index[wrong]:
            error = SeisbatchError(
                f"{self.path}, line {line}: {column} {text[line]!r} {problem}", remedy
            )
            if whole or self.refused is None:
                raise error
            self.refused.setdefault(line, error)

    def good_lines(self, tell: Callable[[str], object]) -> pd.Index:
        """Those that were not refused. There must be one, if any was."""
        refused = dict(sorted((self.refused or {}).items()))
        good = self.cells.index.difference(list(refused))
        if refused and not len(good):
            raise next(iter(refused.values()))
        for error in refused.values():
            tell(f"{error.cause.removeprefix(f'{self.path}, ')}, so that line is passed over")
        return good


def read_user_table(
    path: Path, required: Sequence[str | tuple[str, ...]], *, lenient: bool = False
) -> UserTable:
    """Read delimited text. `required` names columns; a tuple means any one of its names."""
    text = read_text(path)
    if found := find_header(text, required):
        skipped, delimiter = found
        refused: dict[int, SeisbatchError] | None = {} if lenient else None
        cells, headings = _cells(path, text, delimiter, skipped, refused)
        return UserTable(path, cells, delimiter != ",", headings, refused)
    wanted = ", ".join(
        names if isinstance(names, str) else " or ".join(names) for names in required
    )
    raise SeisbatchError(f"{path} has no header with the columns {wanted}", "Add or rename them.")


def find_header(text: str, required: Sequence[str | tuple[str, ...]]) -> tuple[int, str] | None:
    """How many lines stand above the header that has these columns, and its delimiter."""
    choices = [{names} if isinstance(names, str) else set(names) for names in required]
    for skipped, line in enumerate(itertools.islice(io.StringIO(text), _HEADER_SEARCH_LINES)):
        for delimiter in sorted(",;\t|", key=line.count, reverse=True):
            header = {_column_name(cell) for cell in line.split(delimiter)}
            if all(names & header for names in choices):
                return skipped, delimiter
    return None


def _column_name(cell: str) -> str:
    """
    >>> _column_name("#Event ID "), _column_name("Depth/km"), _column_name("Depth (m)")
    ('event_id', 'depth_km', 'depth_m')
    """
    return re.sub(r"\W+", "_", cell.lower()).strip("_")


def _cells(
    path: Path, text: str, delimiter: str, skipped: int, refused: dict[int, SeisbatchError] | None
) -> tuple[pd.DataFrame, dict[str, str]]:
    lines = itertools.islice(io.StringIO(text), skipped, None)
    is_fdsn = delimiter == "|" and text.startswith("#")  # its quotes are plain text
    reader = csv.reader(
        lines,
        delimiter=delimiter,
        skipinitialspace=True,
        strict=True,
        quoting=csv.QUOTE_NONE if is_fdsn else csv.QUOTE_MINIMAL,
    )
    rows: dict[int, list[str]] = {}

    def refuse(problem: str, *, whole: bool = False) -> None:
        error = SeisbatchError(
            f"{path}, line {skipped + reader.line_num}: {problem}",
            "Complete the row, and quote cells that hold the separator.",
        )
        if whole or refused is None:
            raise error
        refused[skipped + reader.line_num] = error

    try:
        written = [cell.strip() for cell in next(reader)]
        # Phases differ by case alone, as pP and PP do, so such columns keep theirs.
        names = [_column_name(cell) for cell in written]
        header = [
            cell if names.count(name) > 1 and name.endswith("_arrival_sample") else name
            for cell, name in zip(written, names, strict=True)
        ]
        while header and not header[-1]:
            header.pop()
        for row in reader:
            cells = [cell.strip() for cell in row]
            if not any(cells):
                continue
            if len(cells) < len(header) or any(cells[len(header) :]):
                refuse(f"{len(cells)} cells under {len(header)} column names")
            else:
                rows[skipped + reader.line_num] = cells[: len(header)]
    except csv.Error as error:
        refuse(f"{one_line(error)}; no more can be read", whole=not rows)
    if twice := sorted({name for name in header if name and header.count(name) > 1}):
        raise SeisbatchError(f"{path} has two columns named {twice[0]}", "Rename or remove one.")
    table = pd.DataFrame(list(rows.values()), index=list(rows), columns=header, dtype=object)
    return table, dict(zip(written, header, strict=False))


_IS_FORMULA, _NEEDS_QUOTES = re.compile(_FORMULA).match, re.compile('[",\r\n]').search


def unguarded(texts: pd.Series) -> pd.Series:
    """Without the quote that `csv_bytes` puts before what a spreadsheet takes for a formula."""
    return texts.str.replace(f"^'({_FORMULA})", r"\1", regex=True)


def csv_bytes(table: pd.DataFrame, *, header: bool = True) -> bytes:
    """CSV with true and false, empty cells for missing values, and no live formulas.

    >>> print(csv_bytes(pd.DataFrame({"a": ["=1"], "b": [True], "c": [np.nan]})).decode())
    a,b,c
    '=1,true,
    <BLANKLINE>
    """
    cells = [_written(column) for _, column in table.items()]
    if len(cells) == 1:  # an empty line would be no row
        cells = [[cell or '""' for cell in cells[0]]]
    names = [[_quoted(str(name)) for name in table.columns]] * header
    text = "".join(
        [f"{','.join(row)}\n" for row in itertools.chain(names, zip(*cells, strict=True))]
    )
    return text.encode("utf-8", "backslashreplace")


def _written(column: pd.Series) -> list[str]:
    """As pandas would write them, but each distinct value only once."""
    if pd.api.types.is_bool_dtype(column):
        return np.where(column, "true", "false").tolist()
    codes, values = pd.factorize(column)
    if not pd.api.types.is_numeric_dtype(column):
        texts = [_quoted(f"'{own}" if _IS_FORMULA(own) else own) for own in values.tolist()]
    elif column.dtype == np.float32:
        texts = values.to_numpy().astype(str).tolist()
    else:
        texts = list(map(str, (values + 0).tolist()))  # which turns -0.0 into 0.0
    return np.array([*texts, ""], object)[codes].tolist()


def _quoted(text: str) -> str:
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES(text) else text
