"""Read a user's table of labels, and match its rows to records."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path, PureWindowsPath

import pandas as pd

from seisbatch.core.times import NO_TIME
from seisbatch.errors import SeisbatchError
from seisbatch.text.tables import UserTable, read_user_table

#: Every way of grading is read as one of these, worst first.
GRADES = ("poor", "fair", "good")

_SPELLINGS = {
    **dict.fromkeys(("good", "accepted", "present", "a"), "good"),
    **dict.fromkeys(("fair", "b"), "fair"),
    **dict.fromkeys(("poor", "rejected", "absent", "d", "e", "f"), "poor"),
    **dict.fromkeys(("marginal", ""), ""),
}
_PHASES = ("P", "SS", "S410S", "S660S", "PcP", "PKiKP", "PmP", "Rayleigh", "Love")
_MAX_LINES_SHOWN = 5


@dataclass(frozen=True)
class Row:
    """One line of a label table. A missing time is `NO_TIME`, and a missing grade is empty."""

    line: int
    phase: str
    time_ns: int
    grade: str


@dataclass(frozen=True)
class Labels:
    """The contents of a label table.

    Attributes:
        path: The table's file.
        rows: Its rows, under the record or the source file that they name.
        note: A warning about how its letter grades were read, or empty text.
    """

    path: Path
    rows: dict[str, list[Row]]
    note: str = ""

    def of(self, record_id: str, source_files: Sequence[str]) -> dict[str, int]:
        """Return a record's labelled times by phase, in nanoseconds since 1970.

        A row that names the record overrules one that names one of its files.
        """
        rows = (row for name in (*source_files, record_id) for row in self.rows.get(name, ()))
        return {row.phase: row.time_ns for row in rows if row.time_ns != NO_TIME}

    def grades_of(self, record_id: str, source_files: Sequence[str]) -> dict[str, str]:
        """Return a record's grades by phase.

        A grade without a phase is listed under the name of its file, or under '' if its row names
        the record.
        """
        return {
            row.phase or ("" if name == record_id else name): row.grade
            for name in (*source_files, record_id)
            for row in self.rows.get(name, ())
            if row.grade
        }

    def warnings(self, known: Iterable[str]) -> list[str]:
        """Return the `note`, and a warning about rows that name no `known` record or file."""
        missing = self.rows.keys() - set(known)
        lines = sorted((row.line, name) for name in missing for row in self.rows[name])
        shown = ", ".join(f"line {line} ({name})" for line, name in lines[:_MAX_LINES_SHOWN])
        more = f" and {len(lines) - _MAX_LINES_SHOWN} more" if len(lines) > _MAX_LINES_SHOWN else ""
        unmatched = f"no record matches {shown}{more}" if lines else ""
        return [f"{self.path}: {text}" for text in (self.note, unmatched) if text]


def read_labels(path: Path) -> Labels:
    """Read a label table.

    It has the column `record_id` or `source_file`. Beside that it has `phase` and `time`, or
    `grade`, or all three. A false `accepted` drops a row's time, so a job's picks.csv is a label
    table too. A review's verdicts on beams and stacks are passed over.
    """
    table = read_user_table(path, [("record_id", "source_file"), ("time", "grade", "label")])
    names_record = (table.text("record_id") != "") | (table.text("source_file") != "")
    table = replace(table, cells=table.cells[names_record | (table.text("group_id") == "")])
    files = table.text("source_file").map(lambda name: PureWindowsPath(name).name)
    names = table.text("record_id").where(table.text("record_id") != "", files)
    table.refuse("record_id", names == "", "is empty, and so is source_file")
    times = table.times_ns("time").where(table.flags("accepted", default=True), NO_TIME)
    # Case matters in phase names (pP, PP), so only unmistakable ones are corrected.
    proper_case = {name.lower(): name for name in _PHASES}
    phases = table.text("phase").map(lambda name: proper_case.get(name.lower(), name))
    table.refuse("phase", (phases == "") & (times != NO_TIME), "is empty, but a time is given")
    grades, note = read_grades(table)
    rows: dict[str, list[Row]] = defaultdict(list)
    for line, name, phase, time_ns, grade in zip(
        names.index, names, phases, times, grades, strict=True
    ):
        if time_ns == NO_TIME and not grade:
            continue
        row = Row(line, phase, int(time_ns), grade)
        for earlier in rows[name]:
            if _contradict(row, earlier):
                for_phase = f" for {phase}" if phase else ""
                raise SeisbatchError(
                    f"{path}, lines {earlier.line} and {line}: {name} has two labels{for_phase}",
                    "Keep one of them.",
                )
        rows[name].append(row)
    return Labels(path, dict(rows), note)


def _contradict(row: Row, other: Row) -> bool:
    """Return whether two rows give the same phase different times or different grades."""
    times = {row.time_ns, other.time_ns} - {NO_TIME}
    grades = {row.grade, other.grade} - {""}
    return row.phase == other.phase and (len(times) > 1 or len(grades) > 1)


def read_grades(table: UserTable) -> tuple[pd.Series, str]:
    """Return each row's grade, which is in `GRADES` or empty, and the text of `Labels.note`.

    The letter C passes on a scale of five letters and fails on one of four, as in the labels of
    Chai and co-workers.
    """
    column = "grade" if "grade" in table else "label"
    words = table.text(column).str.lower()
    known = "good, fair, poor, accepted, rejected, marginal, present, absent, or A to F"
    table.refuse(column, ~words.isin([*_SPELLINGS, "c"]), f"is none of {known}")
    scale = table.numbers("scale", 4, 5)
    words_used = set(words)
    has_five_letters = "e" in words_used or {"d", "f"} <= words_used
    note = ""
    if not has_five_letters and ((words == "c") & scale.isna()).any():
        note = (
            "its letters are read as four grades, so C fails; a column `scale` of 5 makes it pass"
        )
    c_passes = scale.fillna(5 if has_five_letters else 4) == 5
    grade_of_c = c_passes.map({True: "fair", False: "poor"})
    return words.map(_SPELLINGS).where(words != "c", grade_of_c), note
