"""Stream judged records and picks into records.csv and picks.csv."""

import json
import shutil
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from tempfile import SpooledTemporaryFile
from typing import IO, Any, BinaryIO

import numpy as np
import pandas as pd

from seisbatch import methods
from seisbatch.core.qvalues import Contest
from seisbatch.core.times import iso
from seisbatch.engine.gathering import publish
from seisbatch.engine.gathering.blocks import Block
from seisbatch.engine.gathering.decoys import calibrated, hold_contests, remembering, searches_of
from seisbatch.engine.job import Job
from seisbatch.engine.parallel.ranks import World
from seisbatch.engine.workspace.work import Work
from seisbatch.errors import SeisbatchError
from seisbatch.methods.protocol import MARK, Tabled
from seisbatch.storage.files import atomic
from seisbatch.storage.retries import patient
from seisbatch.text.tables import csv_bytes, unguarded

RECORD_COLUMNS = ("record_id", "source_file", "status", "reason")
PICK_COLUMNS = (
    *("record_id", "source_file", "phase", "time", "offset_s", "error_s", "quality"),
    *("probability", "polarity", "accepted", "distance_deg"),
)
#: These follow the method's own columns.
VERDICT_COLUMNS = ("q_value", "declined")
#: Decimals written, by the end of a column's name. Probabilities near 1 must keep their order.
_DECIMALS = {"probability": 9, "q_value": 6, "_s": 3, "_km": 3, "": 4}
#: These columns are not needed once the picks are judged.
_DROPPED_AFTER_JUDGING = ["time_ns", "veto", "score_q_value", "above_decoys", "decoy_count"]
#: A larger table waits in the temporary folder until it is whole.
_IN_MEMORY = 50_000_000
_TEXT = (*RECORD_COLUMNS, "source_files", "phase", "declined", "event_id")

#: Gives a block by its number, with its decoys if `decoys` is true.
Blocks = Callable[..., Block]


@dataclass(frozen=True)
class Tables:
    """All records, and the picks that are accepted or the best of their phase."""

    records: pd.DataFrame
    picks: pd.DataFrame
    pick_count: int
    contests: dict[str, Contest]


def write_tables(
    job: Job, blocks: Blocks, count: int, world: World, keys: Sequence[str] = ()
) -> Tables:
    """All ranks call it together, and judge the blocks in turn. Only the first gets the tables.

    With a key for each block, what it says of the decoys is kept for the next gather.
    """
    world.first(Work(job.out).sweep)
    with (
        SpooledTemporaryFile(_IN_MEMORY) as record_file,
        SpooledTemporaryFile(_IN_MEMORY) as pick_file,
    ):
        files = {"records.csv": record_file, "picks.csv": pick_file}
        tables = stream_tables(job, blocks, count, record_file, pick_file, world, keys)
        world.first(lambda: [_copy(own, job.out / name) for name, own in files.items()])
    return tables


@patient
def _copy(source: IO[bytes], path: Path) -> None:
    source.seek(0)
    with atomic(path) as stream:
        shutil.copyfileobj(source, stream)


def stream_tables(
    job: Job,
    blocks: Blocks,
    count: int,
    record_file: IO[bytes],
    pick_file: IO[bytes],
    world: World,
    keys: Sequence[str] = (),
) -> Tables:
    """A q-value depends on all other picks, so the blocks are read twice."""
    method, screened, contests = job.method, job.screened, {}
    if screened:
        with remembering(Work(job.out).folder / "searches", keys, world) as recall:
            search = partial(recall, lambda n: searches_of(screened, blocks(n, decoys=True)))
            contests = hold_contests(world.rounds(range(count), search))
    calibrations = world.first(lambda: {k: contest.calibration for k, contest in contests.items()})
    own = (method.record_columns, method.pick_columns) if isinstance(method, Tabled) else ((), ())
    record_columns = [*RECORD_COLUMNS, *own[0], "source_files"]
    pick_columns = [*PICK_COLUMNS, *own[1], *VERDICT_COLUMNS]

    def judge(number: int) -> tuple[bytes, bytes, pd.DataFrame, pd.DataFrame, int]:
        (records, picks), text = blocks(number), b""
        if total := len(picks):
            if screened:
                picks = picks.assign(**calibrated(calibrations, screened.screen(records, picks)))
            records, picks = method.judge(records, picks)
            table, total = (
                picks.assign(time=iso(picks["time_ns"])).reindex(columns=pick_columns),
                len(picks),
            )
            text, best = (
                csv_bytes(rounded(table), header=False),
                ~picks.duplicated(["record_id", "phase"]),
            )
            picks = picks[picks["accepted"] | best].drop(
                columns=_DROPPED_AFTER_JUDGING, errors="ignore"
            )
        listed = csv_bytes(rounded(records.reindex(columns=record_columns)), header=False)
        return listed, text, records.drop(columns=records.filter(like=MARK).columns), picks, total

    all_records, kept, pick_count = [], [], 0
    record_file.write(csv_bytes(pd.DataFrame(columns=record_columns)))
    pick_file.write(csv_bytes(pd.DataFrame(columns=pick_columns)))
    for listed, text, records, picks, total in world.rounds(range(count), judge):
        record_file.write(listed)
        pick_file.write(text)
        all_records.append(records)
        kept += [picks] * bool(total)
        pick_count += total
    return Tables(
        _stack(all_records, record_columns), _stack(kept, pick_columns), pick_count, contests
    )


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
    names = methods.names()
    text = {*_TEXT, *(own for name in names for own in methods.settings_class(name).text_columns)}
    table = pd.read_csv(
        source, dtype=dict.fromkeys(text, str), keep_default_na=False, na_values=[""]
    )
    for name in table.columns.intersection(list(text)):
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
