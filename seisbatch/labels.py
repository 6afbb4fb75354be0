"""A user's table of labels, and matching its rows to records."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path, PurePath

from seisbatch.errors import SeisbatchError
from seisbatch.tables import read_user_table
from seisbatch.times import NO_TIME

_SHOWN = 5


@dataclass(frozen=True)
class Labels:
    """Rows as (line, phase, time in ns), under the record or the file that they name."""

    path: Path
    rows: dict[str, list[tuple[int, str, int]]]

    def of(self, record_id: str, source_files: Sequence[str]) -> dict[str, int]:
        """Times by phase. A row that names the record overrules one that names its file."""
        names = (*source_files, record_id)
        return {phase: time for name in names for _, phase, time in self.rows.get(name, ())}

    def unmatched(self, known: Iterable[str]) -> str:
        """A warning about the rows that name none of the `known` records and files, or ''."""
        missing = self.rows.keys() - set(known)
        lines = sorted((line, name) for name in missing for line, _, _ in self.rows[name])
        shown = ", ".join(f"line {line} ({name})" for line, name in lines[:_SHOWN])
        more = f" and {len(lines) - _SHOWN} more" if len(lines) > _SHOWN else ""
        return f"{self.path}: no record matches {shown}{more}" if lines else ""


def read_labels(path: Path) -> Labels:
    """Columns: `record_id` or `source_file`, `phase`, `time`. A false `accepted` drops a row."""
    table = read_user_table(path, [("record_id", "source_file"), "phase", "time"])
    files = table.text("source_file").map(lambda name: PurePath(name).name)
    names = table.text("record_id").where(table.text("record_id") != "", files)
    table.refuse("phase", table.text("phase") == "", "is empty")
    table.refuse("record_id", names == "", "is empty, and so is source_file")
    times = table.times_ns("time")
    wanted = (times != NO_TIME) & (table.text("accepted").str.lower() != "false")
    rows: dict[str, list[tuple[int, str, int]]] = defaultdict(list)
    for line, name, phase, time_ns in zip(
        names.index[wanted], names[wanted], table.text("phase")[wanted], times[wanted], strict=True
    ):
        clash = [other for other, known, at in rows[name] if known == phase and at != time_ns]
        if clash:
            raise SeisbatchError(
                f"{path}, lines {clash[0]} and {line}: {name} has two times for {phase}",
                "Keep one of them.",
            )
        rows[name].append((line, phase, int(time_ns)))
    return Labels(path, dict(rows))
