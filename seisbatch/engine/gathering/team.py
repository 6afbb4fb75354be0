"""What a method may use of the ranks while it gathers, without knowing of MPI or of files."""

import shutil
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from seisbatch.core.columns import Columns, join_columns
from seisbatch.core.records import Record
from seisbatch.engine.gathering import tasks
from seisbatch.engine.gathering.blocks import Parts
from seisbatch.engine.parallel.devices import release_memory
from seisbatch.engine.parallel.ranks import World
from seisbatch.engine.workspace import rerun
from seisbatch.engine.workspace.shelf import Shelf, tidy
from seisbatch.engine.workspace.work import Work
from seisbatch.errors import DamagedFileError
from seisbatch.methods.protocol import Detections, Windows
from seisbatch.storage.files import atomic
from seisbatch.storage.retries import patient

T = TypeVar("T")


class RankTeam:
    """See `seisbatch.methods.protocol.Team`."""

    def __init__(self, parts: Parts, world: World, detect: Callable[[Windows], Detections]) -> None:
        self._parts, self._world, self._detect = parts, world, detect
        self._folder = Work(parts.job.out).folder / "pool"
        self._pools, self._recipe = 0, world.first(lambda: rerun.recipe_key(parts.job))
        known = self.pool(parts.whereabouts())
        if known and world.size > 1:
            parts.learn_whereabouts(known)

    def share(self, items: Sequence[T]) -> Sequence[T]:
        rank, size = self._world.rank, self._world.size
        return items[len(items) * rank // size : len(items) * (rank + 1) // size]

    def spread(self, items: Sequence[Any], work: Callable[[Any], T]) -> list[T]:
        with self._world.tickets(items) as mine:
            return self._world.together(lambda: [work(item) for item in mine])

    def derive(
        self, name: str, record_ids: Sequence[str], function: Callable[[Windows], Columns]
    ) -> Iterator[Columns]:
        every = self._parts.tasks(record_ids, self._recipe)
        shelf = Shelf(folder := self._folder.with_name(name), self._world)

        def make(names: set[str]) -> dict[str, Columns]:
            return {name: join_columns([*map(function, self.windows(list(names)))])}

        with shelf.writing():
            for task, names in self.share(every):
                yield shelf.read_or_make(task.key, partial(make, names))[name]
        tidy(folder, {task.key for task, _ in every}, self._world)

    def recall(self, name: str) -> dict[str, Columns]:
        try:
            return Shelf(self._folder.with_name(name)).read(self._recipe)
        except (KeyError, DamagedFileError):
            return {}

    def keep(self, name: str, tables: Mapping[str, Columns]) -> None:
        with Shelf(folder := self._folder.with_name(name)).writing() as shelf:
            shelf.put(self._recipe, tables)
        tidy(folder, {self._recipe}, World())

    def pool(self, columns: Columns) -> Columns:
        columns = {k: v.astype(str) if v.dtype == object else v for k, v in columns.items()}
        world = self._world
        release_memory()
        if world.size == 1:
            return columns
        self._pools += 1
        names = list(dict.fromkeys(name for own in world.allgather(list(columns)) for name in own))
        paths = {name: self._folder / f"{self._pools}-{i}.npy" for i, name in enumerate(names)}
        world.together(lambda: _save({_piece(paths[k], world.rank): v for k, v in columns.items()}))
        holders = world.allgather(list(columns))
        world.spread(
            names,
            lambda name: _join(paths[name], [r for r, own in enumerate(holders) if name in own]),
        )
        return {name: patient(np.load)(path, mmap_mode="r") for name, path in paths.items()}

    def windows(self, record_ids: Sequence[str]) -> Iterator[Windows]:
        return self._parts.windows(record_ids)

    def records(self, record_ids: Sequence[str]) -> list[Record]:
        own = self._parts.tasks(record_ids, None)
        return [r for task, names in own for r in task.records(self._parts.job) if r.id in names]

    def measure(
        self,
        name: str,
        key: Any,
        record_ids: Sequence[str],
        function: Callable[[Sequence[Record]], dict[str, Columns]],
    ) -> dict[str, Columns]:
        own = self._parts.tasks(record_ids, key)

        def of_unit(number: str, records: Sequence[Record]) -> dict[str, Columns]:
            return function([record for record in records if record.id in own[int(number)][1]])

        return tasks.run(self._parts.job, self._world, name, [task for task, _ in own], of_unit)[0]

    def source_paths(self, record_ids: Sequence[str]) -> dict[str, list[str]]:
        return self._parts.source_paths(record_ids)

    def detect(self, windows: Windows) -> Detections:
        return self._detect(windows)

    def close(self) -> None:
        shutil.rmtree(self._folder, ignore_errors=True)


def _piece(path: Path, rank: int) -> Path:
    return path.with_suffix(f".{rank}.npy")


@patient
def _save(arrays: dict[Path, np.ndarray]) -> None:
    for path, array in arrays.items():
        with atomic(path) as stream:
            np.save(stream, array)


@patient
def _join(path: Path, ranks: Sequence[int]) -> None:
    """Write the ranks' pieces end to end, holding one at a time."""
    pieces = [np.load(_piece(path, rank), mmap_mode="r") for rank in ranks]
    dtype = np.result_type(*pieces)
    shape = (sum(map(len, pieces)), *pieces[0].shape[1:])
    with atomic(path) as stream:
        header = {
            "descr": np.lib.format.dtype_to_descr(dtype),
            "fortran_order": False,
            "shape": shape,
        }
        np.lib.format.write_array_header_1_0(stream, header)
        while pieces:
            stream.write(np.ascontiguousarray(pieces.pop(0), dtype).reshape(-1).view("u1").data)
