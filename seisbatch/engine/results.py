"""Stream judged records and picks into records.csv and picks.csv."""

import json
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pandas as pd

from seisbatch.contest import Contest
from seisbatch.engine import publish
from seisbatch.engine.decoys import hold_contests, q_values
from seisbatch.engine.job import Job
from seisbatch.engine.parts import Block
from seisbatch.engine.work import Work
from seisbatch.errors import SeisbatchError
from seisbatch.files import atomic
from seisbatch.methods.protocol import MARK
from seisbatch.tables import csv_bytes, unguarded
from seisbatch.times import iso

RECORD_COLUMNS = ("record_id", "source_file", "status", "reason")
PICK_COLUMNS = (
    *("record_id", "source_file", "phase", "time", "offset_s", "error_s", "quality"),
    *("probability", "polarity", "accepted", "distance_deg"),
)
#: These follow the method's own columns.
VERDICT_COLUMNS = ("q_value", "declined")
#: Decimals written, by the end of a column's name. Probabilities near 1 must keep their order.
_DECIMALS = {"probability": 9, "q_value": 6, "_s": 3, "_km": 3, "": 4}
_TEXT = (
    *("record_id", "source_file", "source_files", "status", "reason", "phase", "grade", "steps"),
    *("overlap", "left_out", "p_from", "component", "station", "event_id", "stack", "period"),
    *("declined", "fault", "beam_id", "group", "timed_by", "note", "station_flag"),
)

#: Gives all blocks afresh at each call, with their decoys if `decoys` is true.
Blocks = Callable[..., Iterable[Block]]


@dataclass(frozen=True)
class Tables:
    """All records, and the picks that are accepted or the best of their phase."""

    records: pd.DataFrame
    picks: pd.DataFrame
    pick_count: int
    contests: dict[str, Contest]


def write_tables(job: Job, blocks: Blocks) -> Tables:
    Work(job.out).sweep()
    with atomic(job.out / "records.csv") as record_file, atomic(job.out / "picks.csv") as pick_file:
        return stream_tables(job, blocks, record_file, pick_file)


def stream_tables(job: Job, blocks: Blocks, record_file: BinaryIO, pick_file: BinaryIO) -> Tables:
    """A q-value depends on all other picks, so the blocks are read twice."""
    method, screened = job.method, job.screened
    contests = hold_contests(screened, blocks(decoys=True)) if screened else {}
    record_columns = [*RECORD_COLUMNS, *method.record_columns, "source_files"]
    pick_columns = [*PICK_COLUMNS, *method.pick_columns, *VERDICT_COLUMNS]
    all_records, kept, count = [], [], 0
    record_file.write(csv_bytes(pd.DataFrame(columns=record_columns)))
    pick_file.write(csv_bytes(pd.DataFrame(columns=pick_columns)))
    for records, picks in blocks():
        if len(picks):
            if screened:
                picks = picks.assign(q_value=q_values(contests, screened.screen(records, picks)))
            records, picks = method.judge(records, picks)
            table = picks.assign(time=iso(picks["time_ns"])).reindex(columns=pick_columns)
            pick_file.write(csv_bytes(rounded(table), header=False))
            best = ~picks.duplicated(["record_id", "phase"])
            kept.append(
                picks[picks["accepted"] | best].drop(columns=["time_ns", "veto"], errors="ignore")
            )
        record_file.write(csv_bytes(rounded(records.reindex(columns=record_columns)), header=False))
        all_records.append(records.drop(columns=records.filter(like=MARK).columns))
        count += len(picks)
    return Tables(_stack(all_records, record_columns), _stack(kept, pick_columns), count, contests)


def read_summary(out: Path) -> dict[str, Any]:
    try:
        summary = json.loads((out / "summary.json").read_bytes())
    except (OSError, ValueError) as error:
        raise SeisbatchError(
            f"{out} holds no finished job", "Give the --out of `seisbatch run` or `gather`."
        ) from error
    if summary["format_version"] > publish.FORMAT_VERSION:
        raise SeisbatchError(f"{out} was written by a later release", "Upgrade seisbatch.")
    return summary


def read_table(source: Path | BinaryIO) -> pd.DataFrame:
    """One of our own CSV files. Names stay text, even `NA` or `00`, and times become datetimes."""
    table = pd.read_csv(
        source, dtype=dict.fromkeys(_TEXT, str), keep_default_na=False, na_values=[""]
    )
    for name in table.columns.intersection(_TEXT):
        table[name] = unguarded(table[name].fillna(""))
    for name in table.columns.intersection(["time", "peak_time"]):
        table[name] = pd.to_datetime(table[name], format="ISO8601", utc=True)
    return table.astype({"accepted": bool}) if "accepted" in table and not len(table) else table


def _stack(frames: Sequence[pd.DataFrame], columns: Sequence[str]) -> pd.DataFrame:
    frame = (
        pd.concat(frames, ignore_index=True)
        if frames
        else pd.DataFrame(
            {
                "accepted": np.zeros(0, bool),
                **dict.fromkeys(("record_id", "phase"), np.zeros(0, object)),
            }
        )
    )
    return frame.reindex(columns=list(dict.fromkeys([*columns, *frame.columns])))


def rounded(table: pd.DataFrame) -> pd.DataFrame:
    decimals = {
        name: next(d for end, d in _DECIMALS.items() if name.endswith(end)) for name in table
    }
    return table.round(decimals)
