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

#: These columns say what a reader of a pick must know besides its time. A job has only some.
FLAGS = (
    "declined",
    "overlap",
    "fault",
    "clipped",
    "moho_ambiguous",
    "station_flag",
    "grade",
    "q_value",
    "reviewed",
)


def flags(pick: dict[str, Any]) -> dict[str, str]:
    """Return those of a pick's `FLAGS` that are set, as text.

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
class FinishedJob:
    """The results of a finished job.

    Attributes:
        folder: The job's output folder.
        moved_archive: Where its archive is now, if that has moved since the job ran.
        declined: Whether a record's best declined candidate is exported for each phase that has no
            accepted pick.
    """

    folder: Path
    moved_archive: Path | None = None
    declined: bool = False

    @cached_property
    def summary(self) -> dict[str, Any]:
        """Return the contents of the job's summary file."""
        return csv_files.read_summary(self.folder)

    @cached_property
    def archive(self) -> Path:
        """Return the folder of the job's archive, or raise `SeisbatchError` if there is none."""
        path = self.moved_archive or self.summary["provenance"]["archive"]
        if not path:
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
        """Return the picks to export by record, with accepted and then likelier ones first.

        Each is a row of picks.csv, with its time in `time_ns`, and with its record's `clipped` and
        `fault` if the job has those columns.
        """
        _ = self.archive  # this raises if the job has no records to export
        method = csv_files.method_of(self.summary)
        table = csv_files.read_table(self.folder / "picks.csv", method)
        table = table.sort_values(
            ["accepted", "probability", "quality"], ascending=False, kind="stable"
        )
        best_of_phase = ~table.duplicated(["record_id", "phase"])
        table = table[table["accepted"] | (self.declined & best_of_phase)]
        table["time_ns"] = pd.DatetimeIndex(table["time"]).as_unit("ns").asi8
        records = csv_files.read_table(self.folder / "records.csv", method)
        records = records.drop_duplicates("record_id").set_index("record_id")
        table = table.join(records.filter(["clipped", "fault"]), on="record_id")
        by_record: dict[str, list[dict[str, Any]]] = {}
        for pick in table.to_dict("records"):
            by_record.setdefault(pick["record_id"], []).append(pick)
        return by_record

    def records(self) -> Iterator[tuple[Record, list[dict[str, Any]]]]:
        """Yield each record that has picks to export, together with those picks."""
        missing = set(self.picks)
        for path in read.require_files(self.archive):
            record_ids = [entry.record_id for entry in read.read_index(path).entries]
            for first in range(0, len(record_ids), UNIT_RECORDS):
                rows = slice(first, first + UNIT_RECORDS)
                if missing.intersection(record_ids[rows]):
                    for record in read.read_records(path, rows, defer=True)[0]:
                        if record.id in missing:
                            yield record, self.picks[record.id]
                    missing.difference_update(record_ids[rows])
        if missing:
            raise SeisbatchError(
                f"{self.archive} no longer holds {min(missing)}", "Run the job again, then export."
            )
