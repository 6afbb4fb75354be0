"""Turn a unit's records into windows, or fetch them from the cache. Scan and train share this."""

import json
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np
import torch

from seisbatch.archive import read
from seisbatch.core.columns import Columns
from seisbatch.core.records import Record
from seisbatch.core.times import NS
from seisbatch.dsp import batch
from seisbatch.engine.job import Job
from seisbatch.engine.parallel.ranks import World
from seisbatch.engine.scanning.plan import Unit, damaged
from seisbatch.engine.workspace import window_codec, work
from seisbatch.engine.workspace.cache import ResultCache
from seisbatch.errors import DamagedFileError, Rejected, one_line
from seisbatch.methods.protocol import DECOY, MARK, PLANTED_SNR, Window, Windows
from seisbatch.storage.files import digest

A = TypeVar("A")
B = TypeVar("B")

_AHEAD_BYTES = 64_000_000
_NONE = Windows({}, np.empty(0, np.float32))


@dataclass(frozen=True)
class Prepared:
    """Every record of a unit is in `windows` or in `rejected`. The first may have `decoys`."""

    windows: Windows
    rejected: Columns
    decoys: Windows = _NONE
    reused: bool = False
    unreadable: bool = False


def windows_of(job: Job, world: World | None = None) -> ResultCache:
    return ResultCache(work.Workspace(job.out, job.cache).windows, world)


def prepare_unit(
    job: Job,
    shelf: ResultCache,
    unit: Unit,
    *,
    decoys: bool = False,
    device: torch.device = batch.CPU,
) -> Prepared:
    """Decoys are always prepared and cached, but read back only if they are asked for."""
    key = unit.windows_key
    with suppress(DamagedFileError, KeyError):
        tables = shelf.read(key)
        if decoys and "more" in tables:
            tables |= shelf.read(key + work.DECOYS)
        own, false = (
            Windows(tables[name], window_codec.unpack(tables[samples]))
            if tables.get(name)
            else _NONE
            for name, samples in (("windows", "samples"), ("decoys", "decoy_samples"))
        )
        return Prepared(own, tables.get("rejected", {}), false, reused=True)
    source, rows = job.require_archive() / unit.file, slice(unit.first, unit.first + unit.count)
    try:
        records, digests = read.read_records(source, rows, defer=True)
        if digest(digests) != unit.records_key:
            raise DamagedFileError(f"{source} changed while the job ran", "Run the job again.")
        prepared = prepare_records(job, records, unit.file, device)
    except DamagedFileError as error:
        return _unreadable(job, unit, damaged(error))
    own, false = prepared.windows, prepared.decoys
    tables = {
        "windows": own.table,
        "samples": window_codec.pack(own.samples),
        "rejected": prepared.rejected,
    }
    if len(false):
        shelf.put(
            key + work.DECOYS,
            {"decoys": false.table, "decoy_samples": window_codec.pack(false.samples)},
        )
        tables["more"] = {"decoys": np.ones(1, bool)}
    shelf.put(key, tables)
    return prepared


def prepared_in_turn(
    job: Job, shelf: ResultCache, units: Iterable[Unit], device: torch.device
) -> Iterator[tuple[Unit, Prepared]]:
    """With their decoys. While a GPU picks one unit, a thread prepares the next.

    On a CPU that thread would only compete for the core, so there it just reads.
    """
    prepare = partial(prepare_unit, job, shelf, decoys=True, device=device)
    if device.type != "cpu":
        return ahead(prepare, units)

    archive = job.require_archive()

    def read_ahead(unit: Unit) -> None:
        """Into the system's cache. Of a large file, each record needs only a small part."""
        with suppress(OSError):
            path = archive / unit.file
            if (
                unit.windows_key not in shelf
                and not unit.first
                and path.stat().st_size < _AHEAD_BYTES
            ):
                with path.open("rb", buffering=0) as file:
                    while file.read(2**20):
                        pass

    return ((unit, prepare(unit)) for unit, _ in ahead(read_ahead, units))


def ahead(fetch: Callable[[A], B], items: Iterable[A]) -> Iterator[tuple[A, B]]:
    """Each item with `fetch(item)`, fetching the next in a thread while the caller computes."""
    with ThreadPoolExecutor(1) as pool:
        held = None
        for item in items:
            upcoming = item, pool.submit(fetch, item)
            if held:
                yield held[0], held[1].result()
            held = upcoming
        if held:
            yield held[0], held[1].result()


def prepare_records(
    job: Job, records: Sequence[Record], file: str, device: torch.device = batch.CPU
) -> Prepared:
    """`file` stands as the source of records that have none."""
    rows, samples, rejected = [], [], []
    decoy_rows, decoy_samples = [], []
    outcomes = batch.together([_windows(job, record) for record in records], device)
    for record, outcome in zip(records, outcomes, strict=True):
        names = _names(record.id, [trace.source_file for trace in record.traces], file)
        if not isinstance(outcome, tuple):
            if not isinstance(outcome, Rejected | str):
                outcome = Rejected("cannot be processed", one_line(outcome))
            rejected.append({**names, "reason": str(outcome)})
            continue
        window, decoys = outcome
        marks = {MARK + name: (t - window.reference_ns) / NS for name, t in record.marks.items()}
        own = {
            "event_id": record.event.id,
            "reference_ns": window.reference_ns,
            "grades": json.dumps(dict(record.grades)),
        }
        headers = {name: value for trace in record.traces for name, value in trace.headers.items()}
        planted = {name: value for name, value in headers.items() if name.startswith(PLANTED_SNR)}
        rows.append({**names, **own, **window.values, **marks, **planted})
        samples.append(window.samples)
        for number, decoy in enumerate(decoys, start=1):
            name = {"record_id": f"{record.id}{DECOY}{number}", "reference_ns": decoy.reference_ns}
            decoy_rows.append({**name, **decoy.values})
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
        with suppress(*batch.FAULTS):
            return window, (yield from _steps(job, job.method.decoys, record, window))
    return window, []


def _steps(job: Job, function: Callable[..., A], *arguments: Any) -> batch.Steps[A]:
    steps = batch.steps_of(function, *arguments)
    return (yield from steps) if job.settings.compute.batched else batch.alone(steps)


def _unreadable(job: Job, unit: Unit, reason: str) -> Prepared:
    names = [_names(f"{unit.file}#{unit.first + i}", [], unit.file) for i in range(unit.count)]
    with suppress(DamagedFileError):
        entries = read.read_index(job.require_archive() / unit.file).entries
        own = entries[unit.first : unit.first + unit.count]
        if digest([entry.digest for entry in own]) == unit.records_key:
            names = [_names(entry.record_id, entry.source_files, unit.file) for entry in own]
    rejected = _columns([{**name, "reason": reason} for name in names])
    return Prepared(_NONE, rejected, unreadable=True)


def _names(record_id: str, files: Sequence[str], archive_file: str) -> dict[str, str]:
    """A simulated record has no source but its archive file."""
    files = [name for name in dict.fromkeys(files) if name] or [archive_file]
    return {"record_id": record_id, "source_file": files[0], "source_files": ";".join(files)}


def _columns(rows: Sequence[Mapping[str, Any]]) -> Columns:
    columns = {}
    for name in dict.fromkeys(name for row in rows for name in row):
        values = [row.get(name, np.nan) for row in rows]
        columns[name] = np.array(values, object if isinstance(values[0], str) else None)
    return columns
