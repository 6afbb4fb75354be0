"""A user's table of labels, and matching its rows to records."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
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
_SHOWN = 5


@dataclass(frozen=True)
class Row:
    """A time or a grade that is not given is `NO_TIME` or empty."""

    line: int
    phase: str
    time_ns: int
    grade: str


@dataclass(frozen=True)
class Labels:
    """Rows under the record or the file that they name. `note` says how letters were read."""

    path: Path
    rows: dict[str, list[Row]]
    note: str = ""

    def of(self, record_id: str, source_files: Sequence[str]) -> dict[str, int]:
        """Times by phase. A row that names the record overrules one that names its file."""
        rows = (row for name in (*source_files, record_id) for row in self.rows.get(name, ()))
        return {row.phase: row.time_ns for row in rows if row.time_ns != NO_TIME}

    def grades_of(self, record_id: str, source_files: Sequence[str]) -> dict[str, str]:
        """Grades by phase. One without a phase stands under its file's name, or else under ''."""
        return {
            row.phase or ("" if name == record_id else name): row.grade
            for name in (*source_files, record_id)
            for row in self.rows.get(name, ())
            if row.grade
        }

    def warnings(self, known: Iterable[str]) -> list[str]:
        """What to tell the user, given the `known` records and files."""
        missing = self.rows.keys() - set(known)
        lines = sorted((row.line, name) for name in missing for row in self.rows[name])
        shown = ", ".join(f"line {line} ({name})" for line, name in lines[:_SHOWN])
        more = f" and {len(lines) - _SHOWN} more" if len(lines) > _SHOWN else ""
        unmatched = f"no record matches {shown}{more}" if lines else ""
        return [f"{self.path}: {text}" for text in (self.note, unmatched) if text]


def read_labels(path: Path) -> Labels:
    """Columns: `record_id` or `source_file`; then `phase` and `time`, or `grade`, or all three.

    A false `accepted` drops a row's time, so a job's picks.csv is a label table.
    """
    table = read_user_table(path, [("record_id", "source_file"), ("time", "grade", "label")])
    files = table.text("source_file").map(lambda name: PureWindowsPath(name).name)
    names = table.text("record_id").where(table.text("record_id") != "", files)
    table.refuse("record_id", names == "", "is empty, and so is source_file")
    times = table.times_ns("time").where(table.flags("accepted", default=True), NO_TIME)
    # Case matters in phase names (pP, PP), so only those that cannot be mistaken are mended.
    spelled = {name.lower(): name for name in _PHASES}
    phases = table.text("phase").map(lambda name: spelled.get(name.lower(), name))
    table.refuse("phase", (phases == "") & (times != NO_TIME), "is empty, but a time is given")
    grades, note = _grades(table)
    rows: dict[str, list[Row]] = defaultdict(list)
    for line, name, phase, time_ns, grade in zip(
        names.index, names, phases, times, grades, strict=True
    ):
        if time_ns == NO_TIME and not grade:
            continue
        row = Row(line, phase, int(time_ns), grade)
        if clash := next((other for other in rows[name] if _contradict(row, other)), None):
            raise SeisbatchError(
                f"{path}, lines {clash.line} and {line}: {name} has two labels"
                + f" for {phase}" * bool(phase),
                "Keep one of them.",
            )
        rows[name].append(row)
    return Labels(path, dict(rows), note)


def _contradict(a: Row, b: Row) -> bool:
    times, grades = {a.time_ns, b.time_ns} - {NO_TIME}, {a.grade, b.grade} - {""}
    return a.phase == b.phase and (len(times) > 1 or len(grades) > 1)


def _grades(table: UserTable) -> tuple[pd.Series, str]:
    """C passes among five letters and fails among four, as in Chai and co-workers' labels."""
    column = "grade" if "grade" in table else "label"
    words = table.text(column).str.lower()
    known = "good, fair, poor, accepted, rejected, marginal, present, absent, or A to F"
    table.refuse(column, ~words.isin([*_SPELLINGS, "c"]), f"is none of {known}")
    scale = table.numbers("scale", 4, 5)
    used = set(words)
    five = "e" in used or {"d", "f"} <= used
    note = ""
    if not five and ((words == "c") & scale.isna()).any():
        note = (
            "its letters are read as four grades, so C fails; a column `scale` of 5 makes it pass"
        )
    passes = scale.fillna(5 if five else 4) == 5
    return words.map(_SPELLINGS).where(
        words != "c", passes.map({True: "fair", False: "poor"})
    ), note
