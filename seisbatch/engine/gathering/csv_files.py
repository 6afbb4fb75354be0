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
from seisbatch.core.qvalues import Calibration, TargetDecoy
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
from seisbatch.engine.gathering.table_spool import TableSpool
from seisbatch.engine.job import Job
from seisbatch.engine.parallel.ranks import World
from seisbatch.engine.workspace.work import Workspace
from seisbatch.errors import SeisbatchError
from seisbatch.jobfile import checking
from seisbatch.methods import verdicts
from seisbatch.methods.protocol import MARK, BaseMethod
from seisbatch.storage.files import atomic
from seisbatch.storage.retries import retry_io
from seisbatch.text.tables import csv_bytes, without_formula_guard

_log = logging.getLogger(__name__)

RECORD_COLUMNS = ("record_id", "source_file", "status", "reason")
PICK_COLUMNS = (
    *("record_id", "source_file", "phase", "time", "offset_s", "error_s", "quality"),
    *("probability", "polarity", "accepted", "distance_deg"),
)
#: These follow the method's own columns.
VERDICT_COLUMNS = ("q_value", "declined")
#: A column is rounded by the first of these endings that its name has. Probabilities get many
#: decimals, so that those near 1 keep their order.
_DECIMALS = {"probability": 9, "q_value": 6, "_s": 3, "_km": 3, "": 4}
#: These columns are not needed once the picks are judged.
_DROPPED_AFTER_JUDGING = ["time_ns", "veto", "score_q_value", "above_decoys", "decoy_count"]
#: A table of more bytes than this waits in the temporary folder, not in memory, until it is whole.
_IN_MEMORY_BYTES = 8_000_000
_TEXT_COLUMNS = (*RECORD_COLUMNS, "source_files", "phase", "declined", "event_id", "doubt")

#: A function that returns a block by its number, with its decoys if `decoys=True` is given.
Blocks = Callable[..., Block]


@dataclass(frozen=True)
class JudgedTables:
    """What is kept once the CSV files are written. Large tables are mapped from files.

    Attributes:
        records: All records.
        picks: The picks that are accepted, or are the best of their record and phase.
        pick_count: The number of rows in picks.csv, which lists all candidates.
        target_decoy: The searches for each phase that has both targets and decoys.
    """

    records: pd.DataFrame
    picks: pd.DataFrame
    pick_count: int
    target_decoy: dict[str, TargetDecoy]


@dataclass(frozen=True)
class _JudgedBlock:
    """One block's lines of the two CSV files, and its share of the `JudgedTables`."""

    record_csv: bytes
    pick_csv: bytes
    records: pd.DataFrame
    picks: pd.DataFrame
    pick_count: int


def write_tables(
    job: Job, blocks: Blocks, count: int, world: World, keys: Sequence[str] = ()
) -> JudgedTables:
    """Write records.csv and picks.csv into `job.out`, each only when it is whole.

    All ranks call it together. See `stream_tables` for the arguments and the result.
    """
    workspace = Workspace(job.out)
    world.on_root(workspace.sweep)
    with (
        SpooledTemporaryFile(_IN_MEMORY_BYTES) as record_file,
        SpooledTemporaryFile(_IN_MEMORY_BYTES) as pick_file,
    ):
        files = {"records.csv": record_file, "picks.csv": pick_file}
        tables = stream_tables(
            job, blocks, count, record_file, pick_file, world, keys, folder=workspace.folder
        )
        world.on_root(lambda: [_copy(file, job.out / name) for name, file in files.items()])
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
    *,
    folder: Path | None = None,
) -> JudgedTables:
    """Judge the blocks over the ranks, and write them as CSV. All ranks call it together.

    A q-value depends on all other picks, so if the method has decoys the blocks are read twice.

    Args:
        job: The job whose method judges the picks.
        blocks: It returns a block by its number.
        count: The number of blocks.
        record_file: The first rank writes the contents of records.csv to it.
        pick_file: The first rank writes the contents of picks.csv to it.
        world: The ranks.
        keys: A key for each block. If they are given, each block's searches are cached for the
            next gather.
        folder: Large tables are mapped from files in it. By default they stay in memory.

    Returns:
        The tables on the first rank, and empty ones on the others.
    """
    method = job.method
    target_decoy = _target_decoy(job, blocks, count, world, keys)
    calibrations = world.on_root(
        lambda: {phase: searches.calibration for phase, searches in target_decoy.items()}
    )

    def judge(number: int) -> _JudgedBlock:
        return _judge_block(method, blocks(number), calibrations)

    record_file.write(csv_bytes(pd.DataFrame(columns=_record_columns(method))))
    pick_file.write(csv_bytes(pd.DataFrame(columns=_pick_columns(method))))
    records, picks = TableSpool(folder), TableSpool(folder)
    pick_count = 0
    for block in world.map_to_root(range(count), judge):
        record_file.write(block.record_csv)
        pick_file.write(block.pick_csv)
        records.append(block.records)
        if block.pick_count:
            picks.append(block.picks)
        pick_count += block.pick_count
    return JudgedTables(
        records=_joined(records, _record_columns(method)),
        picks=_joined(picks, _pick_columns(method)),
        pick_count=pick_count,
        target_decoy=target_decoy,
    )


