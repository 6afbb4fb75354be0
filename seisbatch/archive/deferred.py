"""Samples that are read only if they are used: most jobs need one window of one channel."""

import zlib
from bisect import bisect_left, bisect_right
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate, pairwise
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from seisbatch.core.records import Trace
from seisbatch.core.times import after
from seisbatch.errors import DamagedFileError
from seisbatch.storage import codec, files, miniseed
from seisbatch.storage.retries import retry_io

#: This many bytes are read along with the sizes of the blocks, so a short trace takes one read.
_HEAD_BYTES = 65536
#: A trace is read ahead only up to this size. Of a longer one, a job needs too small a part.
_AHEAD_BYTES = 500_000


def checksum(samples: Any) -> int:
    """Return the CRC-32 of an array's little-endian bytes, or the stored one of a `Deferred`."""
    if isinstance(samples, Deferred):
        return samples.crc32
    return zlib.crc32(np.ascontiguousarray(samples, samples.dtype.newbyteorder("<")).data)


@dataclass(frozen=True, kw_only=True)
class Deferred:
    """A stand-in for a trace's array, which supports `len` and slices and reads on demand.

    This base class reads uncompressed samples, as format 1 stores them.

    Attributes:
        path: The file that holds the samples.
        byte: The offset in that file at which they begin.
        count: The number of samples.
        dtype: Their type.
        crc32: Their checksum, taken at ingest.
    """

    path: Path
    byte: int
    count: int
    dtype: np.dtype
    crc32: int

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, part: slice) -> np.ndarray:
        return self.array[part]

    @cached_property
    def array(self) -> np.ndarray:
        """Return all samples, which are read once and then stay in memory."""
        return self.load()

    @retry_io
    def load(self) -> np.ndarray:
        """Read all samples, verify their checksum, and return them without caching them."""
        samples = self._read_all()
        if checksum(samples) != self.crc32:
            raise self._damage_error()
        return samples

    def _read_all(self) -> np.ndarray:
        return np.frombuffer(self._read(0, self.count * self.dtype.itemsize), self.dtype)

    def _read(self, offset: int, size: int) -> bytearray:
        """Return `size` bytes, from `offset` bytes into this trace."""
        start = self.byte + offset
        with self.path.open("rb", buffering=0) as file:
            if not 0 <= start <= start + size <= file.seek(0, 2):
                raise self._damage_error()
            file.seek(start)
            content = bytearray(size)
            unfilled = memoryview(content)
            while unfilled:
                bytes_read = file.readinto(unfilled)
                if not bytes_read:
                    break
                unfilled = unfilled[bytes_read:]
        return content

    def _damage_error(self) -> DamagedFileError:
        return DamagedFileError(
            f"{self.path} holds samples that fail their checksum",
            "Run `seisbatch verify --set-aside` on the archive, and ingest its source files again.",
        )


@dataclass(frozen=True, kw_only=True)
class Blocked(Deferred):
    """Deferred samples that take `size` bytes, in blocks. A slice reads only those it touches."""

    #: What the column `trace_encoding` says of such samples.
    ENCODING: ClassVar[str]

    size: int
    _blocks: dict[int, np.ndarray] = field(default_factory=dict, compare=False, repr=False)

    def __getitem__(self, part: slice) -> np.ndarray:
        first, end, step = part.indices(self.count)
        if step != 1 or first >= end:
            return self.array[part]
        edges = self._edges
        blocks = range(bisect_right(edges, first) - 1, bisect_left(edges, end))
        if missing := [block for block in blocks if block not in self._blocks]:
            span = range(missing[0], missing[-1] + 1)
            self._blocks.update(zip(span, retry_io(self._unpack)(span), strict=True))
        pieces = [
            self._blocks[block][max(first - edges[block], 0) : end - edges[block]]
            for block in blocks
        ]
        return pieces[0] if len(pieces) == 1 else np.concatenate(pieces)

    def read_ahead(self) -> None:
        """Ask the system to fetch these bytes now, so that a later slice need not wait for them."""
        if not self._blocks and self.size <= _AHEAD_BYTES:
            files.read_ahead(self.path, self.byte, self.size)

    @retry_io
    def packed(self) -> bytearray:
        """Return the bytes as they are stored."""
        return self._read(0, self.size)

    def _read_all(self) -> np.ndarray:
        return np.concatenate([np.empty(0, self.dtype), *self._unpack(range(len(self._edges) - 1))])

    @cached_property
    def _edges(self) -> list[int]:
        """Return the index of the first sample of each block, and then the number of samples."""
        raise NotImplementedError

    def _unpack(self, blocks: range) -> list[np.ndarray]:
        """Read the blocks with these numbers, and return the samples of each."""
        raise NotImplementedError


