"""Lossless packing of samples, in blocks that can be read one at a time.

A packed trace is the byte count of each block, as 32-bit little-endian integers, and then the
blocks. Each block is a Zstandard frame with a checksum. The first byte of its content says how
often the samples were differenced, plus `_FLOATS_AS_INTEGERS` if they are floats that were stored
as integers. The rest is their bytes in planes: the lowest byte of every sample, then the next, and
so on. Differences are zigzag-encoded (0, -1, 1, -2 become 0, 1, 2, 3), so that small ones of either
sign are small unsigned numbers.
"""

import threading
from functools import lru_cache
from itertools import pairwise

import numpy as np
import zstandard

#: The number of samples in each block but the last.
BLOCK = 16384
#: The type in which the byte counts of the blocks are stored.
SIZES = np.dtype("<u4")

_FLOATS_AS_INTEGERS = 4


def block_count(samples: int) -> int:
    """Return the number of blocks that this many samples are packed in."""
    return -(-samples // BLOCK)


def pack(samples: np.ndarray, order: int | None = None) -> bytes:
    """Return the samples packed, as differences of this `order`, or else of the best from 1 to 3.

    A block of floats is differenced only if all of them are whole numbers.

    >>> wave = np.arange(5, dtype="i4")
    >>> unpack(pack(wave)[4:], wave.dtype, 5).tolist()
    [0, 1, 2, 3, 4]
    """
    compressor = zstandard.ZstdCompressor(level=1, write_checksum=True)
    samples = np.ascontiguousarray(samples, samples.dtype.newbyteorder("<"))
    blocks = [
        _pack_block(samples[first : first + BLOCK], compressor, order)
        for first in range(0, len(samples), BLOCK)
    ]
    return b"".join([np.array([len(block) for block in blocks], SIZES).tobytes(), *blocks])


def _pack_block(
    samples: np.ndarray, compressor: zstandard.ZstdCompressor, order: int | None
) -> bytes:
    width = samples.itemsize
    mode = 0
    if samples.dtype.kind == "f":
        with np.errstate(invalid="ignore"):
            integers = samples.astype(f"<i{width}")
        if integers.astype(samples.dtype).tobytes() == samples.tobytes():
            samples, mode = integers, _FLOATS_AS_INTEGERS
    values = samples.view(f"<i{width}")
    if samples.dtype.kind != "f":
        # Integers wrap around, so every difference can be undone.
        for _ in range(order or 3):
            differences = values.copy()
            differences[1:] -= values[:-1]
            order_so_far = mode % _FLOATS_AS_INTEGERS
            if not order and order_so_far and _typical_size(differences) >= _typical_size(values):
                break
            values = differences
            mode += 1
        values = (values << 1) ^ (values >> (8 * width - 1))  # zigzag
    planes = values.view("u1").reshape(-1, width).T
    stream = compressor.compressobj(1 + planes.size)
    parts = [stream.compress(bytes([mode]))]
    for plane in planes:  # each is compressed apart, since their statistics differ
        parts += [stream.compress(plane.tobytes()), stream.flush(zstandard.COMPRESSOBJ_FLUSH_BLOCK)]
    return b"".join([*parts, stream.flush()])


def _typical_size(values: np.ndarray) -> float:
    """Return the sum of the magnitudes of every 16th value, as a guide to the packed size."""
    return float(np.abs(values[3::16], dtype=float).sum())


@lru_cache(maxsize=8)
def _decompressor(_thread: int) -> zstandard.ZstdDecompressor:
    """Return a thread's decompressor. One decompressor must not serve two threads at once."""
    return zstandard.ZstdDecompressor()


def unpack(block: bytes | memoryview, dtype: np.dtype, count: int) -> np.ndarray:
    """Return the `count` samples of one block. Raise `ValueError` if it is damaged."""
    width = dtype.itemsize
    try:
        if zstandard.frame_content_size(block) != 1 + count * width:
            raise ValueError("a block has the wrong length")
        content = _decompressor(threading.get_ident()).decompress(block)
    except zstandard.ZstdError as error:
        raise ValueError(str(error)) from error
    mode = content[0]
    planes = np.frombuffer(content, "u1", offset=1).reshape(width, count)
    values = from_planes(planes, width)
    if mode:
        values = undo_differences(values, mode % _FLOATS_AS_INTEGERS)
    if mode >= _FLOATS_AS_INTEGERS:
        return values.astype(dtype)
    return values.view(dtype.newbyteorder("<"))


def unpack_all(packed: bytes | memoryview, dtype: np.dtype, count: int) -> np.ndarray:
    """Return all `count` samples of what `pack` gave. Raise `ValueError` if it is damaged.

    >>> wave = np.arange(40_000, dtype="i4") ** 2
    >>> bool((unpack_all(pack(wave), wave.dtype, len(wave)) == wave).all())
    True
    """
    sizes = np.frombuffer(packed, SIZES, block_count(count))
    edges = (sizes.nbytes + np.cumsum([0, *sizes.tolist()])).tolist()
    samples = np.empty(count, dtype)
    for first, (start, end) in zip(range(0, count, BLOCK), pairwise(edges), strict=True):
        samples[first : first + BLOCK] = unpack(packed[start:end], dtype, min(BLOCK, count - first))
    return samples


def from_planes(planes: np.ndarray, width: int) -> np.ndarray:
    """Return unsigned integers of `width` bytes, from their lowest bytes as (byte, sample)."""
    joined = np.zeros((planes.shape[1], width), "u1")
    for number, plane in enumerate(planes):
        joined[:, number] = plane
    return joined.view(f"<u{width}")[:, 0]


def undo_differences(zigzagged: np.ndarray, order: int) -> np.ndarray:
    """Return the integers whose differences of this order, along the last axis, were zigzagged."""
    values = ((zigzagged >> 1) ^ -(zigzagged & 1)).view(f"<i{zigzagged.itemsize}")
    for _ in range(order):
        values.cumsum(axis=-1, out=values)
    return values
