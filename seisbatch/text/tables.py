"""Read tables as users save them, and write CSV that is safe to open in a spreadsheet."""

import csv
import io
import itertools
import re
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from seisbatch.core.times import NO_TIME
from seisbatch.errors import SeisbatchError, one_line
from seisbatch.storage.files import read_text
from seisbatch.text import dates

_MISSING = ["", "nan", "na", "n/a", "null", "none"]
#: A spreadsheet takes a cell that begins with one of these characters for a formula.
_FORMULA = r"[=+\-@\t\r]"
_HEADER_SEARCH_LINES = 20


@dataclass(frozen=True)
class UserTable:
    """A table whose cells stay text until they are asked for, so that network `NA` is not a NaN.

    Attributes:
        path: The table's file.
        cells: The cells as text. They are indexed by line number, for use in messages.
        decimal_comma: Whether any comma in a number is a decimal one, since commas do not separate
            the cells.
        headings: Each column's name in `cells`, by its heading as the file writes it.
        refused: In a lenient table, the fault of each refused line, by line number. It is None in a
            strict table, which raises the first fault instead.
    """

    path: Path
    cells: pd.DataFrame
    decimal_comma: bool
    headings: dict[str, str]
    refused: dict[int, SeisbatchError] | None = None

    def __contains__(self, column: str) -> bool:
        return column in self.cells

    def first_of(self, columns: Sequence[str]) -> str:
        """Return the first of these columns that the table has, or else the first of them all."""
        return next((column for column in columns if column in self), columns[0])

    def text(self, column: str) -> pd.Series:
        """Return a column as text. If the table lacks the column, every cell is empty."""
        if column not in self:
            return pd.Series("", index=self.cells.index, dtype=object)
        return without_formula_guard(self.cells[column])

    def numbers(self, column: str, low: float = -np.inf, high: float = np.inf) -> pd.Series:
        """Return a column as floats, with NaN for missing values.

        Cells that are not finite numbers, or lie outside `low` to `high`, are refused.
        """
        text = self.text(column).str.replace("−", "-")
        # In a comma-separated file a quoted 1,000 could be a thousand, and so stays an error.
        with_decimal_comma = (
            r"^(-?\d*),(\d+(?:[eE].*)?)$" if self.decimal_comma else r"^(-?\d+),(\d\d?|\d{4,})$"
        )
        text = text.str.replace(with_decimal_comma, r"\1.\2", regex=True)
        values = pd.to_numeric(text, errors="coerce").astype(float)
        given = ~text.str.lower().isin(_MISSING)
        self.refuse(column, given & ~np.isfinite(values), "is not a number")
        self.refuse(column, (values < low) | (values > high), f"is outside {low:g} to {high:g}")
        return values

    def flags(self, column: str, *, default: bool) -> pd.Series:
        """Return a column as booleans, with `default` for empty cells. Refuse unknown words."""
        words = self.text(column).str.lower()
        yes = words.isin(["true", "yes", "1"])
        no = words.isin(["false", "no", "0"])
        self.refuse(column, ~(yes | no | (words == "")), "is neither true nor false")
        return yes | (~no & default)

    def times_ns(self, column: str, *, date: str = "", whole_days: bool = False) -> pd.Series:
        """Return a column of times as nanoseconds since 1970, with `NO_TIME` for missing ones.

        Most ways of writing a time are understood. A time without a zone is in UTC.

        Args:
            column: The column of the times.
            date: A column that gives the day for cells that hold only a time of day.
            whole_days: Accept a date without a time of day. A year outside 1678 to 2261 then gives
                `NO_TIME` instead of being refused.
        """
        text = self.text(column)
        if date in self and date != column:
            text = text.mask(text.str.match(r"\d\d?:"), self.text(date) + " " + text)
        given = ~text.str.lower().isin(_MISSING)
        text, ambiguous = dates.as_iso(text)
        self.refuse(
            column, ambiguous, "may have the day or the month first; put the year first", whole=True
        )
        times = pd.to_datetime(text, format="ISO8601", utc=True, errors="coerce")
        unreadable = times.isna()
        if not whole_days:
            unreadable = unreadable | ~text.str.contains(r":|T\d{6}")
        self.refuse(column, given & unreadable, "is not a time like 2017-11-19T15:44:02.5Z")
        times = times.dt.tz_localize(None)
        outside = ~times.dt.year.between(1678, 2261) & given
        if not whole_days:
            self.refuse(column, outside, "is outside the years 1678 to 2261")
        values = times.mask(outside).to_numpy("datetime64[ns]").astype(np.int64)
        return pd.Series(np.where(given, values, NO_TIME), index=text.index)

    def refuse(self, column: str, wrong: pd.Series, problem: str, *, whole: bool = False) -> None:
        """Raise an error for the first wrong cell of a column, or in a lenient table record all.

        Args:
            column: The column that was checked.
            wrong: A mask of its wrong cells.
            problem: A phrase to follow the cell's text in the message, such as "is not a number".
            whole: The fault casts doubt on the other rows too, so even a lenient table raises it.
        """
        if not wrong.any():
            return
        remedy = f"Correct it (rows like it: {int(wrong.sum())})."
        text = self.text(column)
        for line in wrong.index[wrong]:
            error = SeisbatchError(
                f"{self.path}, line {line}: {column} {text[line]!r} {problem}", remedy
            )
            if whole or self.refused is None:
                raise error
            self.refused.setdefault(line, error)

    def good_lines(self, tell: Callable[[str], object]) -> pd.Index:
        """Return the numbers of the lines that were not refused, and `tell` the user of the rest.

        If every line was refused, the first fault is raised instead.
        """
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
    """Read a table whose cells are separated by commas, semicolons, tabs, bars or spaces.

    Args:
        path: The file. A few lines of any other text may stand above its header.
        required: The columns that it must have. A tuple means any one of its names.
        lenient: Record faulty lines in `UserTable.refused`, instead of raising the first fault.
    """
    text = read_text(path)
    if header := find_header(text, required):
        skipped, delimiter = header
        refused: dict[int, SeisbatchError] | None = {} if lenient else None
        cells, headings = _read_cells(path, text, delimiter, skipped, refused)
        return UserTable(path, cells, delimiter != ",", headings, refused)
    wanted = ", ".join(
        names if isinstance(names, str) else " or ".join(names) for names in required
    )
    raise SeisbatchError(f"{path} has no header with the columns {wanted}", "Add or rename them.")


