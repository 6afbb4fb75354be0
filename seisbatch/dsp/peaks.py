"""Peaks of a trace, between its samples."""

import numpy as np


def local_maxima(samples: np.ndarray) -> np.ndarray:
    inner = samples[1:-1]
    return np.flatnonzero((inner > samples[:-2]) & (inner >= samples[2:])) + 1


def refine(samples: np.ndarray, peaks: np.ndarray) -> np.ndarray:
    """Positions of local maxima, from the parabola through each and its neighbours.

    >>> refine(-((np.arange(5) - 2.25) ** 2), np.array([2])).tolist()
    [2.25]
    """
    before, at, after = (samples[peaks + shift].astype(float) for shift in (-1, 0, 1))
    return peaks + 0.5 * (before - after) / (before - 2 * at + after)


def nearest_peak(samples: np.ndarray, positions: np.ndarray, reach: float) -> np.ndarray:
    """Each position moved to the nearest positive peak, or NaN if none is within `reach`."""
    peaks = local_maxima(samples)
    found = refine(samples, peaks[samples[peaks] > 0])
    if not len(found):
        return np.full(len(positions), np.nan)
    nearest = found[np.abs(found - positions[:, None]).argmin(axis=1)]
    return np.where(np.abs(nearest - positions) <= reach, nearest, np.nan)
