"""Give every rank the same large table, through files that all of them map into memory.

A rank holds only a bounded part of a table while it is joined. The system reads the mapped files
as they are used, and drops their pages when memory is short.
"""

import shutil
import uuid
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from seisbatch.core.columns import Columns, Tables, join_columns
from seisbatch.engine.parallel.devices import release_memory
from seisbatch.engine.parallel.ranks import World
from seisbatch.storage.files import atomic, remove
from seisbatch.storage.retries import retry_io

#: A rank writes its parts to files whenever it holds this many bytes of them.
_HELD_BYTES = 16_000_000


@dataclass(frozen=True)
class _Piece:
    """Some rows of a table, in a file for each column. `header` has the columns without rows."""

    table: str
    row_count: int
    header: Columns
    paths: dict[str, Path]


class SharedTables:
    """Joins the ranks' tables through files, which lie in `folder` until `close` is called."""

    def __init__(self, folder: Path, world: World) -> None:
        self._folder = folder
        self._world = world
        self._count = 0

    def concatenate(self, table: Columns) -> Columns:
        """Return all ranks' tables end to end, read-only. All ranks call it together."""
        return self.concatenate_parts([{"table": table}])["table"]

    def concatenate_parts(self, parts: Iterable[Tables]) -> Tables:
        """Return the parts of all ranks end to end, table by table. All ranks call it together."""
        world = self._world
        held: dict[str, list[Columns]] = {}
        pieces: list[_Piece] = []

        def collect() -> None:
            held_bytes = 0
            for part in parts:
                for name, table in part.items():
                    held.setdefault(name, []).append(table)
                    held_bytes += sum(column.nbytes for column in table.values())
                if held_bytes > _HELD_BYTES:
                    pieces.extend(self._write(held))
                    held_bytes = 0
            if pieces or world.size > 1:
                pieces.extend(self._write(held))

        world.on_all(collect)
        release_memory()
        if not pieces and world.size == 1:
            return {name: _joined(held.pop(name)) for name in list(held)}
        by_rank = world.allgather((list(held), pieces))
        names = dict.fromkeys(name for rank_names, _ in by_rank for name in rank_names)
        all_pieces = [piece for _, rank_pieces in by_rank for piece in rank_pieces]
        return {
            name: self._mapped([piece for piece in all_pieces if piece.table == name])
            for name in names
        }

    def _write(self, held: dict[str, list[Columns]]) -> list[_Piece]:
        """Write the parts of each table as one piece, and let go of them."""
        pieces = []
        for name in held:
            table, held[name] = _joined(held[name]), []
            if table:
                paths = {column: self._folder / f"{uuid.uuid4().hex}.npy" for column in table}
                _save({paths[column]: values for column, values in table.items()})
                header = {column: values[:0].copy() for column, values in table.items()}
                pieces.append(_Piece(name, len(next(iter(table.values()))), header, paths))
        return pieces

    def _mapped(self, pieces: Sequence[_Piece]) -> Columns:
        """Join the pieces of one table, a column to a rank, and map the result into memory."""
        self._count += 1
        header = join_columns([piece.header for piece in pieces])
        paths = {
            name: self._folder / f"{self._count}-{index}.npy" for index, name in enumerate(header)
        }
        self._world.map(list(header), lambda name: _join(paths[name], name, header[name], pieces))
        return {name: retry_io(np.load)(path, mmap_mode="r") for name, path in paths.items()}

    def close(self) -> None:
        """Remove the files."""
        shutil.rmtree(self._folder, ignore_errors=True)


def _joined(parts: Sequence[Columns]) -> Columns:
    """Join tables, and give their text a fixed width, so that it can be stored."""
    table = parts[0] if len(parts) == 1 else join_columns(parts)
    return {
        name: column.astype(str) if column.dtype == object else column
        for name, column in table.items()
    }


@retry_io
def _save(arrays: dict[Path, np.ndarray]) -> None:
    for path, array in arrays.items():
        with atomic(path) as stream:
            np.save(stream, array)


def _join(path: Path, name: str, empty: np.ndarray, pieces: Sequence[_Piece]) -> None:
    """Write one column of all pieces end to end, and remove its files. `empty` has its type."""
    _write_column(path, name, empty, pieces)
    for piece in pieces:
        if name in piece.paths:
            remove(piece.paths[name])


@retry_io
def _write_column(path: Path, name: str, empty: np.ndarray, pieces: Sequence[_Piece]) -> None:
    shape = (sum(piece.row_count for piece in pieces), *empty.shape[1:])
    with atomic(path) as stream:
        header = {
            "descr": np.lib.format.dtype_to_descr(empty.dtype),
            "fortran_order": False,
            "shape": shape,
        }
        np.lib.format.write_array_header_1_0(stream, header)
        for piece in pieces:
            if name in piece.paths:
                values = np.load(piece.paths[name])
            else:
                values = np.full(piece.row_count, "" if empty.dtype.kind == "U" else np.nan)
            stream.write(np.ascontiguousarray(values, empty.dtype).reshape(-1).view("u1").data)
