"""Keep a rank's device fed: prepare the next units while it picks, and join units into batches."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import TypeVar

import numpy as np
import torch

from seisbatch.core.columns import Columns, Tables, join_columns, shift_rows, take
from seisbatch.engine.job import Job
from seisbatch.engine.scanning.batches import Batcher, detect
from seisbatch.engine.scanning.plan import Unit
from seisbatch.engine.scanning.prepare import Prepared, prepare_unit
from seisbatch.engine.workspace.cache import ResultCache
from seisbatch.methods.protocol import Detections, Windows

A = TypeVar("A")
B = TypeVar("B")

#: Only an archive file that is smaller than this is read ahead.
_AHEAD_BYTES = 16_000_000


def prepared_in_turn(
    job: Job, cache: ResultCache, units: Iterable[Unit], device: torch.device
) -> Iterator[tuple[Unit, Prepared]]:
    """Yield each unit with its windows and decoys.

    A thread that prepared the next would only compete for a CPU's core, so it just reads ahead.
    """
    archive = job.require_archive()

    def read_ahead(unit: Unit) -> None:
        """Read a file into the system's cache, when its first unit is next.

        A large file is left alone, since each of its records needs only a small part of it.
        """
        with suppress(OSError):
            path = archive / unit.file
            is_next = not unit.first and unit.windows_key not in cache
            if is_next and path.stat().st_size < _AHEAD_BYTES:
                with path.open("rb", buffering=0) as file:
                    while file.read(2**20):
                        pass

    for unit, _ in prefetch(read_ahead, units):
        yield unit, prepare_unit(job, cache, unit, decoys=True, device=device)


def prepared_in_batches(
    job: Job, cache: ResultCache, units: Iterable[Unit], device: torch.device, most_records: float
) -> Iterator[tuple[list[Unit], list[Prepared]]]:
    """Yield as many units at a time as give a batch of windows, with their windows and decoys.

    A thread reads, decodes and prepares the next units while these are picked. No batch is made of
    more than `most_records`, so that the other ranks are left their share.
    """
    batch_size = job.settings.compute.batch_size_on(device.type)
    records = windows = 1  # so far, which tells what share of the records is rejected

    def batches() -> Iterator[list[Unit]]:
        batch: list[Unit] = []
        for unit in units:
            batch.append(unit)
            count = sum(member.count for member in batch)
            # The next unit would overfill it, and leave a small batch over.
            if (count + unit.count) * windows / records > batch_size or count >= most_records:
                yield batch
                batch = []
        if batch:
            yield batch

    def prepare(batch: list[Unit]) -> list[Prepared]:
        return [prepare_unit(job, cache, unit, decoys=True, device=device) for unit in batch]

    for batch, prepared in prefetch(prepare, batches()):
        records += sum(unit.count for unit in batch)
        windows += sum(len(part.windows) for part in prepared)
        yield batch, prepared


def prefetch(fetch: Callable[[A], B], items: Iterable[A]) -> Iterator[tuple[A, B]]:
    """Yield each item with `fetch(item)`, and fetch the next in a thread meanwhile."""
    with ThreadPoolExecutor(1) as pool:
        previous = None
        for item in items:
            upcoming = item, pool.submit(fetch, item)
            if previous:
                yield previous[0], previous[1].result()
            previous = upcoming
        if previous:
            yield previous[0], previous[1].result()


def detect_parts(batcher: Batcher[Detections], units: Sequence[Prepared]) -> list[Tables]:
    """Run the detector on some units' windows and decoys, and return the tables of each unit.

    In `decoy_picks`, `row` counts through a unit's windows, and then on through its decoys.
    """
    targets = _detect_joined(batcher, [prepared.windows for prepared in units])
    decoys = _detect_joined(batcher, [prepared.decoys for prepared in units])
    return [
        {
            "windows": prepared.windows.table | in_targets.records,
            "rejected": prepared.rejected,
            "picks": in_targets.picks,
            "decoys": prepared.decoys.table | in_decoys.records,
            "decoy_picks": join_columns(
                [in_targets.decoys, shift_rows(in_decoys.picks, len(prepared.windows))]
            ),
        }
        for prepared, in_targets, in_decoys in zip(units, targets, decoys, strict=True)
    ]


def _detect_joined(batcher: Batcher[Detections], parts: Sequence[Windows]) -> list[Detections]:
    """Run the detector on all parts together, and return what it finds in each."""
    filled = [part for part in parts if len(part)]
    if len(filled) < 2 or len({part.samples.shape[1:] for part in filled}) > 1:
        return [detect(batcher, part) for part in parts]
    table = join_columns([part.table for part in filled])
    found = detect(batcher, Windows(table, np.concatenate([part.samples for part in filled])))
    detections = []
    first = 0
    for part in parts:
        end = first + len(part)
        detections.append(
            Detections(
                _of_rows(found.picks, first, end),
                take(found.records, slice(first, end)) if len(part) else {},
                _of_rows(found.decoys, first, end),
            )
        )
        first = end
    return detections


def _of_rows(picks: Columns, first: int, end: int) -> Columns:
    """Return the picks of the windows from `first` to before `end`, counted from the first."""
    if not picks or first == end:
        return {}
    return shift_rows(take(picks, (picks["row"] >= first) & (picks["row"] < end)), -first)
