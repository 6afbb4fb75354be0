"""A folder of results by key, many to a file, so that a large archive leaves few files.

A rank keeps what it computes in memory, and writes it as one bundle when that is full or some time
has passed. `compact` then merges the bundles that are less than half full.
"""

import os
import threading
import time
import uuid
import zlib
from collections.abc import Callable, Iterator, Mapping, Set
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import safetensors.numpy

from seisbatch.core.columns import Columns, Tables
from seisbatch.engine.parallel.ranks import World
from seisbatch.errors import DamagedFileError
from seisbatch.storage.files import remove
from seisbatch.storage.hdf5 import Format, contiguous_dataset, read_table, write_table
from seisbatch.storage.retries import retry_io

FORMAT = Format("seisbatch-part", 4, "Run the job again, which computes it anew.")
#: A bundle is full with this many results, or with this many bytes.
FULL_COUNT, FULL_BYTES = 128, 32_000_000
#: Results wait in memory for a quarter of the time spent so far, but between these two limits.
#: That is all that a kill can lose.
_WAIT_S = (0.2, 60.0)
_PREFIX = "bundle-"


@dataclass(frozen=True)
class Location:
    """Where a result lies: the name of its file, its offset and size in bytes, and its checksum.

    A result of an earlier release has a file to itself, and a `size` of 0.
    """

    file: str
    byte: int = 0
    size: int = 0
    crc32: int = 0


class ResultCache:
    """The results in one folder, by key. Each result is a set of tables.

    Args:
        folder: The folder, which need not exist yet.
        world: If given, all ranks make the cache together, and share the reading of its index.
    """

    def __init__(self, folder: Path, world: World | None = None) -> None:
        self.folder = folder
        #: The encoded results that are not yet written. It is None outside `writing`.
        self._waiting: dict[str, bytes] | None = None
        self._lock = threading.RLock()
        self._started_at = self._flushed_at = 0.0
        self.reload(world or World())

    def reload(self, world: World) -> None:
        """Learn what the folder holds now. All ranks call it together."""
        self._files = world.on_root(lambda: _list(self.folder))
        indexes = world.map(self._files, lambda name: _index(self.folder / name))
        self._locations = {key: location for index in indexes for key, location in index.items()}

    def __contains__(self, key: str) -> bool:
        return key in self._locations

    def read(self, key: str) -> Tables:
        """Return a result. A missing one raises `KeyError`, a damaged one `DamagedFileError`."""
        location = self._locations[key]
        if not location.size:
            return _read_single_file(self.folder / location.file)
        return _decode(_read(self.folder, location))

    def read_or_make(self, key: str, make: Callable[[], Tables]) -> Tables:
        """Return a result, which is made if it is missing or damaged.

        Within `writing` it is then stored. Otherwise a damaged file is removed, so that the next
        run stores its results again.
        """
        try:
            return self.read(key) if self._waiting is not None else self.read_or_discard(key)
        except (KeyError, DamagedFileError):
            tables = make()
            self.put(key, tables)
            return tables

    def read_or_discard(self, key: str) -> Tables:
        """Return a result as `read` does, but remove its file first if that is damaged.

        All results in that file are then made again by the next run.
        """
        try:
            return self.read(key)
        except DamagedFileError as error:
            if not isinstance(error.__cause__, PermissionError):
                remove(self.folder / self._locations[key].file)
            raise

    @contextmanager
    def writing(self) -> Iterator["ResultCache"]:
        """Let `put` store results while the block runs.

        Those that wait in memory are written when the block ends, even if it fails.
        """
        self._waiting = {}
        self._started_at = self._flushed_at = time.monotonic()
        try:
            yield self
        except BaseException:
            with suppress(Exception):
                self.flush()
            raise
        else:
            self.flush()
        finally:
            self._waiting = None

    def put(self, key: str, tables: Mapping[str, Columns]) -> None:
        """Store a result with the next bundle. Outside `writing` it does nothing."""
        if self._waiting is None:
            return
        content = _encode(tables)
        now = time.monotonic()
        with self._lock:
            self._waiting[key] = content
            due = now - self._flushed_at > np.clip((now - self._started_at) / 4, *_WAIT_S)
            if due or _fullness(list(map(len, self._waiting.values()))) >= 1:
                self.flush()

    def flush(self) -> None:
        """Write the results that wait in memory as one bundle."""
        with self._lock:
            if self._waiting:
                self._locations |= _write(self.folder, self._waiting)
                self._waiting.clear()
            self._flushed_at = time.monotonic()