def _record_columns(method: BaseMethod) -> list[str]:
    return [*RECORD_COLUMNS, *method.record_columns, "source_files", "doubt"]


def _pick_columns(method: BaseMethod) -> list[str]:
    columns = [*PICK_COLUMNS, *method.pick_columns, *VERDICT_COLUMNS]
    return columns if "reviewed" in columns else [*columns, "reviewed"]


def _target_decoy(
    job: Job, blocks: Blocks, count: int, world: World, keys: Sequence[str]
) -> dict[str, TargetDecoy]:
    """Return the searches of all blocks by phase, on the first rank. All ranks call it together."""
    if not job.method.defines("decoys"):
        return {}

    def search(number: int) -> Searches:
        return searches_of(job.method, blocks(number, decoys=True))

    if keys:
        folder = Workspace(job.out).folder / "searches"
        return join_searches(cached_searches(folder, keys, search, world))
    return join_searches(world.map_to_root(range(count), search))


def _judge_block(
    method: BaseMethod, block: Block, calibrations: Mapping[str, Calibration]
) -> _JudgedBlock:
    """Give a block's candidates their q-values, let the method judge them, and format the rows."""
    records, picks = block
    pick_csv = b""
    pick_count = 0
    if len(picks):
        if method.defines("decoys"):
            picks = picks.assign(**calibrated(calibrations, method.screen(records, picks)))
        record_count = len(records)
        candidates = picks
        records, picks = method.judge(records, picks)
        if len(records) != record_count or picks["accepted"].dtype.kind in "iuf":
            raise SeisbatchError(
                "The method's judge adds or loses records, or its `accepted` is not true or false",
                "Correct the method; seisbatch.testing.check_method names the fault.",
            )
        picks = _after_review(picks, candidates)
        pick_csv = _csv_rows(picks.assign(time=iso(picks["time_ns"])), _pick_columns(method))
        pick_count = len(picks)
        is_best = ~picks.duplicated(["record_id", "phase"])  # the best candidate comes first
        picks = picks[picks["accepted"] | is_best]
        picks = picks.drop(columns=_DROPPED_AFTER_JUDGING, errors="ignore")
    return _JudgedBlock(
        record_csv=_csv_rows(records, _record_columns(method)),
        pick_csv=pick_csv,
        records=records.drop(columns=records.filter(like=MARK).columns),
        picks=picks,
        pick_count=pick_count,
    )


def _after_review(picks: pd.DataFrame, candidates: pd.DataFrame) -> pd.DataFrame:
    """Return judged picks with `reviewed`, and overruled unless the method has seen to that."""
    if "verdict" in candidates and not {"verdict", "picker_accepted"} & set(picks):
        raise SeisbatchError(
            "The method's judge drops columns of the candidates, and with them the verdicts",
            "Let it keep the columns that it is given, or withdraw the verdicts.",
        )
    picks = verdicts.apply_verdicts(picks)
    return picks if "reviewed" in picks else picks.assign(reviewed=False)


