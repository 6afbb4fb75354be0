"""A finished job as the writers see it: its picks, and the records that they belong to."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from seisbatch.archive import read
from seisbatch.core.records import Record
from seisbatch.engine.gathering import csv_files
from seisbatch.engine.scanning.plan import UNIT_RECORDS
from seisbatch.errors import SeisbatchError

#: What a reader of a pick must know beside its time. A job has only some of them.
FLAGS = (
    "declined",
    "overlap",
    "fault",
    "clipped",
    "moho_ambiguous",
    "station_flag",
    "grade",
    "q_value",
)


def flags(pick: dict[str, Any]) -> dict[str, str]:
    """Those that are set, as text.

    >>> flags({"overlap": "pP sP", "declined": "", "clipped": True, "q_value": float("nan")})
    {'overlap': 'pP sP', 'clipped': 'true'}
    """
    values = {name: pick[name] for name in FLAGS if pd.notna(pick.get(name))}
    return {
        name: "true" if value is True else str(value)
        for name, value in values.items()
        if value is not False and value != ""
    }


@dataclass(frozen=True)
class Finished:
    folder: Path
    moved_archive: Path | None = None
    declined: bool = False

    @cached_property
    def summary(self) -> dict[str, Any]:
        return csv_files.read_summary(self.folder)

    @cached_property
    def archive(self) -> Path:
        if not (path := self.moved_archive or self.summary["provenance"]["archive"]):
            raise SeisbatchError(
                f"{self.folder} was gathered from a table, so it has no records to export",
                "Choose --format parquet.",
            )
        if not Path(path).is_dir():
            raise SeisbatchError(
                f"The archive {path} is gone", "Give its new place with --archive."
            )
        return Path(path)

    @cached_property
    def picks(self) -> dict[str, list[dict[str, Any]]]:
        """By record, the likeliest first. Times are in `time_ns`."""
        _ = self.archive
        table = csv_files.read_table(self.folder / "picks.csv", csv_files.method_of(self.summary))
        table = table.sort_values(
            ["accepted", "probability", "quality"], ascending=False, kind="stable"
        )
        table = table[
            table["accepted"] | (self.declined & ~table.duplicated(["record_id", "phase"]))
        ]
        table["time_ns"] = pd.DatetimeIndex(table["time"]).as_unit("ns").asi8
        records = csv_files.read_table(
            self.folder / "records.csv", csv_files.method_of(self.summary)
        ).drop_duplicates("record_id")
        own = records.set_index("record_id").filter(["clipped", "fault"])
        table = table.join(own, on="record_id")
        found: dict[str, list[dict[str, Any]]] = {}
        for pick in table.to_dict("records"):
            found.setdefault(pick["record_id"], []).append(pick)
        return found

    def records(self) -> Iterator[tuple[Record, list[dict[str, Any]]]]:
        """Each record that has picks, with them."""
        missing = set(self.picks)
        for path in read.require_files(self.archive):
            names = [entry.record_id for entry in read.read_index(path).entries]
            for first in range(0, len(names), UNIT_RECORDS):
                rows = slice(first, first + UNIT_RECORDS)
                if missing.intersection(names[rows]):
                    own = read.read_records(path, rows, defer=True)[0]
                    yield from ((r, self.picks[r.id]) for r in own if r.id in missing)
                    missing.difference_update(names[rows])
        if missing:
            raise SeisbatchError(
                f"{self.archive} no longer holds {min(missing)}", "Run the job again, then export."
            )
