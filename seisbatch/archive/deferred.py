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

#: So much is read with the sizes of the blocks, which for a short trace is all.
_HEAD_BYTES = 65536


def checksum(samples: Any) -> int:
    if isinstance(samples, Deferred):
        return samples.crc32
    return zlib.crc32(np.ascontiguousarray(samples, samples.dtype.newbyteorder("<")).data)


@dataclass(frozen=True, kw_only=True)
class Deferred:
    """Stands in for a trace's array, as far as its length and its slices go.

    This kind lies in the file as it is, which is how format 1 stores it.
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
        return self.load()

    @retry_io
    def load(self) -> np.ndarray:
        """All samples, checked against the checksum of those that were ingested."""
        samples = self._all()
        if checksum(samples) != self.crc32:
            raise self._damage()
        return samples

    def _all(self) -> np.ndarray:
        return np.frombuffer(self._read(0, self.count * self.dtype.itemsize), self.dtype)

    def _read(self, first: int, size: int) -> bytearray:
        with self.path.open("rb", buffering=0) as file:
            if not 0 <= self.byte + first <= self.byte + first + size <= file.seek(0, 2):
                raise self._damage()
            file.seek(self.byte + first)
            rest = memoryview(content := bytearray(size))
            while rest and (got := file.readinto(rest)):
                rest = rest[got:]
        return content

    def _damage(self) -> DamagedFileError:
        return DamagedFileError(
            f"{self.path} holds samples that fail their checksum",
            "Run `seisbatch verify --set-aside` on the archive, and ingest its source files again.",
        )


@dataclass(frozen=True, kw_only=True)
class Packed(Deferred):
    """`size` bytes as `codec` packs them. A slice reads only the blocks that it touches."""

    size: int
    _blocks: dict[int, np.ndarray] = field(default_factory=dict, compare=False, repr=False)

    def __getitem__(self, part: slice) -> np.ndarray:
        first, end, step = part.indices(self.count)
        if step != 1 or first >= end:
            return self.array[part]
        numbers = range(first // codec.BLOCK, codec.block_count(end))
        if missing := [number for number in numbers if number not in self._blocks]:
            span = range(missing[0], missing[-1] + 1)
            self._blocks.update(zip(span, retry_io(self._unpack)(span), strict=True))
        pieces = [
            self._blocks[n][max(first - n * codec.BLOCK, 0) : end - n * codec.BLOCK]
            for n in numbers
        ]
        return pieces[0] if len(pieces) == 1 else np.concatenate(pieces)

    @retry_io
    def packed(self) -> bytearray:
        return self._read(0, self.size)

    def _all(self) -> np.ndarray:
        return np.concatenate(
            [np.empty(0, self.dtype), *self._unpack(range(codec.block_count(self.count)))]
        )

    def _unpack(self, numbers: range) -> list[np.ndarray]:
        count = codec.block_count(self.count)
        head = self._read(0, min(self.size, max(count * codec.SIZES.itemsize, _HEAD_BYTES)))
        sizes = np.frombuffer(head, codec.SIZES, min(count, len(head) // 4)).tolist()
        edges = list(accumulate(sizes, initial=count * codec.SIZES.itemsize))
        if edges[-1] != self.size:
            raise self._damage()
        start = 0 if edges[numbers.stop] <= len(head) else edges[numbers.start]
        content = memoryview(self._read(start, edges[numbers.stop] - start) if start else head)
        try:
            return [
                codec.unpack(
                    content[edges[n] - start : edges[n + 1] - start],
                    self.dtype,
                    min(self.count - n * codec.BLOCK, codec.BLOCK),
                )
                for n in numbers
            ]
        except ValueError as error:
            raise self._damage() from error