def find_header(text: str, required: Sequence[str | tuple[str, ...]]) -> tuple[int, str] | None:
    """Find the header that has the `required` columns, among the first lines of a text.

    Returns:
        The number of lines above the header, and its delimiter. It is None if there is no such
        header.
    """
    choices = [{names} if isinstance(names, str) else set(names) for names in required]
    lines = list(itertools.islice(io.StringIO(text), _HEADER_SEARCH_LINES + 1))

    def is_header(cells: Sequence[str]) -> bool:
        header = set(map(_column_name, cells))
        return all(names & header for names in choices)

    for skipped, line in enumerate(lines[:_HEADER_SEARCH_LINES]):
        for delimiter in sorted(",;\t|", key=line.count, reverse=True):
            if is_header(line.split(delimiter)):
                return skipped, delimiter
    # A sentence may hold the same words, so the next line must have as many cells.
    for skipped, (line, row) in enumerate(itertools.pairwise(lines)):
        headings = line.lstrip("# ").split()
        fits = len(headings) == len(_spaced_cells(row, len(headings)))
        if is_header(headings) and fits and not set(",;|") & set(line):
            return skipped, " "
    return None


def _spaced_cells(line: str, count: int) -> list[str]:
    """Split a line at its spaces. If that gives over `count` cells, a date keeps its time of day.

    >>> _spaced_cells("2024-01-04  10:00:00 1.5", 2), _spaced_cells("2024-01-04 10:00:00 1.5", 3)
    (['"2024-01-04 10:00:00"', '1.5'], ['2024-01-04', '10:00:00', '1.5'])
    """
    cells = line.split()
    if len(cells) <= count or '"' in line:
        return cells
    cells = re.findall(r"[\d./-]{8,10} \d\d?:\S+|\S+", " ".join(cells))
    return [f'"{cell}"' if " " in cell else cell for cell in cells]


def _column_name(cell: str) -> str:
    """Return a heading in lower case, with underscores between its words.

    >>> _column_name("#Event ID "), _column_name("Depth/km"), _column_name("Depth (m)")
    ('event_id', 'depth_km', 'depth_m')
    """
    return re.sub(r"\W+", "_", cell.lower()).strip("_")


