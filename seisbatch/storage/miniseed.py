"""miniSEED records, stored as they came behind an index, so that a window can be decoded alone.

A stored trace begins with the length of its records in bytes and the number of its blocks. A block
is a run of whole records. The index gives for each block the number of samples up to its end, and
a CRC-32 of its bytes. The records follow. All numbers are 32-bit little-endian integers.
"""

import zlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np

#: A block has this many bytes, unless it is the last or one record is longer.
BLOCK_BYTES = 8192
#: The type of the numbers that precede the records.
NUMBER = np.dtype("<u4")
#: The byte at which the header of a record has its number of samples.
_COUNT_BYTE = 30


@dataclass(frozen=True)
class Records:
    """The undecoded records of one unbroken trace. They support `len` and slices, as an array does.

    Attributes:
        content: The bytes, of shape (record, byte).
        counts: The number of samples in each record.
        dtype: The type of the samples.
    """

    content: np.ndarray
    counts: np.ndarray
    dtype: np.dtype

    def __len__(self) -> int:
        return int(self._ends[-1])

    @cached_property
    def _ends(self) -> np.ndarray:
        return self.counts.cumsum()

    def __getitem__(self, part: slice) -> np.ndarray:
        first, end, step = part.indices(len(self))
        records, skipped = self.around(first, end)
        samples, _ = decode(records.content, self.dtype, int(records.counts.sum()))
        return samples[first - skipped : end - skipped : step]

    def around(self, first: int, end: int) -> tuple["Records", int]:
        """Return the records that hold these samples, and the number of samples before them."""
        ends = self._ends
        rows = slice(np.searchsorted(ends, first, "right"), np.searchsorted(ends, end) + 1)
        skipped = int(self.counts[: rows.start].sum())
        return Records(self.content[rows], self.counts[rows], self.dtype), skipped

    def index(self) -> bytes:
        """Return the bytes that are stored before the records."""
        record_bytes = self.content.shape[1]
        step = records_per_block(record_bytes)
        content, block_bytes = self.content.reshape(-1).data, step * record_bytes
        firsts = range(0, len(content), block_bytes)
        ends = [*self._ends[step - 1 : -1 : step].tolist(), len(self)]
        checksums = [zlib.crc32(content[first : first + block_bytes]) for first in firsts]
        return np.array([record_bytes, len(firsts), *ends, *checksums], NUMBER).tobytes()


def records_per_block(record_bytes: int) -> int:
    """Return how many records of this length form a block."""
    return max(BLOCK_BYTES // record_bytes, 1)


def sample_counts(content: np.ndarray) -> np.ndarray:
    """Return the number of samples in each of some records (record, byte) of one byte order."""
    fields = content[:, _COUNT_BYTE : _COUNT_BYTE + 2]
    return fields.view(f"{byte_order(content[0, :24].tobytes())}u2")[:, 0].astype(np.int64)


def byte_order(header: bytes) -> str:
    """Return ">" if the year and the day of this header make sense as big-endian, or else "<"."""
    year, day = int.from_bytes(header[20:22], "big"), int.from_bytes(header[22:24], "big")
    return ">" if 1900 <= year <= 2100 and 1 <= day <= 366 else "<"


def decode(content: np.ndarray, dtype: np.dtype, count: int) -> tuple[np.ndarray, list[int]]:
    """Return the `count` samples of consecutive records (record, byte), and the faulty records.

    The samples of a record that does not decode are NaN, which makes all of them floats. The list
    has the index of the first sample of each such record.
    """
    samples = _decoded(content, count)
    if samples is not None:
        return samples, []
    samples = np.full(count, np.nan, np.promote_types(dtype, np.float32))
    faulty = []
    first = 0
    for row, record_count in enumerate(sample_counts(content).tolist()):
        piece = _decoded(content[row : row + 1], record_count)
        if piece is None:
            faulty.append(first)
        else:
            samples[first : first + record_count] = piece
        first += record_count
    return samples, faulty


def _decoded(content: np.ndarray, count: int) -> np.ndarray | None:
    """Return the samples of some records, or None unless they decode to one run of `count`.

    libmseed only warns if a Steim record fails its check, and then returns wrong samples.
    """
    import pymseed

    if not count:
        return np.empty(0, np.int32)
    pymseed.clear_error_messages()
    try:
        channels = pymseed.MS3TraceList.from_buffer(content.reshape(-1).data, unpack_data=True)
        segments = [segment for channel in channels for segment in channel]
    except (ValueError, RuntimeError):
        return None
    if pymseed.clear_error_messages() or len(segments) != 1 or segments[0].numsamples != count:
        return None
    return segments[0].np_datasamples.copy()
