"""Delay-and-sum beams of traces (stations, time), for many slownesses at once."""

import numpy as np
from scipy import fft, ndimage

from seisbatch.dsp import spectral


def steered(traces: np.ndarray, delays: np.ndarray, index: np.ndarray) -> np.ndarray:
    """(trials, stations, times): at `index` plus the delays (trials, stations), in samples."""
    starts = np.rint(delays).astype(int) + traces.shape[1] * np.arange(len(traces))
    return traces.ravel().take(starts[..., None] + index, mode="clip")


def smoothed(power: np.ndarray, width: float) -> np.ndarray:
    """The mean around each sample under a bell that is `width` samples wide at half its height."""
    return ndimage.gaussian_filter1d(power, width / 2.355, mode="nearest", truncate=2.5)


def semblance(traces: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For weights (sets, stations): the beam's share of the energy, from 1 / stations to 1."""
    beams = weights @ traces
    return np.vecdot(beams, beams) / (weights.sum(axis=-1) * (weights @ np.vecdot(traces, traces)))


def phase_weighted(traces: np.ndarray) -> np.ndarray:
    """The mean, times the square of how well the phases agree (Schimmel and Paulssen)."""
    analytic = spectral.analytic(traces, fft.next_fast_len(2 * traces.shape[-1]))
    agreement = np.abs((analytic / (np.abs(analytic) + 1e-300)).mean(axis=-2))
    return traces.mean(axis=-2) * agreement**2
