"""Prepared windows in about the room that their band needs.

A window that is scaled to ±1 is rounded to a millionth. It is far finer than its band, so each
sample nearly follows from the four before it, and only the few bits that do not are stored.
"""

from collections.abc import Sequence

import numpy as np
import torch
import zstandard

from seisbatch.core.columns import Columns

_STEPS, _ORDER = np.float32(2**20), 4


def _scaled(samples: np.ndarray) -> bool:
    return samples.ndim == 2 and bool((np.maximum(samples.max(1), -samples.min(1)) == 1).all())


def rounded(windows: Sequence[np.ndarray]) -> np.ndarray:
    """As they come back from storage, so that a result never depends on having been cached."""
    samples = np.array(windows, np.float32)
    return np.rint(samples * _STEPS) * (1 / _STEPS) if _scaled(samples) else samples


def pack(samples: np.ndarray) -> Columns:
    """
    >>> waves = rounded([np.cos(np.arange(5000) / 40)])
    >>> bool((unpack(pack(waves)) == waves).all()), len(pack(waves)["small"]) < 2500
    (True, True)
    """
    if not _scaled(samples):
        return {"samples": samples}
    steps = (samples * _STEPS).astype(np.int32)
    for _ in range(_ORDER):
        steps[:, 1:] = steps[:, 1:] - steps[:, :-1]
    sizes = ((steps << 1) ^ (steps >> 31)).view("<u4").ravel()  # small of either sign is small
    width = next(n for n in (1, 2, 3, 4) if np.count_nonzero(sizes > 256**n - 1) < sizes.size / 50)
    large = np.flatnonzero(sizes > 256**width - 1)
    planes = sizes.view("u1").reshape(-1, 4).T[:width]
    return {
        "small": np.frombuffer(zstandard.compress(planes.tobytes(), 1), "u1"),
        "shape": np.array(samples.shape),
        "large_at": large.astype(np.uint32),
        "large": sizes[large],
    }


def unpack(packed: Columns) -> np.ndarray:
    if "samples" in packed:
        return packed["samples"]
    content = np.frombuffer(zstandard.decompress(packed["small"].tobytes()), "u1")
    first, *others = content.reshape(-1, packed["shape"].prod()).astype(np.uint32)
    for number, plane in enumerate(others, start=1):
        first |= plane << 8 * number
    first[packed["large_at"]] = packed["large"]
    steps = torch.from_numpy(((first >> 1) ^ -(first & 1)).view(np.int32).reshape(packed["shape"]))
    for _ in range(_ORDER):
        steps.cumsum_(1)  # NumPy's takes seven times as long
    return steps.numpy().astype(np.float32) * (1 / _STEPS)
