"""Versioned HDF5 files that are written once and read without locks, and tables in them."""

import io
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import h5py
import numpy as np

from seisbatch.errors import DamagedFileError, SeisbatchError, one_line
from seisbatch.storage.files import atomic


@dataclass(frozen=True)
class Format:
    """A kind of file, the version written today, and what to do about a damaged one."""

    name: str
    version: int
    remedy: str

    @contextmanager
    def create(self, path: Path) -> Iterator[h5py.File]:
        with atomic(path) as stream:
            sink = _Sink(stream)
            try:
                with h5py.File(sink, "w") as file:
                    file.attrs.update(format=self.name, format_version=self.version)
                    yield file
            finally:
                if sink.error:
                    raise sink.error

    @contextmanager
    def open(self, path: Path) -> Iterator[h5py.File]:
        """Finished files never change, so they need no lock, which NFS and Lustre may lack."""
        try:
            with h5py.File(path, "r", locking=False) as file:
                if file.attrs.get("format") != self.name:
                    raise DamagedFileError(f"{path} is not a {self.name} file", self.remedy)
                if (version := file.attrs["format_version"]) > self.version:
                    raise SeisbatchError(
                        f"{path} has format version {version}; this release reads {self.version}",
                        "Upgrade seisbatch.",
                    )
                yield file
        except (OSError, KeyError, ValueError, RuntimeError, TypeError) as error:
            cause = f"{path} cannot be read ({one_line(error)})"
            raise DamagedFileError(cause, self.remedy) from error


def member(group: h5py.Group, path: str) -> Any:
    """`group[path]`, unless that is a link or keeps its data in another file."""
    found = group
    for name in path.strip("/").split("/"):
        if not has(found, name):
            raise KeyError(f"there is no {path}")
        if found.id.links.get_info(name.encode()).type != h5py.h5l.TYPE_HARD:
            raise ValueError(f"{path} is a link, and links are not followed")
        found = found[name]
    if isinstance(found, h5py.Dataset) and (found.is_virtual or found.external):
        raise ValueError(f"{path} keeps its data in other files, which are not read")
    return found


def stored(group: h5py.Group, path: str) -> h5py.Dataset:
    """A dataset of our own files. These are contiguous, so none can be larger than its file."""
    found = member(group, path)
    if not isinstance(found, h5py.Dataset) or (found.size and found.id.get_offset() is None):
        raise ValueError(f"{path} is not stored as seisbatch stores it")
    return found


def has(group: h5py.Group, name: str) -> bool:
    """Unlike `in`, this follows no link."""
    return group.id.links.exists(name.encode())


class _Sink(io.RawIOBase):
    """Holds a write error back until the file is closed: HDF5 can crash on a full disk."""

    def __init__(self, stream: BinaryIO) -> None:
        self._raw = io.FileIO(stream.fileno(), "r+", closefd=False)
        self.error: OSError | None = None

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        size = len(rest)
        try:
            while rest and not self.error:
                rest = rest[self._raw.write(rest) :]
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
    arrays = {key: _storable(np.asarray(values)) for key, values in columns.items()}
    rows = len(next(iter(arrays.values())))
    table = np.empty(rows, [(key, array.dtype) for key, array in arrays.items()])
    for key, array in arrays.items():
        table[key] = array
    group.create_dataset(name, data=table).attrs["crc32"] = zlib.crc32(table.tobytes())


def read_table(group: h5py.Group, name: str, rows: slice = slice(None)) -> dict[str, np.ndarray]:
    """A table that is read whole is checked against its checksum, if it has one."""
    table = (dataset := stored(group, name))[rows]
    if (
        len(table) == len(dataset)
        and dataset.attrs.get("crc32", (crc32 := zlib.crc32(table.tobytes()))) != crc32
    ):
        raise ValueError(f"its table {name} fails its checksum")
    return {key: _readable(table[key]) for key in table.dtype.names}


def _storable(array: np.ndarray) -> np.ndarray:
    if array.dtype.kind not in "OU":
        return array
    return np.array([text.encode("utf-8", "surrogateescape") for text in array.tolist()], "S")


def _readable(array: np.ndarray) -> np.ndarray:
    if array.dtype.kind != "S":
        return array
    return np.array([text.decode("utf-8", "surrogateescape") for text in array.tolist()], object)