def compact(folder: Path, keep: Set[str] | None, world: World) -> None:
    """Remove unwanted results, and merge the bundles that are less than half full.

    All ranks call it together. One bundle may be left less than half full. Unwanted results stay
    in a bundle for as long as it is not merged and holds any that are wanted.

    Args:
        folder: The folder of a `ResultCache`.
        keep: The keys that are wanted, or None for all.
        world: The ranks.
    """
    world.barrier()
    cache = ResultCache(folder, world)
    wanted_by_file: dict[str, dict[str, Location]] = {name: {} for name in cache._files}
    for key, location in cache._locations.items():
        if keep is None or key in keep:
            wanted_by_file[location.file][key] = location

    def is_under_half(locations: dict[str, Location]) -> bool:
        return _fullness([location.size for location in locations.values()]) < 0.5

    def files_of(locations: dict[str, Location]) -> set[str]:
        return {location.file for location in locations.values()}

    merges: list[dict[str, Location]] = [{}]
    for name, wanted in wanted_by_file.items():
        if wanted and name.startswith(_PREFIX) and is_under_half(wanted):
            if not is_under_half(merges[-1]):
                merges.append({})
            merges[-1] |= wanted
    merges = [locations for locations in merges if len(files_of(locations)) > 1]

    def merge(locations: dict[str, Location]) -> None:
        contents = {}
        for key, location in locations.items():
            with suppress(DamagedFileError):
                contents[key] = _read(folder, location)
        _write(folder, contents)
        for name in files_of(locations):
            remove(folder / name)

    world.map(merges, merge)
    unwanted_files = [name for name, wanted in wanted_by_file.items() if not wanted]
    world.map(unwanted_files, lambda name: remove(folder / name))


def _fullness(sizes: list[int]) -> float:
    """Return how full a bundle of results of these sizes is, where 1 means full."""
    return max(len(sizes) / FULL_COUNT, sum(sizes) / FULL_BYTES)


@retry_io
def _list(folder: Path) -> list[str]:
    """Return the files' names, oldest first, so that a new result overrules a damaged one."""
    names = (path.name for path in folder.glob("*.h5"))
    return sorted(names, key=lambda name: (name.startswith(_PREFIX), name))


def _index(path: Path) -> dict[str, Location]:
    """Return the location of each result in a file. A damaged bundle holds none."""
    if not path.name.startswith(_PREFIX):
        return {path.stem: Location(path.name)}
    try:
        return _read_index(path)
    except DamagedFileError as error:
        if isinstance(error.__cause__, PermissionError):
            raise error.__cause__ from None
        return {}


@retry_io
def _read_index(path: Path) -> dict[str, Location]:
    with FORMAT.open(path) as file:
        content_offset = contiguous_dataset(file, "content").id.get_offset()
        table = read_table(file, "index")
    rows = zip(*(table[name].tolist() for name in ("key", "byte", "size", "crc32")), strict=True)
    return {
        key: Location(path.name, content_offset + byte, size, crc32)
        for key, byte, size, crc32 in rows
    }


@retry_io
def _write(folder: Path, contents: Mapping[str, bytes]) -> dict[str, Location]:
    """Write encoded results as a new bundle, and return their locations."""
    if not contents:
        return {}
    name = f"{_PREFIX}{time.time_ns():x}-{uuid.uuid4().hex[:8]}.h5"
    sizes = [len(content) for content in contents.values()]
    index = {"key": list(contents), "byte": np.cumsum([0, *sizes[:-1]]).tolist(), "size": sizes}
    index["crc32"] = [zlib.crc32(content) for content in contents.values()]
    with FORMAT.create(folder / name) as file:
        file["content"] = np.frombuffer(b"".join(contents.values()), "u1")
        write_table(file, "index", index)
        content_offset = file["content"].id.get_offset()
    return {
        key: Location(name, content_offset + byte, size, crc32)
        for key, byte, size, crc32 in zip(*index.values(), strict=True)
    }


@retry_io
def _read(folder: Path, location: Location) -> bytes:
    content = b""
    with suppress(FileNotFoundError), (folder / location.file).open("rb") as file:
        file.seek(location.byte)
        content = file.read(min(location.size, os.fstat(file.fileno()).st_size))
    if len(content) != location.size or zlib.crc32(content) != location.crc32:
        raise DamagedFileError(f"{folder / location.file} fails its checksum", FORMAT.remedy)
    return content


@retry_io
def _read_single_file(path: Path) -> Tables:
    """Read a result of format 1 or 2, which has a file to itself.

    The file has a dataset for each table, and plain arrays for the samples.
    """
    with FORMAT.open(path) as file:
        return {
            name: {"samples": contiguous_dataset(file, name)[:]}
            if name.endswith("samples")
            else read_table(file, name)
            for name in file
        }


def _encode(tables: Mapping[str, Columns]) -> bytes:
    """Return tables as safetensors, with each column named NUMBER/TABLE/COLUMN/KIND.

    A column of text is stored as UTF-8, with a zero byte after each value.
    """
    arrays: dict[str, np.ndarray] = {}
    for table, columns in tables.items():
        for column, values in columns.items():
            values = np.asarray(values)
            kind = "numbers"
            if values.dtype.kind in "OU":
                text = "".join(f"{value.replace(chr(0), '')}\0" for value in values.tolist())
                values = np.frombuffer(text.encode("utf-8", "surrogatepass"), "u1")
                kind = "text"
            name = f"{len(arrays):05d}/{table}/{column.encode('unicode_escape').decode()}/{kind}"
            arrays[name] = np.ascontiguousarray(values)
    return safetensors.numpy.save(arrays)


def _decode(content: bytes) -> Tables:
    tables: Tables = {}
    for name, values in sorted(safetensors.numpy.load(content).items()):
        _, table, rest = name.split("/", 2)
        column, _, kind = rest.rpartition("/")
        if kind == "text":
            texts = values.tobytes().decode("utf-8", "surrogatepass").split("\0")[:-1]
            values = np.array(texts, object)
        tables.setdefault(table, {})[column.encode().decode("unicode_escape")] = values
    return tables
