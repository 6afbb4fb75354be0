"""Prepared windows in about the room that their band needs.

A window that is scaled to ±1 is rounded to a millionth. It is far finer than its band, so each
sample nearly follows from the four before it, and only the few bits that do not are stored.
"""

from collections.abc import Sequence

import numpy as np
import zstandard

from seisbatch.columns import Columns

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
    small = steps.astype(np.int8)
    large = np.flatnonzero(small != steps)
    if len(large) > steps.size / 4:
        return {"samples": samples}
    small.ravel()[large] = 0
    return {
        "small": np.frombuffer(zstandard.compress(small.tobytes(), 1), "u1"),
        "shape": np.array(samples.shape),
        "large_at": large.astype(np.uint32),
        "large": steps.ravel()[large],
    }


def unpack(packed: Columns) -> np.ndarray:
    if "samples" in packed:
        return packed["samples"]
    steps = np.frombuffer(zstandard.decompress(packed["small"].tobytes()), "i1").astype(np.int32)
    steps[packed["large_at"]] = packed["large"]
    steps = steps.reshape(packed["shape"])
    for _ in range(_ORDER):
        steps.cumsum(axis=1, out=steps)
    return steps.astype(np.float32) * (1 / _STEPS)
