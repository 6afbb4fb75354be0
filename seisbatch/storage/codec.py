"""Lossless packing of samples, in blocks that can be read one at a time.

A packed trace is the byte count of each block, as 32-bit little-endian integers, and then the
blocks. Each block is a Zstandard frame with a checksum. Its first byte says how often the samples
were differenced, plus `_WHOLE` if they are floats stored as integers. The rest is their bytes, the
lowest of every sample first. Differences are zigzagged, so that small ones of either sign are
small.
"""

import threading
from functools import lru_cache
from itertools import pairwise

import numpy as np
import zstandard

BLOCK = 16384
SIZES = np.dtype("<u4")

_WHOLE = 4


def block_count(samples: int) -> int:
    return -(-samples // BLOCK)


def pack(samples: np.ndarray, order: int | None = None) -> bytes:
    """Return the samples packed, with differences of this `order` or else of the best, up to 3.

    >>> wave = np.arange(5, dtype="i4")
    >>> unpack(pack(wave)[4:], wave.dtype, 5).tolist()
    [0, 1, 2, 3, 4]
    """
    packer = zstandard.ZstdCompressor(level=1, write_checksum=True)
    samples = np.ascontiguousarray(samples, samples.dtype.newbyteorder("<"))
    blocks = [
        _pack_block(samples[i : i + BLOCK], packer, order) for i in range(0, len(samples), BLOCK)
    ]
    return b"".join([np.array([len(block) for block in blocks], SIZES).tobytes(), *blocks])


def _pack_block(samples: np.ndarray, packer: zstandard.ZstdCompressor, order: int | None) -> bytes:
    width, mode = samples.itemsize, 0
    if samples.dtype.kind == "f":
        with np.errstate(invalid="ignore"):
            whole = samples.astype(f"<i{width}")
        if whole.astype(samples.dtype).tobytes() == samples.tobytes():
            samples, mode = whole, _WHOLE
    values = samples.view(f"<i{width}")
    if samples.dtype.kind != "f":
        # Integers wrap around, so every difference can be undone.
        for _ in range(order or 3):
            steps = values.copy()
            steps[1:] -= values[:-1]
            if not order and mode % _WHOLE and _size(steps) >= _size(values):
                break
            values, mode = steps, mode + 1
        values = (values << 1) ^ (values >> (8 * width - 1))
    planes = values.view("u1").reshape(-1, width).T
    stream = packer.compressobj(1 + planes.size)
    parts = [stream.compress(bytes([mode]))]
    for plane in planes:  # each has statistics of its own
        parts += [stream.compress(plane.tobytes()), stream.flush(zstandard.COMPRESSOBJ_FLUSH_BLOCK)]
    return b"".join([*parts, stream.flush()])


def _size(values: np.ndarray) -> float:
    return float(np.abs(values[3::16], dtype=float).sum())


@lru_cache(maxsize=8)
def _unpacker(_thread: int) -> zstandard.ZstdDecompressor:
    """One may not serve two threads at once."""
    return zstandard.ZstdDecompressor()


def unpack(block: bytes | memoryview, dtype: np.dtype, count: int) -> np.ndarray:
    """One block of `count` samples. Raises `ValueError` if it is damaged."""
    width = dtype.itemsize
    try:
        if zstandard.frame_content_size(block) != 1 + count * width:
            raise ValueError("a block has the wrong length")
        content = _unpacker(threading.get_ident()).decompress(block)
    except zstandard.ZstdError as error:
        raise ValueError(str(error)) from error
    planes, mode = np.frombuffer(content, "u1", offset=1).reshape(width, count), content[0]
    values = from_planes(planes, width)
    if mode:
        values = undo_differences(values, mode % _WHOLE)
    return values.astype(dtype) if mode >= _WHOLE else values.view(dtype.newbyteorder("<"))


def unpack_all(packed: bytes | memoryview, dtype: np.dtype, count: int) -> np.ndarray:
    """Return all `count` samples of what `pack` gave. Raises `ValueError` if it is damaged.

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