@dataclass(frozen=True, kw_only=True)
class Packed(Blocked):
    """Deferred samples that `codec` has packed."""

    ENCODING = ""

    @cached_property
    def _edges(self) -> list[int]:
        return [*range(0, self.count, codec.BLOCK), self.count]

    def _unpack(self, blocks: range) -> list[np.ndarray]:
        block_count = codec.block_count(self.count)
        head = self._read(0, min(self.size, max(block_count * codec.SIZES.itemsize, _HEAD_BYTES)))
        sizes = np.frombuffer(head, codec.SIZES, min(block_count, len(head) // 4)).tolist()
        edges = list(accumulate(sizes, initial=block_count * codec.SIZES.itemsize))
        if edges[-1] != self.size:
            raise self._damage_error()
        start = 0 if edges[blocks.stop] <= len(head) else edges[blocks.start]
        content = memoryview(self._read(start, edges[blocks.stop] - start) if start else head)
        try:
            return [
                codec.unpack(
                    content[edges[block] - start : edges[block + 1] - start],
                    self.dtype,
                    min(self.count - block * codec.BLOCK, codec.BLOCK),
                )
                for block in blocks
            ]
        except ValueError as error:
            raise self._damage_error() from error


@dataclass(frozen=True, kw_only=True)
class Copied(Blocked):
    """Deferred samples that are stored as the miniSEED records in which they came.

    `crc32` is the checksum of their index, which holds one for each block. The samples of a record
    that does not decode are NaN.

    Attributes:
        undecodable: The first sample of each such record that has been read so far.
    """

    ENCODING = "miniseed"

    undecodable: set[int] = field(default_factory=set, compare=False, repr=False)

    @retry_io
    def load(self) -> np.ndarray:
        """Read all samples, verify the checksums of their blocks, and return them uncached."""
        return self._read_all()

    @cached_property
    @retry_io
    def _index(self) -> list[int]:
        """Return the numbers that precede the records, as `storage.miniseed` describes them."""
        width = miniseed.NUMBER.itemsize
        # No more blocks than this fit into the trace.
        most = self.size // miniseed.BLOCK_BYTES + 1
        head = self._read(0, min(self.size // width, 2 + 2 * most) * width)
        numbers = np.frombuffer(head, miniseed.NUMBER)
        index = numbers[: 2 + 2 * int(numbers[1])] if len(numbers) > 1 else numbers
        if len(index) < 2 or zlib.crc32(index.data) != self.crc32:
            raise self._damage_error()
        return index.tolist()

    @cached_property
    def _edges(self) -> list[int]:
        return [0, *self._index[2 : 2 + self._index[1]]]

    def _unpack(self, blocks: range) -> list[np.ndarray]:
        record_bytes, block_count = self._index[:2]
        block_bytes = miniseed.records_per_block(record_bytes) * record_bytes
        start = len(self._index) * miniseed.NUMBER.itemsize + blocks.start * block_bytes
        size = min(len(blocks) * block_bytes, self.size - start)
        content = np.frombuffer(self._read(start, size), "u1")
        for first, block in zip(range(0, size, block_bytes), blocks, strict=True):
            crc32 = zlib.crc32(content[first : first + block_bytes].data)
            if crc32 != self._index[2 + block_count + block]:
                raise self._damage_error()
        edges = self._edges[blocks.start : blocks.stop + 1]
        records = content.reshape(-1, record_bytes)
        samples, faulty = miniseed.decode(records, self.dtype, edges[-1] - edges[0])
        self.undecodable.update(edges[0] + first for first in faulty)
        return [samples[first - edges[0] : end - edges[0]] for first, end in pairwise(edges)]


def load_samples(trace: Trace) -> np.ndarray:
    """Return all samples of a trace, without leaving deferred ones cached in memory."""
    samples = trace.samples
    return samples.load() if isinstance(samples, Deferred) else samples


def decoded_pieces(trace: Trace) -> list[Trace]:
    """Return a trace with its samples read, in pieces wherever miniSEED does not decode."""
    stored, samples = trace.samples, load_samples(trace)
    if not getattr(stored, "undecodable", None):
        return [replace(trace, samples=samples)]
    edges = np.flatnonzero(np.diff(~np.isnan(samples), prepend=False, append=False))
    return [
        replace(
            trace,
            start_ns=after(trace.start_ns, first / trace.rate_hz),
            samples=samples[first:end].astype(stored.dtype),
        )
        for first, end in edges.reshape(-1, 2).tolist()
    ]
