"""Store prepared windows in about the room that their band needs.

A window that is scaled to ±1 is rounded to a millionth, and so becomes integers for the archive's
own codec. It is sampled far more finely than its band needs, so its differences are small.
"""

from collections.abc import Sequence

import numpy as np
import zstandard

from seisbatch.core.columns import Columns
from seisbatch.storage import codec

_STEPS = np.float32(2**20)
_INTEGERS = np.dtype("<i4")


def _is_scaled(samples: np.ndarray) -> bool:
    """Return whether these are windows of one component, each with a peak of exactly ±1."""
    return samples.ndim == 2 and bool((np.maximum(samples.max(1), -samples.min(1)) == 1).all())


def rounded(windows: Sequence[np.ndarray]) -> np.ndarray:
    """Return windows as one float32 array, exactly as they would come back from storage.

    So a result never depends on whether its windows were cached. Only windows of shape (count,
    time) that are all scaled to ±1 are rounded.
    """
    samples = np.array(windows, np.float32)
    return np.rint(samples * _STEPS) * (1 / _STEPS) if _is_scaled(samples) else samples


def pack(samples: np.ndarray) -> Columns:
    """Return windows as the columns of a table. They must have come from `rounded`.

    >>> waves = rounded([np.cos(np.arange(5000) / 40)])
    >>> bool((unpack(pack(waves)) == waves).all()), len(pack(waves)["packed"]) < 2500
    (True, True)
    """
    if not _is_scaled(samples):
        return {"samples": samples}
    # The codec takes up to three differences, and these windows are smallest after four.
    differences = np.diff((samples * _STEPS).astype(_INTEGERS), prepend=np.int32(0))
    packed = np.frombuffer(codec.pack(differences.ravel(), order=3), "u1")
    return {"packed": packed, "shape": np.array(samples.shape)}


def unpack(packed: Columns) -> np.ndarray:
    """Return the windows that `pack` was given, in this release or an earlier one."""
    if "samples" in packed:
        return packed["samples"]
    shape = packed["shape"]
    if "small" in packed:
        integers = _unpack_version_3(packed)
    else:
        differences = codec.unpack_all(packed["packed"].data, _INTEGERS, shape.prod())
        integers = differences.reshape(shape).cumsum(axis=1, dtype=_INTEGERS)
    return integers.astype(np.float32) * (1 / _STEPS)


def _unpack_version_3(packed: Columns) -> np.ndarray:
    """Read fourth differences, of which the few `large` ones were kept apart from the `small`."""
    content = np.frombuffer(zstandard.decompress(packed["small"].tobytes()), "u1")
    zigzagged = codec.from_planes(content.reshape(-1, packed["shape"].prod()), 4)
    zigzagged[packed["large_at"]] = packed["large"]
    return codec.undo_differences(zigzagged.reshape(packed["shape"]), 4)
