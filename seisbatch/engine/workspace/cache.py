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
from seisbatch.storage.hdf5 import Format, read_table, stored, write_table
from seisbatch.storage.retries import retry_io

FORMAT = Format("seisbatch-part", 4, "Run the job again, which computes it anew.")
#: A bundle is full with so many results, or so many bytes.
FULL_COUNT, FULL_BYTES = 128, 32_000_000
#: A kill loses at most a quarter of the work so far, within these seconds.
_WAIT_S = (0.2, 60.0)
_PREFIX = "bundle-"


@dataclass(frozen=True)
class Location:
    """A result of an earlier release has a file to itself, and no `size`."""

    file: str
    byte: int = 0
    size: int = 0
    crc32: int = 0


class ResultCache:
    def __init__(self, folder: Path, world: World | None = None) -> None:
        """With a `world`, all ranks call it together and share the reading."""
        self.folder = folder
        self._waiting: dict[str, bytes] | None = None
        self._lock, self._begun, self._written = threading.RLock(), 0.0, 0.0
        self.reload(world or World())

    def reload(self, world: World) -> None:
        """Learn what the folder holds now. All ranks call it together."""
        self._files = world.on_root(lambda: _list(self.folder))
        indexes = world.map(self._files, lambda name: _index(self.folder / name))
        self._places = {key: place for index in indexes for key, place in index.items()}

    def __contains__(self, key: str) -> bool:
        return key in self._places

    def read(self, key: str) -> Tables:
        place = self._places[key]
        if not place.size:
            return _read_loose(self.folder / place.file)
        return _decode(_read(self.folder, place))

    def read_or_make(self, key: str, make: Callable[[], Tables]) -> Tables:
        """Return a result, which is made if it is missing or damaged.

        Within `writing` it is then stored. Otherwise a damaged file is removed, so that the next
        run stores its results again.
        """
        try:
            return self.read(key) if self._waiting is not None else self.read_or_discard(key)
        except (KeyError, DamagedFileError):
            self.put(key, tables := make())
            return tables

    def read_or_discard(self, key: str) -> Tables:
        """A damaged result is removed with those in the same file, so that they are made again."""
        try:
            return self.read(key)
        except DamagedFileError as error:
            if not isinstance(error.__cause__, PermissionError):
                remove(self.folder / self._places[key].file)
            raise

    @contextmanager
    def writing(self) -> Iterator["ResultCache"]:
        """Outside it `put` keeps nothing. What is waiting is written even if the block fails."""
        self._waiting, self._begun = {}, time.monotonic()
        self._written = self._begun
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
        if self._waiting is None:
            return
        content, now = _encode(tables), time.monotonic()
        with self._lock:
            self._waiting[key] = content
            due = now - self._written > np.clip((now - self._begun) / 4, *_WAIT_S)
            if due or _fill(list(map(len, self._waiting.values()))) >= 1:
                self.flush()

    def flush(self) -> None:
        with self._lock:
            if self._waiting:
                self._places |= _write(self.folder, self._waiting)
                self._waiting.clear()
            self._written = time.monotonic()


def compact(folder: Path, keep: Set[str] | None, world: World) -> None:
    """Leave only these keys, or all, in bundles that are at least half full, but for one. All ranks
    call it."""
    world.barrier()
    shelf = ResultCache(folder, world)
    live: dict[str, dict[str, Location]] = {name: {} for name in shelf._files}
    for key, place in shelf._places.items():
        if keep is None or key in keep:
            live[place.file][key] = place
    merges: list[dict[str, Location]] = [{}]
    for name, own in live.items():
        if own and name.startswith(_PREFIX) and _fill([p.size for p in own.values()]) < 0.5:
            merges += [{}] * (_fill([p.size for p in merges[-1].values()]) >= 0.5)
            merges[-1] |= own
    merges = [own for own in merges if len({place.file for place in own.values()}) > 1]

    def merge(places: dict[str, Location]) -> None:
        contents = {}
        for key, place in places.items():
            with suppress(DamagedFileError):
                contents[key] = _read(folder, place)
        _write(folder, contents)
        for name in {place.file for place in places.values()}:
            remove(folder / name)

    world.map(merges, merge)
    world.map([name for name, own in live.items() if not own], lambda name: remove(folder / name))


def _fill(sizes: list[int]) -> float:
    return max(len(sizes) / FULL_COUNT, sum(sizes) / FULL_BYTES)


@retry_io
def _list(folder: Path) -> list[str]:
    """The oldest first, so that a result that was made again overrules a damaged one."""
    names = (path.name for path in folder.glob("*.h5"))
    return sorted(names, key=lambda name: (name.startswith(_PREFIX), name))


def _index(path: Path) -> dict[str, Location]:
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
        first, table = stored(file, "content").id.get_offset(), read_table(file, "index")
    rows = zip(*(table[name].tolist() for name in ("key", "byte", "size", "crc32")), strict=True)
    return {key: Location(path.name, first + byte, size, crc32) for key, byte, size, crc32 in rows}


@retry_io
def _write(folder: Path, contents: Mapping[str, bytes]) -> dict[str, Location]:
    if not contents:
        return {}
    name, sizes = (
        f"{_PREFIX}{time.time_ns():x}-{uuid.uuid4().hex[:8]}.h5",
        [len(own) for own in contents.values()],
    )
    index = {"key": list(contents), "byte": np.cumsum([0, *sizes[:-1]]).tolist(), "size": sizes}
    index["crc32"] = [zlib.crc32(own) for own in contents.values()]
    with FORMAT.create(folder / name) as file:
        file["content"] = np.frombuffer(b"".join(contents.values()), "u1")
        write_table(file, "index", index)
        first = file["content"].id.get_offset()
    return {
        key: Location(name, first + byte, size, crc32)
        for key, byte, size, crc32 in zip(*index.values(), strict=True)
    }


@retry_io
def _read(folder: Path, place: Location) -> bytes:
    content = b""
    with suppress(FileNotFoundError), (folder / place.file).open("rb") as file:
        file.seek(place.byte)
        content = file.read(min(place.size, os.fstat(file.fileno()).st_size))
    if len(content) != place.size or zlib.crc32(content) != place.crc32:
        raise DamagedFileError(f"{folder / place.file} fails its checksum", FORMAT.remedy)
    return content


@retry_io
def _read_loose(path: Path) -> Tables:
    """Formats 1 and 2 have a dataset for each table, and plain arrays for the samples."""
    with FORMAT.open(path) as file:
        return {
            name: {"samples": stored(file, name)[:]}
            if name.endswith("samples")
            else read_table(file, name)
            for name in file
        }


def _encode(tables: Mapping[str, Columns]) -> bytes:
    """As safetensors, under the names NUMBER/TABLE/COLUMN/KIND. Text is UTF-8, ended by zeros."""
    arrays: dict[str, np.ndarray] = {}
    for table, columns in tables.items():
        for column, values in columns.items():
            values, kind = np.asarray(values), "numbers"
            if values.dtype.kind in "OU":
                text = "".join(f"{own.replace(chr(0), '')}\0" for own in values.tolist())
                values, kind = np.frombuffer(text.encode("utf-8", "surrogatepass"), "u1"), "text"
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
