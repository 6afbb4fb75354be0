"""Delay-and-sum beams of traces (stations, time), for many slownesses at once."""

from functools import lru_cache

import numpy as np
from scipy import fft, ndimage

from seisbatch.dsp import spectral

#: A Gaussian is this many standard deviations wide at half its height, and is cut off at so many.
_HALF_HEIGHT_WIDTH, _CUT_OFF = 2.355, 2.5


def steered(traces: np.ndarray, delays: np.ndarray, index: np.ndarray) -> np.ndarray:
    """Return each trace's samples at `index` plus its delay, as (trials, stations, times).

    The delays (trials, stations) are in samples, and are rounded.
    """
    starts = np.rint(delays).astype(int) + traces.shape[1] * np.arange(len(traces))
    samples = traces.ravel()
    step = int(index[1] - index[0]) if len(index) > 1 else 0
    inside = starts.min() + index[0] >= 0 and starts.max() + index[-1] < len(samples)
    if inside and step > 0 and (np.diff(index) == step).all():  # whole runs are copied at a time
        runs = np.lib.stride_tricks.sliding_window_view(samples, index[-1] - index[0] + 1)
        return runs[:, ::step][starts + index[0]]
    return samples.take(starts[..., None] + index, mode="clip")


def smoothed(power: np.ndarray, width: float) -> np.ndarray:
    """Return the running mean under a Gaussian that is `width` samples wide at half its height."""
    deviation = width / _HALF_HEIGHT_WIDTH
    return ndimage.gaussian_filter1d(power, deviation, mode="nearest", truncate=_CUT_OFF)


def smoothing_reach(width: float) -> int:
    """Return how many samples to either side count in `smoothed`."""
    return int(_CUT_OFF * width / _HALF_HEIGHT_WIDTH + 0.5)


@lru_cache(maxsize=8)
def smoothing_matrix(count: int, width: float) -> np.ndarray:
    """Return M such that `rows @ M` equals `smoothed(rows, width)`, but is far quicker."""
    return smoothed(np.eye(count, dtype=np.float32), width)


def semblance(traces: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the beam's share of the energy for each set of weights (sets, stations).

    It is 1 / stations for incoherent traces, and 1 for identical ones.
    """
    beams = weights @ traces
    return np.vecdot(beams, beams) / (weights.sum(axis=-1) * (weights @ np.vecdot(traces, traces)))


def phase_weighted(traces: np.ndarray) -> np.ndarray:
    """Return the mean trace times its squared phase coherence (Schimmel and Paulssen)."""
    analytic = spectral.analytic(traces, fft.next_fast_len(2 * traces.shape[-1]))
    coherence = np.abs((analytic / (np.abs(analytic) + 1e-300)).mean(axis=-2))
    return traces.mean(axis=-2) * coherence**2
