"""Training examples: made once from the prepared windows, then streamed from shards on disk."""

import json
import os
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import BinaryIO

import numpy as np

from seisbatch.archive import read
from seisbatch.core.columns import Columns
from seisbatch.core.times import NS
from seisbatch.engine.job import Job
from seisbatch.engine.parallel.progress import Progress, log_warning
from seisbatch.engine.parallel.ranks import World
from seisbatch.engine.scanning.feed import prefetch
from seisbatch.engine.scanning.plan import Plan, Unit, units_of_rank
from seisbatch.engine.scanning.prepare import prepare_unit, windows_of
from seisbatch.errors import SeisbatchError, rejection_kind
from seisbatch.methods.protocol import MARK, Fitter, Learner, Windows
from seisbatch.networks.weights import Model
from seisbatch.storage.files import atomic, digest
from seisbatch.storage.retries import retry_io
from seisbatch.text.labels import Labels


class Examples:
    """Training examples on disk, numbered in an order that does not depend on the ranks.

    They are rows of a fixed size, in one shard for each rank. The index is three arrays with an
    entry for each unit, so memory does not grow with the examples.

    Args:
        shards: The files.
        dtype: The structured type of one row.
        blocks: For each unit, its shard, its first row in that shard, and its number of rows.
    """

    def __init__(
        self, shards: list[Path], dtype: np.dtype, blocks: list[tuple[int, int, int]]
    ) -> None:
        self._shards = shards
        self._dtype = dtype
        self._open: dict[int, BinaryIO] = {}
        self._shard, self._first, counts = np.array(blocks, np.int64).reshape(-1, 3).T
        self._starts = np.concatenate([[0], np.cumsum(counts)])

    def __len__(self) -> int:
        return int(self._starts[-1])

    def close(self) -> None:
        """Close the shards.

        They stay open between batches, since opening is slow on a parallel file system.
        """
        while self._open:
            self._open.popitem()[1].close()

    @retry_io
    def read(self, numbers: np.ndarray) -> Columns:
        """Return the examples with these numbers, in this order."""
        blocks = np.searchsorted(self._starts, numbers, side="right") - 1
        offsets = (self._first[blocks] + numbers - self._starts[blocks]) * self._dtype.itemsize
        rows = np.empty(len(numbers), self._dtype)
        raw = rows.view(np.uint8).reshape(len(rows), self._dtype.itemsize)
        try:
            for row, shard, offset in zip(
                raw, self._shard[blocks].tolist(), offsets.tolist(), strict=True
            ):
                if shard not in self._open:
                    self._open[shard] = self._shards[shard].open("rb", buffering=0)
                if os.preadv(self._open[shard].fileno(), [row.data], offset) != row.nbytes:
                    raise SeisbatchError(f"{self._shards[shard]} is cut short", "Train again.")
        except OSError:
            self.close()  # a stale handle never recovers, so the next try must open the files anew
            raise
        return {name: rows[name].copy() for name in self._dtype.names or ()}


@dataclass(frozen=True)
class Split:
    """The examples to train on, and those that are held out.

    Attributes:
        train: The examples to train on, augmented.
        held_out: The examples of the other events.
        train_groups: The events of `train`, or its records where they have no event.
        counts: How many records are trained on, held out, unlabelled, and rejected for each reason.
        classes: How many training examples have each `class`, if the learner gives one.
    """

    train: Examples
    held_out: Examples
    train_groups: list[str]
    counts: dict[str, int]
    classes: Counter[int]


def labelled_windows(
    job: Job, plan: Plan, labels: Labels | None, world: World, stage: str, rejected: Counter[str]
) -> Iterator[tuple[Unit, Windows]]:
    """Yield this rank's units and their windows, with `labels` laid over their marks and grades.

    All ranks call it together. Progress is shown under the name `stage`, and the rejected records
    are added to `rejected` by kind.
    """
    progress = Progress(world, stage, sum(unit.count for unit in plan.units))
    with windows_of(job, world).writing() as cache:
        fetched = prefetch(partial(prepare_unit, job, cache), units_of_rank(plan.units, world))
        for unit, prepared in progress.over(fetched, lambda pair: pair[0].count):
            rejected.update(map(rejection_kind, prepared.rejected.get("reason", ())))
            if len(prepared.windows):
                yield unit, _relabel(prepared.windows, labels) if labels else prepared.windows


def warn_unmatched(job: Job, plan: Plan, labels: Labels | None, world: World) -> None:
    """Warn of labels that name no record or file of the archive. All ranks call it together."""
    if not labels:
        return
    labelled_names = labels.rows

    def matched(file: str) -> list[str]:
        entries = read.read_index(job.require_archive() / file).entries
        names = (name for entry in entries for name in (entry.record_id, *entry.source_files))
        return [name for name in names if name in labelled_names]

    by_file = world.map(sorted({unit.file for unit in plan.units}), matched)
    for warning in labels.warnings(name for names in by_file for name in names):
        log_warning(world, warning)


