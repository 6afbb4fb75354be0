"""Stream judged records and picks into records.csv and picks.csv."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from seisbatch.engine.job import Job
from seisbatch.engine.work import Work
from seisbatch.files import atomic
from seisbatch.methods.protocol import MARK
from seisbatch.tables import csv_bytes
from seisbatch.times import iso

RECORD_COLUMNS = ("record_id", "source_file", "status", "reason")
PICK_COLUMNS = (
    *("record_id", "source_file", "phase", "time", "offset_s", "error_s", "quality"),
    *("probability", "polarity", "accepted", "distance_deg"),
)
#: Decimals written, by the end of a column's name. Probabilities near 1 must keep their order.
_DECIMALS = {"probability": 9, "_s": 3, "_km": 3, "": 4}

Block = tuple[pd.DataFrame, pd.DataFrame]


@dataclass(frozen=True)
class Tables:
    """All records, and the picks that are accepted or the best of their phase."""

    records: pd.DataFrame
    picks: pd.DataFrame
    pick_count: int


def write_tables(job: Job, blocks: Iterable[Block]) -> Tables:
    method = job.method
    record_columns = [*RECORD_COLUMNS, *method.record_columns, "source_files"]
    pick_columns = [*PICK_COLUMNS, *method.pick_columns]
    all_records, kept, count = [], [], 0
    Work(job.out).sweep()
    with atomic(job.out / "records.csv") as record_file, atomic(job.out / "picks.csv") as pick_file:
        record_file.write(csv_bytes(pd.DataFrame(columns=record_columns)))
        pick_file.write(csv_bytes(pd.DataFrame(columns=pick_columns)))
        for records, picks in blocks:
            if len(picks):
                records, picks = method.judge(records, picks)
                table = picks.assign(time=iso(picks["time_ns"]))
                pick_file.write(
                    csv_bytes(rounded(table.reindex(columns=pick_columns)), header=False)
                )
                best = ~picks.duplicated(["record_id", "phase"])
                kept.append(
                    picks[picks["accepted"] | best].drop(columns=["source_file", "time_ns"])
                )
            record_file.write(
                csv_bytes(rounded(records.reindex(columns=record_columns)), header=False)
            )
            all_records.append(records.drop(columns=records.filter(like=MARK).columns))
            count += len(picks)
    return Tables(_stack(all_records, record_columns), _stack(kept, pick_columns), count)


def _stack(frames: Sequence[pd.DataFrame], columns: Sequence[str]) -> pd.DataFrame:
    frame = (
        pd.concat(frames, ignore_index=True)
        if frames
        else pd.DataFrame({"accepted": np.zeros(0, bool)})
    )
    return frame.reindex(columns=list(dict.fromkeys([*columns, *frame.columns])))


def rounded(table: pd.DataFrame) -> pd.DataFrame:
    decimals = {
        name: next(d for end, d in _DECIMALS.items() if name.endswith(end)) for name in table
    }
    return table.round(decimals)