def _csv_rows(table: pd.DataFrame, columns: list[str]) -> bytes:
    """Return these columns as rounded CSV, without a header. Missing columns are left empty."""
    return csv_bytes(rounded(table.reindex(columns=columns)), header=False)


def read_summary(out: Path) -> dict[str, Any]:
    """Return the contents of the summary.json of a finished job."""
    try:
        summary = json.loads((out / "summary.json").read_bytes())
    except (OSError, ValueError) as error:
        raise SeisbatchError(
            f"{out} holds no finished job", "Give the --out of `seisbatch run` or `gather`."
        ) from error
    if summary["format_version"] > publish.FORMAT_VERSION:
        raise SeisbatchError(f"{out} was written by a later release", "Upgrade seisbatch.")
    return summary


def finished_job(out: Path, archive: Path | None = None) -> Job:
    """Return the job that last gathered into a folder, with the keys and the model that it had.

    `archive` is the new place of its archive, if that has moved.
    """
    provenance = read_summary(out)["provenance"]
    archive = archive or (provenance["archive"] and Path(provenance["archive"]))
    if not archive:
        raise SeisbatchError(
            f"{out} was gathered from a table, so it has no records", "Give the --out of a `run`."
        )
    if not archive.is_dir():
        raise SeisbatchError(f"The archive {archive} is gone", "Give its new place with --archive.")
    values = provenance["settings"]
    settings = checking.validate(methods.settings_class(values["method"]), values, str(out))
    scanned = Workspace(out).read_state("plan")
    model, cache = (scanned.get(name) and Path(scanned[name]) for name in ("model", "cache"))
    return Job(
        name=provenance["job"],
        settings=settings,
        out=out,
        archive=archive,
        model_path=model or None,
        cache=cache or None,
    )


def method_of(summary: Mapping[str, Any]) -> str:
    """Return the name of the method that wrote a summary."""
    return summary["provenance"]["settings"]["method"]


def read_table(source: Path | BinaryIO, method: str | None = None) -> pd.DataFrame:
    """Read a CSV file that seisbatch wrote.

    Names stay text, even `NA` or `00`, and times become datetimes in UTC.

    Args:
        source: The file.
        method: The name of the method that wrote it. By default any installed one may have.
    """
    text_columns = set(_TEXT_COLUMNS)
    for name in methods.names():
        if method in (None, name) or name in methods.bundled_names():
            try:
                text_columns.update(methods.settings_class(name).text_columns)
            except SeisbatchError as error:
                _log.warning("%s. Its columns of text may be read as numbers", error.cause)
    table = pd.read_csv(
        source, dtype=dict.fromkeys(text_columns, str), keep_default_na=False, na_values=[""]
    )
    for name in table.columns.intersection(list(text_columns)):
        table[name] = without_formula_guard(table[name].fillna(""))
    for name in table.columns.intersection(["time", "peak_time"]):
        table[name] = pd.to_datetime(table[name], format="ISO8601", utc=True)
    return table.astype({"accepted": bool}) if "accepted" in table and not len(table) else table


def _joined(parts: TableSpool, columns: Sequence[str]) -> pd.DataFrame:
    """Join tables end to end. The result begins with these columns, even if there are no tables."""
    if not parts:
        no_text = np.zeros(0, object)
        parts.append(
            pd.DataFrame({"accepted": np.zeros(0, bool), "record_id": no_text, "phase": no_text})
        )
    return parts.join(columns)


def rounded(table: pd.DataFrame) -> pd.DataFrame:
    """Return the table with each column rounded as the ending of its name calls for."""
    decimals = {
        name: next(digits for ending, digits in _DECIMALS.items() if name.endswith(ending))
        for name in table
    }
    return table.round(decimals)