def make_split(
    job: Job,
    learner: Learner | Fitter,
    plan: Plan,
    labels: Labels | None,
    world: World,
    start: Model | None = None,
) -> Split:
    """Write the examples to shards, split for training and testing. All ranks call it together.

    Whole events are held out, by preference those that the `start` model has not seen either. The
    examples of the other events are augmented.
    """
    settings = job.settings.train
    rejected: Counter[str] = Counter()
    usable: Counter[str] = Counter()
    for _, windows in labelled_windows(job, plan, labels, world, "prepare", rejected):
        groups = windows.groups
        usable.update(groups[row] for row in np.unique(learner.examples(windows, None)["row"]))
    usable = sum(world.allgather(usable), Counter())
    rejected = sum(world.allgather(rejected), Counter())
    ordered = sorted(usable, key=lambda group: digest(settings.seed, group))
    if start:
        ordered = [
            ordered[index] for index in np.argsort(start.was_trained_on(ordered), kind="stable")
        ]
    held_count = min(max(1, round(settings.held_out * len(ordered))), len(ordered) - 1)
    held = set(ordered[:held_count])

    folder = job.out / "work" / "examples"
    shards = {
        side: [folder / f"{side}-{rank}.bin" for rank in range(world.size)]
        for side in ("train", "held")
    }
    blocks: dict[str, dict[str, tuple[int, int, int]]] = {side: {} for side in shards}
    dtype = None
    classes: Counter[int] = Counter()
    with ExitStack() as stack:
        files = {
            side: stack.enter_context(atomic(paths[world.rank])) for side, paths in shards.items()
        }
        for unit, windows in labelled_windows(job, plan, labels, world, "examples", Counter()):
            is_held = np.array([group in held for group in windows.groups])
            rng = np.random.default_rng([settings.seed, int(unit.records_key, 16)])
            for side, chosen, augment_rng in (("train", ~is_held, rng), ("held", is_held, None)):
                if not chosen.any():
                    continue
                rows = _pack(learner.examples(windows[chosen], augment_rng))
                if not len(rows):
                    continue
                dtype = rows.dtype
                first = files[side].tell() // rows.itemsize
                blocks[side][unit.windows_key] = (world.rank, first, len(rows))
                files[side].write(rows.tobytes())
                if side == "train" and "class" in (rows.dtype.names or ()):
                    classes.update(rows["class"].tolist())
    by_rank = world.allgather((blocks, dtype))
    rank_dtypes = (rank_dtype for _, rank_dtype in by_rank if rank_dtype is not None)
    dtype = next(rank_dtypes, np.dtype("u1"))

    def examples(side: str) -> Examples:
        block_of: dict[str, tuple[int, int, int]] = {}
        for rank_blocks, _ in by_rank:
            block_of |= rank_blocks[side]
        keys = (unit.windows_key for unit in plan.units)
        return Examples(shards[side], dtype, [block_of[key] for key in keys if key in block_of])

    total = sum(unit.count for unit in plan.units)
    counts = {
        "train_records": sum(count for group, count in usable.items() if group not in held),
        "held_out_records": sum(usable[group] for group in held),
        "unlabelled_records": total - usable.total() - rejected.total(),
        **{f"rejected ({kind})": count for kind, count in sorted(rejected.items())},
    }
    classes = sum(world.allgather(classes), Counter())
    return Split(examples("train"), examples("held"), sorted(set(usable) - held), counts, classes)


def _pack(columns: Columns) -> np.ndarray:
    """Return examples as one structured array, without their column `row`."""
    fields = {name: values for name, values in columns.items() if name != "row"}
    dtype = [(name, values.dtype, values.shape[1:]) for name, values in fields.items()]
    rows = np.empty(len(columns["row"]), dtype)
    for name, values in fields.items():
        rows[name] = values
    return rows


def _relabel(windows: Windows, labels: Labels) -> Windows:
    """Return the windows with the times and grades of `labels` laid over their own."""
    table = {name: column.copy() for name, column in windows.table.items()}
    for row in range(len(windows)):
        files = table["source_files"][row].split(";")
        for phase, time_ns in labels.of(table["record_id"][row], files).items():
            marks = table.setdefault(MARK + phase, np.full(len(windows), np.nan))
            marks[row] = (time_ns - int(table["reference_ns"][row])) / NS
        grades = labels.grades_of(table["record_id"][row], files)
        table["grades"][row] = json.dumps(json.loads(table["grades"][row]) | grades)
    return Windows(table, windows.samples)
