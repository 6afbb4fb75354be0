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
    """Joins the ranks' tables through files, which lie in `folder` until `close` is called."""

    def __init__(self, folder: Path, world: World) -> None:
        self._folder = folder
        self._world = world
        self._count = 0

    def concatenate(self, table: Columns) -> Columns:
        """Return all ranks' tables end to end, read-only. All ranks call it together."""
        table = {
            name: column.astype(str) if column.dtype == object else column
            for name, column in table.items()
        }
        world = self._world
        release_memory()
        if world.size == 1:
            return table
        self._count += 1
        # A header is a table without rows. It tells the names and types of a rank's columns.
        headers = world.allgather({name: column[:0] for name, column in table.items()})
        header = {name: column for columns in headers for name, column in columns.items()}
        if table and table.keys() != header.keys():
            table = join_columns([header, table])
        paths = {
            name: self._folder / f"{self._count}-{index}.npy" for index, name in enumerate(header)
        }
        pieces = {_piece(paths[name], world.rank): column for name, column in table.items()}
        world.on_all(lambda: _save(pieces))
        holders = [rank for rank, columns in enumerate(headers) if columns]
        world.map(list(paths.values()), lambda path: _join(path, holders))
        return {name: retry_io(np.load)(path, mmap_mode="r") for name, path in paths.items()}

    def close(self) -> None:
        """Remove the files."""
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
