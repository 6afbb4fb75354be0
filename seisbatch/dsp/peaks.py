"""Peaks of a trace, between its samples."""

import numpy as np


def local_maxima(samples: np.ndarray) -> np.ndarray:
    """Return the indices of the local maxima. A flat top counts at its first sample."""
    inner = samples[1:-1]
    return np.flatnonzero((inner > samples[:-2]) & (inner >= samples[2:])) + 1


def refine(samples: np.ndarray, peaks: np.ndarray) -> np.ndarray:
    """Return the positions of local maxima, from the parabola through each and its neighbours.

    >>> refine(-((np.arange(5) - 2.25) ** 2), np.array([2])).tolist()
    [2.25]
    """
    before, at, after = (samples[peaks + shift].astype(float) for shift in (-1, 0, 1))
    return peaks + 0.5 * (before - after) / (before - 2 * at + after)


def nearest_peak(samples: np.ndarray, positions: np.ndarray, reach: float) -> np.ndarray:
    """Return the positive peak nearest to each position, or NaN if none is within `reach`.

    All three are in samples.
    """
    peaks = local_maxima(samples)
    refined = refine(samples, peaks[samples[peaks] > 0])
    if not len(refined):
        return np.full(len(positions), np.nan)
    nearest = refined[np.abs(refined - positions[:, None]).argmin(axis=1)]
    return np.where(np.abs(nearest - positions) <= reach, nearest, np.nan)
