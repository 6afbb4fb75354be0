"""The `GatherContext` that a method is given: the job's ranks, its cache and its records."""

import hashlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice
from typing import Any

import pandas as pd

from seisbatch.core.columns import Columns, Tables
from seisbatch.core.records import Record
from seisbatch.engine.gathering.blocks import ScanResults
from seisbatch.engine.gathering.shared_tables import SharedTables
from seisbatch.engine.parallel.ranks import World
from seisbatch.engine.workspace import staleness
from seisbatch.engine.workspace.cache import ResultCache
from seisbatch.engine.workspace.compute import CachedTask, compute_missing
from seisbatch.engine.workspace.work import Workspace
from seisbatch.errors import DamagedFileError, SeisbatchError
from seisbatch.methods.protocol import Detections, GatherTask, Windows
from seisbatch.methods.results import Computed
from seisbatch.storage.files import digest

_Queue = Iterator[CachedTask[GatherTask]]


class RankContext:
    """The engine's `GatherContext`. All ranks make it together.

    See `seisbatch.methods.results.GatherContext` for what its members do.
    """

    def __init__(
        self, parts: ScanResults, world: World, detect: Callable[[Windows], Detections]
    ) -> None:
        self._parts = parts
        self._world = world
        self._detect = detect
        self._folder = Workspace(parts.job.out).folder
        self._taken_names = {"windows", "parts", "groups", "searches", "traveltimes", "pool"}
        self._shared = SharedTables(self._folder / "pool", world)
        if world.size > 1:  # each rank has read only some of the blocks
            record_units = self._shared.concatenate(parts.record_units())
            if record_units:
                parts.set_record_units(record_units)

    def compute(
        self,
        name: str,
        record_ids: Sequence[str],
        function: Callable[[Sequence[GatherTask]], Iterable[Tables]],
        tasks: Sequence[GatherTask] | None = None,
        *,
        batch_size: int = 1,
        settings: Any = None,
        show_progress: bool = False,
    ) -> Computed:
        if name in self._taken_names:
            raise SeisbatchError(
                f"The method computes under the name {name}, which is in use",
                "Give each call of compute a name of its own.",
            )
        self._taken_names.add(name)
        world = self._world
        recipe = world.on_root(lambda: staleness.gather_recipe(self._parts.job, settings))
        record_keys = self._parts.record_keys(record_ids)

        def with_key(task: GatherTask) -> CachedTask[GatherTask]:
            inputs = hashlib.sha256(record_keys[task.rows].tobytes()).hexdigest()
            key = digest(recipe, task.name, inputs)
            return CachedTask(key, task, records=len(task.rows), cost=len(task.rows))

        def results_of(batch: Sequence[CachedTask[GatherTask]]) -> Sequence[Tables | None]:
            try:
                return list(function([task.item for task in batch]))
            except DamagedFileError:  # the scan has listed the records of such a file
                return [None] * len(batch)

        def in_batches(queue: _Queue) -> Iterator[tuple[CachedTask[GatherTask], Tables | None]]:
            while batch := list(islice(queue, batch_size)):
                yield from zip(batch, results_of(batch), strict=True)

        def read(task: CachedTask[GatherTask]) -> Tables:
            return cache.read_or_make(task.key, lambda: results_of([task])[0] or {})

        wanted = list(map(with_key, self._by_unit(record_ids) if tasks is None else tasks))
        cache = ResultCache(self._folder / name, world)
        counts = compute_missing(
            cache, wanted, in_batches, world, stage=name if show_progress else ""
        )
        first = len(wanted) * world.rank // world.size
        end = len(wanted) * (world.rank + 1) // world.size
        return Computed(self._shared.concatenate_parts(map(read, wanted[first:end])), sum(counts))

    def _by_unit(self, record_ids: Sequence[str]) -> list[GatherTask]:
        """Return one task for each unit that holds any of these records."""
        numbers = pd.Series(self._parts.unit_numbers(record_ids))
        return [
            GatherTask("", rows) for _, rows in sorted(numbers.groupby(numbers).indices.items())
        ]

    def broadcast(self, table: Columns) -> Columns:
        return self._shared.concatenate(table if self._world.is_root else {})

    def windows(self, record_ids: Sequence[str]) -> Iterator[Windows]:
        return self._parts.windows(record_ids)

    def records(self, record_ids: Sequence[str]) -> list[Record]:
        return self._parts.records(record_ids)

    def source_paths(self, record_ids: Sequence[str]) -> dict[str, list[str]]:
        return self._parts.source_paths(record_ids)

    def detect(self, windows: Windows) -> Detections:
        return self._detect(windows)

    def close(self) -> None:
        """Remove the files through which the ranks have shared tables."""
        self._shared.close()
