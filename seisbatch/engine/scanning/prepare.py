"""Turn a unit's records into windows, or fetch them from the cache. Scan and train share this."""

import json
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import torch

from seisbatch.archive import read
from seisbatch.core.columns import Columns, Tables
from seisbatch.core.records import Record
from seisbatch.core.times import NS
from seisbatch.dsp import batch
from seisbatch.engine.job import Job
from seisbatch.engine.parallel.ranks import World
from seisbatch.engine.scanning.plan import Unit, damage_reason
from seisbatch.engine.workspace import window_codec, work
from seisbatch.engine.workspace.cache import ResultCache
from seisbatch.errors import DamagedFileError, Rejected, one_line
from seisbatch.methods.protocol import DECOY, MARK, PLANTED_SNR, Window, Windows
from seisbatch.storage.files import digest

A = TypeVar("A")

_NO_WINDOWS = Windows({}, np.empty(0, np.float32))


@dataclass(frozen=True)
class Prepared:
    """The windows of some records. Each record is either in `windows` or in `rejected`.

    Attributes:
        windows: One window for each record that can be used.
        rejected: The names of the other records, and the `reason` of each.
        decoys: The decoy windows of the records in `windows`.
        reused: Whether all this came from the cache.
        unreadable: Whether the archive file could not be read, so that all records are rejected.
    """

    windows: Windows
    rejected: Columns
    decoys: Windows = _NO_WINDOWS
    reused: bool = False
    unreadable: bool = False


def windows_of(job: Job, world: World | None = None) -> ResultCache:
    """Return the cache of a job's windows. With a `world`, all ranks call it together."""
    return ResultCache(work.Workspace(job.out, job.cache).windows, world)


def prepare_unit(
    job: Job,
    cache: ResultCache,
    unit: Unit,
    *,
    decoys: bool = False,
    device: torch.device = batch.CPU,
) -> Prepared:
    """Return a unit's windows from the cache, or else prepare them and put them there.

    Decoys are always prepared and cached, but are read back only if `decoys` is true. If the
    archive file is damaged or has changed, all of the unit's records are rejected.
    """
    key = unit.windows_key
    with suppress(DamagedFileError, KeyError):
        tables = cache.read(key)
        if decoys and "more" in tables:
            tables |= cache.read(key + work.DECOYS)
        return Prepared(
            windows=_unpacked(tables, "windows", "samples"),
            rejected=tables.get("rejected", {}),
            decoys=_unpacked(tables, "decoys", "decoy_samples"),
            reused=True,
        )
    source = job.require_archive() / unit.file
    rows = slice(unit.first, unit.first + unit.count)
    try:
        records, digests = read.read_records(source, rows, defer=True)
        if digest(digests) != unit.records_key:
            raise DamagedFileError(f"{source} changed while the job ran", "Run the job again.")
        prepared = prepare_records(job, records, unit.file, device)
    except DamagedFileError as error:
        return _unreadable(job, unit, damage_reason(error))
    tables = {
        "windows": prepared.windows.table,
        "samples": window_codec.pack(prepared.windows.samples),
        "rejected": prepared.rejected,
    }
    if len(prepared.decoys):
        decoy_samples = window_codec.pack(prepared.decoys.samples)
        cache.put(
            key + work.DECOYS, {"decoys": prepared.decoys.table, "decoy_samples": decoy_samples}
        )
        tables["more"] = {"decoys": np.ones(1, bool)}  # says that there are decoys to be read
    cache.put(key, tables)
    return prepared


def _unpacked(tables: Tables, table_name: str, samples_name: str) -> Windows:
    if not tables.get(table_name):
        return _NO_WINDOWS
    return Windows(tables[table_name], window_codec.unpack(tables[samples_name]))


