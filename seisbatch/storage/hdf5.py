"""Versioned HDF5 files that are written once and read without locks, and tables in them."""

import io
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import h5py
import numpy as np

from seisbatch.errors import DamagedFileError, SeisbatchError, one_line
from seisbatch.storage.files import atomic, start_writeback

#: A write of at least this many bytes is sent on to the disk at once.
_WRITEBACK_BYTES = 1_000_000


@dataclass(frozen=True)
class Format:
    """A kind of HDF5 file.

    Attributes:
        name: The name that each such file states in its attribute `format`.
        version: The version that this release writes, and the newest that it reads.
        remedy: What the user is told to do about a damaged file.
    """

    name: str
    version: int
    remedy: str

    @contextmanager
    def create(self, path: Path) -> Iterator[h5py.File]:
        """Yield a new file of this format, which appears at `path` only once it is complete."""
        with atomic(path) as stream:
            deferring = _ErrorDeferringStream(stream)
            try:
                with h5py.File(deferring, "w") as file:
                    file.attrs.update(format=self.name, format_version=self.version)
                    yield file
            finally:
                if deferring.error:
                    raise deferring.error

    @contextmanager
    def open(self, path: Path) -> Iterator[h5py.File]:
        """Yield a file of this format, open for reading.

        Finished files never change, so they are opened without locks, which NFS and Lustre may
        lack.

        Raises:
            DamagedFileError: The file is of another format, or opening or reading it failed.
            SeisbatchError: A newer release wrote it.
        """
        try:
            with h5py.File(path, "r", locking=False) as file:
                if file.attrs.get("format") != self.name:
                    raise DamagedFileError(f"{path} is not a {self.name} file", self.remedy)
                version = file.attrs["format_version"]
                if version > self.version:
                    raise SeisbatchError(
                        f"{path} has format version {version}; this release reads {self.version}",
                        "Upgrade seisbatch.",
                    )
                yield file
        except (OSError, KeyError, ValueError, RuntimeError, TypeError) as error:
            cause = f"{path} cannot be read ({one_line(error)})"
            raise DamagedFileError(cause, self.remedy) from error


def member(group: h5py.Group, path: str) -> Any:
    """Return `group[path]`, but raise `ValueError` for a link or for data kept in another file."""
    node = group
    for name in path.strip("/").split("/"):
        if not has(node, name):
            raise KeyError(f"there is no {path}")
        if node.id.links.get_info(name.encode()).type != h5py.h5l.TYPE_HARD:
            raise ValueError(f"{path} is a link, and links are not followed")
        node = node[name]
    if isinstance(node, h5py.Dataset) and (node.is_virtual or node.external):
        raise ValueError(f"{path} keeps its data in other files, which are not read")
    return node


def contiguous_dataset(group: h5py.Group, path: str) -> h5py.Dataset:
    """Return a dataset of one of seisbatch's own files, or raise `ValueError` if it is not one.

    Such datasets are contiguous, so none can be larger than its file.
    """
    dataset = member(group, path)
    if not isinstance(dataset, h5py.Dataset) or (dataset.size and dataset.id.get_offset() is None):
        raise ValueError(f"{path} is not stored as seisbatch stores it")
    return dataset


def has(group: h5py.Group, name: str) -> bool:
    """Return whether the group has a member of this name. Unlike `in`, this follows no link."""
    return group.id.links.exists(name.encode())


class _ErrorDeferringStream(io.RawIOBase):
    """A stream that keeps its first I/O error in `error`, to be raised once the file is closed.

    HDF5 can crash if it sees a write fail on a full disk.
    """

    def __init__(self, stream: BinaryIO) -> None:
        self._raw = io.FileIO(stream.fileno(), "r+", closefd=False)
        self.error: OSError | None = None

    def write(self, data: Any) -> int:
        unwritten = memoryview(data).cast("B")
        size = len(unwritten)
        try:
            while unwritten and not self.error:
                unwritten = unwritten[self._raw.write(unwritten) :]
            if size >= _WRITEBACK_BYTES and not self.error:
                start_writeback(self._raw.fileno(), self._raw.tell() - size, size)
        except OSError as error:
            self.error = error
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            self._raw.truncate(size)
        except OSError as error:
            self.error = self.error or error
        return size or 0

    def readinto(self, buffer: Any) -> int:
        try:
            return self._raw.readinto(buffer) or 0
        except OSError as error:
            self.error = self.error or error
            return 0

    def seek(self, offset: int, whence: int = 0) -> int:
        return self._raw.seek(offset, whence)


def write_table(group: h5py.Group, name: str, columns: Mapping[str, Any]) -> None:
    """Store named columns as one compound dataset, so that one call reads them all."""
    arrays = {key: _encode_text(np.asarray(values)) for key, values in columns.items()}
    row_count = len(next(iter(arrays.values())))
    table = np.empty(row_count, [(key, array.dtype) for key, array in arrays.items()])
    for key, array in arrays.items():
        table[key] = array
    group.create_dataset(name, data=table).attrs["crc32"] = zlib.crc32(table.tobytes())


def read_table(
    group: h5py.Group, name: str, rows: slice | Sequence[int] = slice(None)
) -> dict[str, np.ndarray]:
    """Return these rows of a table that `write_table` stored, as arrays by column name.

    A table that is read whole is checked against its checksum, if it has one.
    """
    span = rows if isinstance(rows, slice) else slice(min(rows), max(rows) + 1)
    table = read_checked(group, name, span)
    if not isinstance(rows, slice):
        table = table[np.subtract(rows, span.start)]
    return {key: _decode_text(table[key]) for key in table.dtype.names or ()}


def read_checked(group: h5py.Group, name: str, span: slice = slice(None)) -> np.ndarray:
    """Return rows of a table undecoded. If they are all its rows, verify any checksum."""
    dataset = contiguous_dataset(group, name)
    table = dataset[span]
    if len(table) == len(dataset):
        crc32 = zlib.crc32(table.tobytes())
        if dataset.attrs.get("crc32", crc32) != crc32:
            raise ValueError(f"its table {name} fails its checksum")
    return table


def _encode_text(array: np.ndarray) -> np.ndarray:
    if array.dtype.kind not in "OU":
        return array
    return np.array([text.encode("utf-8", "surrogateescape") for text in array.tolist()], "S")


def _decode_text(array: np.ndarray) -> np.ndarray:
    if array.dtype.kind != "S":
        return array
    return np.array([text.decode("utf-8", "surrogateescape") for text in array.tolist()], object)
