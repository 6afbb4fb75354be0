"""Give every rank the same large table, through files that all of them map into memory."""

import shutil
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from seisbatch.core.columns import Columns, join_columns
from seisbatch.engine.parallel.devices import release_memory
from seisbatch.engine.parallel.ranks import World
from seisbatch.storage.files import atomic
from seisbatch.storage.retries import retry_io


class SharedTables:
    """The files lie in `folder` until `close` is called."""

    def __init__(self, folder: Path, world: World) -> None:
        self._folder, self._world, self._count = folder, world, 0

    def concatenate(self, table: Columns) -> Columns:
        """Return all ranks' tables end to end, read-only. All ranks call it together."""
        table = {k: v.astype(str) if v.dtype == object else v for k, v in table.items()}
        world = self._world
        release_memory()
        if world.size == 1:
            return table
        self._count += 1
        headers = world.allgather({name: column[:0] for name, column in table.items()})
        header = {name: column for columns in headers for name, column in columns.items()}
        if table and table.keys() != header.keys():
            table = join_columns([header, table])
        paths = {name: self._folder / f"{self._count}-{i}.npy" for i, name in enumerate(header)}
        world.on_all(lambda: _save({_piece(paths[k], world.rank): v for k, v in table.items()}))
        holders = [rank for rank, columns in enumerate(headers) if columns]
        world.map(list(paths.values()), lambda path: _join(path, holders))
        return {name: retry_io(np.load)(path, mmap_mode="r") for name, path in paths.items()}

    def close(self) -> None:
        shutil.rmtree(self._folder, ignore_errors=True)


def _piece(path: Path, rank: int) -> Path:
    return path.with_suffix(f".{rank}.npy")


@retry_io
def _save(arrays: dict[Path, np.ndarray]) -> None:
    for path, array in arrays.items():
        with atomic(path) as stream:
            np.save(stream, array)


@retry_io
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