def prepare_records(
    job: Job, records: Sequence[Record], file: str, device: torch.device = batch.CPU
) -> Prepared:
    """Prepare the windows and decoys of some records, without the cache.

    Args:
        job: The job whose method prepares them.
        records: The records. One that fails is rejected, and the others go on.
        file: The name that is given as the source of records that have no source file.
        device: Where the records are filtered together.
    """
    rows, samples, rejected = [], [], []
    decoy_rows, decoy_samples = [], []
    outcomes = batch.together([_windows(job, record) for record in records], device)
    for record, outcome in zip(records, outcomes, strict=True):
        names = _name_columns(record.id, [trace.source_file for trace in record.traces], file)
        names["doubt"] = record.doubt
        if not isinstance(outcome, tuple):
            if not isinstance(outcome, Rejected | str):
                outcome = Rejected("cannot be processed", one_line(outcome))
            rejected.append({**names, "reason": str(outcome)})
            continue
        window, decoys = outcome
        marks_s = {
            MARK + name: (time_ns - window.reference_ns) / NS
            for name, time_ns in record.marks.items()
        }
        metadata = {
            "event_id": record.event.id,
            "reference_ns": window.reference_ns,
            "grades": json.dumps(dict(record.grades)),
        }
        headers = {name: value for trace in record.traces for name, value in trace.headers.items()}
        planted = {name: value for name, value in headers.items() if name.startswith(PLANTED_SNR)}
        rows.append({**names, **metadata, **window.values, **marks_s, **planted})
        samples.append(window.samples)
        for number, decoy in enumerate(decoys, start=1):
            decoy_id = f"{record.id}{DECOY}{number}"
            decoy_rows.append(
                {"record_id": decoy_id, "reference_ns": decoy.reference_ns, **decoy.values}
            )
            decoy_samples.append(decoy.samples)
    return Prepared(
        Windows(_columns(rows), window_codec.rounded(samples)),
        _columns(rejected),
        Windows(_columns(decoy_rows), window_codec.rounded(decoy_samples)),
    )


def _windows(job: Job, record: Record) -> batch.Steps[tuple[Window, list[Window]] | str]:
    """Return a record's window and its decoys, or else its problem.

    A record whose decoys cannot be made is picked all the same.
    """
    if record.problem:
        return record.problem
    window = yield from _steps(job, job.method.prepare, record)
    if job.settings.decoys.count:
        with suppress(*batch.RECORD_ERRORS):
            return window, (yield from _steps(job, job.method.decoys, record, window))
    return window, []


def _steps(job: Job, function: Callable[..., A], *arguments: Any) -> batch.Steps[A]:
    """Call a method's function as part of the batch, or alone if `compute.batched` is off."""
    steps = batch.steps_of(function, *arguments)
    return (yield from steps) if job.settings.compute.batched else batch.alone(steps)


def _unreadable(job: Job, unit: Unit, reason: str) -> Prepared:
    """Reject all records of a unit, under their own names if the file's index still has them."""
    names = [
        _name_columns(f"{unit.file}#{unit.first + offset}", [], unit.file)
        for offset in range(unit.count)
    ]
    with suppress(DamagedFileError):
        entries = read.read_index(job.require_archive() / unit.file).entries
        unit_entries = entries[unit.first : unit.first + unit.count]
        if digest([entry.digest for entry in unit_entries]) == unit.records_key:
            names = [
                _name_columns(entry.record_id, entry.source_files, unit.file)
                for entry in unit_entries
            ]
    rejected = _columns([{**name, "reason": reason} for name in names])
    return Prepared(_NO_WINDOWS, rejected, unreadable=True)


def _name_columns(record_id: str, files: Sequence[str], archive_file: str) -> dict[str, str]:
    """Return the columns that name a record and its source files.

    A simulated record has no source but its archive file.
    """
    files = [name for name in dict.fromkeys(files) if name] or [archive_file]
    return {"record_id": record_id, "source_file": files[0], "source_files": ";".join(files)}


def _columns(rows: Sequence[Mapping[str, Any]]) -> Columns:
    """Turn rows into columns, with NaN where a row lacks a value."""
    columns = {}
    for name in dict.fromkeys(name for row in rows for name in row):
        values = [row.get(name, np.nan) for row in rows]
        columns[name] = np.array(values, object if isinstance(values[0], str) else None)
    return columns
