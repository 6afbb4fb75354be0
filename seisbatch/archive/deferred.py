"""Samples that are read only if they are used: most jobs need one window of one channel."""

import zlib
from dataclasses import dataclass, field
from functools import cached_property
from itertools import accumulate
from pathlib import Path
from typing import Any

import numpy as np

from seisbatch.errors import DamagedFileError
from seisbatch.storage import codec
from seisbatch.storage.retries import retry_io

#: This many bytes are read along with the sizes of the blocks, so a short trace takes one read.
_HEAD_BYTES = 65536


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
class Packed(Deferred):
    """Deferred samples that `codec` has packed into `size` bytes.

    A slice reads only the blocks that it touches.
    """

    size: int
    _blocks: dict[int, np.ndarray] = field(default_factory=dict, compare=False, repr=False)

    def __getitem__(self, part: slice) -> np.ndarray:
        first, end, step = part.indices(self.count)
        if step != 1 or first >= end:
            return self.array[part]
        blocks = range(first // codec.BLOCK, codec.block_count(end))
        if missing := [block for block in blocks if block not in self._blocks]:
            span = range(missing[0], missing[-1] + 1)
            self._blocks.update(zip(span, retry_io(self._unpack)(span), strict=True))
        pieces = [
            self._blocks[block][max(first - block * codec.BLOCK, 0) : end - block * codec.BLOCK]
            for block in blocks
        ]
        return pieces[0] if len(pieces) == 1 else np.concatenate(pieces)

    @retry_io
    def packed(self) -> bytearray:
        """Return the packed bytes as they are stored."""
        return self._read(0, self.size)

    def _read_all(self) -> np.ndarray:
        return np.concatenate(
            [np.empty(0, self.dtype), *self._unpack(range(codec.block_count(self.count)))]
        )

    def _unpack(self, blocks: range) -> list[np.ndarray]:
        """Read the blocks with these numbers, and return the samples of each."""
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
