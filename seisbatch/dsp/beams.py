"""Delay-and-sum beams of traces (stations, time), for many slownesses at once."""

import numpy as np
from scipy import fft, ndimage

from seisbatch.dsp import spectral


def steered(traces: np.ndarray, delays: np.ndarray, index: np.ndarray) -> np.ndarray:
    """Return each trace's samples at `index` plus its delay, as (trials, stations, times).

    The delays (trials, stations) are in samples, and are rounded.
    """
    starts = np.rint(delays).astype(int) + traces.shape[1] * np.arange(len(traces))
    return traces.ravel().take(starts[..., None] + index, mode="clip")


def smoothed(power: np.ndarray, width: float) -> np.ndarray:
    """Return the running mean under a Gaussian that is `width` samples wide at half its height."""
    return ndimage.gaussian_filter1d(power, width / 2.355, mode="nearest", truncate=2.5)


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
