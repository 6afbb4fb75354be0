"""Stream judged records and picks into records.csv and picks.csv."""

import json
import logging
import shutil
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from tempfile import SpooledTemporaryFile
from typing import IO, Any, BinaryIO

import numpy as np
import pandas as pd

from seisbatch import methods
from seisbatch.core.qvalues import TargetDecoy
from seisbatch.core.times import iso
from seisbatch.engine.gathering import publish
from seisbatch.engine.gathering.blocks import Block
from seisbatch.engine.gathering.decoys import (
    Searches,
    cached_searches,
    calibrated,
    join_searches,
    searches_of,
)
from seisbatch.engine.job import Job
from seisbatch.engine.parallel.ranks import World
from seisbatch.engine.workspace.work import Workspace
from seisbatch.errors import SeisbatchError
from seisbatch.methods.protocol import MARK
from seisbatch.storage.files import atomic
from seisbatch.storage.retries import retry_io
from seisbatch.text.tables import csv_bytes, unguarded

_log = logging.getLogger(__name__)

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
class JudgedTables:
    """All records, and the picks that are accepted or the best of their phase."""

    records: pd.DataFrame
    picks: pd.DataFrame
    pick_count: int
    target_decoy: dict[str, TargetDecoy]


def write_tables(
    job: Job, blocks: Blocks, count: int, world: World, keys: Sequence[str] = ()
) -> JudgedTables:
    """All ranks call it together, and judge the blocks in turn. Only the first gets the tables.

    With a key for each block, what it says of the decoys is kept for the next gather.
    """
    world.on_root(Workspace(job.out).sweep)
    with (
        SpooledTemporaryFile(_IN_MEMORY) as record_file,
        SpooledTemporaryFile(_IN_MEMORY) as pick_file,
    ):
        files = {"records.csv": record_file, "picks.csv": pick_file}
        tables = stream_tables(job, blocks, count, record_file, pick_file, world, keys)
        world.on_root(lambda: [_copy(own, job.out / name) for name, own in files.items()])
    return tables


@retry_io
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
) -> JudgedTables:
    """A q-value depends on all other picks, so the blocks are read twice."""
    method, by_phase = job.method, {}
    has_decoys = method.defines("decoys")

    def search(number: int) -> Searches:
        return searches_of(method, blocks(number, decoys=True))

    if has_decoys and keys:
        folder = Workspace(job.out).folder / "searches"
        by_phase = join_searches(cached_searches(folder, keys, search, world))
    elif has_decoys:
        by_phase = join_searches(world.map_to_root(range(count), search))
    calibrations = world.on_root(lambda: {phase: by_phase[phase].calibration for phase in by_phase})
    record_columns = [*RECORD_COLUMNS, *method.record_columns, "source_files"]
    pick_columns = [*PICK_COLUMNS, *method.pick_columns, *VERDICT_COLUMNS]

    def judge(number: int) -> tuple[bytes, bytes, pd.DataFrame, pd.DataFrame, int]:
        (records, picks), text = blocks(number), b""
        if total := len(picks):
            if has_decoys:
                picks = picks.assign(**calibrated(calibrations, method.screen(records, picks)))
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
    for listed, text, records, picks, total in world.map_to_root(range(count), judge):
        record_file.write(listed)
        pick_file.write(text)
        all_records.append(records)
        kept += [picks] * bool(total)
        pick_count += total
    return JudgedTables(
        _stack(all_records, record_columns), _stack(kept, pick_columns), pick_count, by_phase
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


def method_of(summary: Mapping[str, Any]) -> str:
    """Return the name of the method that wrote a summary."""
    return summary["provenance"]["settings"]["method"]


def read_table(source: Path | BinaryIO, method: str | None = None) -> pd.DataFrame:
    """Read one of our own CSV files. Names stay text, even `NA` or `00`, and times become datetimes.

    Args:
        source: The file.
        method: The name of the method that wrote it. By default any installed one may have.
    """
    text = set(_TEXT)
    for name in methods.names():
        if method in (None, name) or name in methods.bundled_names():
            try:
                text.update(methods.settings_class(name).text_columns)
            except SeisbatchError as error:
                _log.warning("%s. Its columns of text may be read as numbers", error.cause)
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