def _read_cells(
    path: Path, text: str, delimiter: str, skipped: int, refused: dict[int, SeisbatchError] | None
) -> tuple[pd.DataFrame, dict[str, str]]:
    """Return the `cells` and `headings` of a `UserTable` whose header follows `skipped` lines.

    Faulty lines are added to `refused`, or raise an error if that is None.
    """
    lines: Iterator[str] = itertools.islice(io.StringIO(text), skipped, None)
    if delimiter == " ":
        heading_line = next(lines).lstrip("# ")
        count = len(heading_line.split())
        spaced = itertools.chain([heading_line], lines)
        lines = (" ".join(_spaced_cells(line, count)) for line in spaced)
    is_fdsn = delimiter == "|" and text.startswith("#")  # its quotes are plain text
    records = _records(lines, skipped, delimiter, csv.QUOTE_NONE if is_fdsn else csv.QUOTE_MINIMAL)
    rows: dict[int, list[str]] = {}

    def fault(line: int, problem: object) -> SeisbatchError:
        return SeisbatchError(
            f"{path}, line {line}: {problem}",
            "Complete the row, and quote cells that hold the separator.",
        )

    line, headings = next(records)
    if isinstance(headings, str):
        raise fault(line, headings)
    # Phases differ by case alone, as pP and PP do, so such columns keep theirs.
    names = [_column_name(cell) for cell in headings]
    header = [
        cell if names.count(name) > 1 and name.endswith("_arrival_sample") else name
        for cell, name in zip(headings, names, strict=True)
    ]
    while header and not header[-1]:
        header.pop()
    for line, cells in records:
        if isinstance(cells, str):
            error = fault(line, cells)
        elif not any(cells):
            continue
        elif len(cells) < len(header) or any(cells[len(header) :]):
            error = fault(line, f"{len(cells)} cells under {len(header)} column names")
        else:
            rows[line] = cells[: len(header)]
            continue
        if refused is None:
            raise error
        refused[line] = error
    if duplicates := sorted({name for name in header if name and header.count(name) > 1}):
        raise SeisbatchError(
            f"{path} has two columns named {duplicates[0]}", "Rename or remove one."
        )
    table = pd.DataFrame(list(rows.values()), index=list(rows), columns=header, dtype=object)
    return table, dict(zip(headings, header, strict=False))


def _records(
    lines: Iterator[str], skipped: int, delimiter: str, quoting: Any
) -> Iterator[tuple[int, list[str] | str]]:
    """Yield the number of each row's first line, with its cells or with why it cannot be read.

    A quote that is never closed swallows the lines after it, so those are read again.
    """
    lines_to_reread: deque[str] = deque()
    row_lines: list[str] = []

    def next_line() -> str | None:
        line = lines_to_reread.popleft() if lines_to_reread else next(lines, None)
        if line is not None:
            row_lines.append(line)
        return line

    number = skipped + 1
    while True:
        source: Any = iter(next_line, None)
        try:
            for row in csv.reader(
                source, delimiter=delimiter, skipinitialspace=True, strict=True, quoting=quoting
            ):
                yield number, [cell.strip() for cell in row]
                number += len(row_lines)
                row_lines.clear()
            return
        except csv.Error as error:
            yield number, f"{one_line(error)}; a quote may be out of place"
            number += 1
            lines_to_reread.extendleft(reversed(row_lines[1:]))
            row_lines.clear()


_IS_FORMULA = re.compile(_FORMULA).match
_NEEDS_QUOTES = re.compile('[",\r\n]').search


def without_formula_guard(texts: pd.Series) -> pd.Series:
    """Return the texts without the apostrophe that `csv_bytes` puts before seeming formulas."""
    return texts.str.replace(f"^'({_FORMULA})", r"\1", regex=True)


def csv_bytes(table: pd.DataFrame, *, header: bool = True) -> bytes:
    """Return a table as CSV in UTF-8, with `true` and `false`, and empty cells for missing values.

    Text that a spreadsheet would run as a formula gets an apostrophe in front.

    >>> print(csv_bytes(pd.DataFrame({"a": ["=1"], "b": [True], "c": [np.nan]})).decode())
    a,b,c
    '=1,true,
    <BLANKLINE>
    """
    cells = [_format_column(column) for _, column in table.items()]
    if len(cells) == 1:  # an empty line would be no row
        cells = [[cell or '""' for cell in cells[0]]]
    header_rows = [[_quoted(str(name)) for name in table.columns]] if header else []
    rows = itertools.chain(header_rows, zip(*cells, strict=True))
    text = "".join([f"{','.join(row)}\n" for row in rows])
    return text.encode("utf-8", "backslashreplace")


def _format_column(column: pd.Series) -> list[str]:
    """Return a column's CSV cells as pandas would write them, formatting each value only once."""
    if pd.api.types.is_bool_dtype(column):
        return np.where(column, "true", "false").tolist()
    codes, values = pd.factorize(column)
    if not pd.api.types.is_numeric_dtype(column):
        texts = [_quoted(f"'{text}" if _IS_FORMULA(text) else text) for text in values.tolist()]
    elif column.dtype == np.float32:
        texts = values.to_numpy().astype(str).tolist()
    else:
        texts = list(map(str, (values + 0).tolist()))  # adding 0 turns -0.0 into 0.0
    return np.array([*texts, ""], object)[codes].tolist()


def _quoted(text: str) -> str:
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES(text) else text
