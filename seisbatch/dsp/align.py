"""Delays between similar waveforms by cross-correlation. All lags and delays are in samples."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import fft

_REWEIGHTINGS = 5
#: Each trace is paired with at most so many others, so that the work grows as the traces do.
_MAX_PARTNERS = 40


def shifted(traces: np.ndarray, starts: np.ndarray, count: int) -> np.ndarray:
    """Return `count` samples of each of the traces (traces, time), from that trace's start.

    A start may lie between two samples.
    """
    size = fft.next_fast_len(count + 32, real=True)
    whole_starts = np.floor(starts).astype(int)
    firsts = whole_starts - 16
    taper, radians = _taper_and_radians(size)
    cuts = np.empty((len(traces), size), np.float32)  # single precision is far faster
    for cut, trace, first in zip(cuts, traces, firsts.tolist(), strict=True):
        if 0 <= first <= len(trace) - size:
            cut[:] = trace[first : first + size]
        else:
            cut[:] = trace.take(first + np.arange(size), mode="clip")
    cuts *= taper
    angle = (starts - whole_starts).astype(np.float32)[:, None] * radians
    turns = np.empty(angle.shape, np.complex64)
    turns.real, turns.imag = np.cos(angle), np.sin(angle)
    turns *= fft.rfft(cuts)
    return fft.irfft(turns, size)[:, 16 : 16 + count].astype(float)


@lru_cache(maxsize=64)
def _taper_and_radians(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Return a taper of this length, and the radians to a sample at each of its frequencies."""
    taper = np.clip(np.minimum(np.arange(size), np.arange(size)[::-1]) / 12, 0, 1)
    return taper.astype(np.float32), (2 * np.pi * fft.rfftfreq(size)).astype(np.float32)


def peak(
    values: np.ndarray, counts: np.ndarray | int | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the position and height of the maximum along the last axis.

    The position is interpolated between samples by a parabola. If `counts` are given, only so many
    values at the start of each row are searched.
    """
    rows = values.reshape(-1, values.shape[-1])
    ends: np.ndarray | int = rows.shape[1]
    searched = rows
    if counts is not None:
        ends = np.broadcast_to(counts, values.shape[:-1]).ravel()
        searched = np.where(np.arange(rows.shape[1]) < ends[:, None], rows, -np.inf)
    index, top = np.arange(len(rows)), searched.argmax(axis=1)
    inner = np.minimum(np.maximum(top, 1), ends - 2)
    before, at, after = (rows[index, inner + lag] for lag in (-1, 0, 1))
    shift = 0.5 * (before - after) / np.minimum(before - 2 * at + after, -1e-30)
    position = np.where(top == inner, top + shift, top)
    return position.reshape(values.shape[:-1]), rows[index, top].reshape(values.shape[:-1])


def sliding_correlation(templates: np.ndarray, traces: np.ndarray) -> np.ndarray:
    """Return the normalised correlation of templates with each stretch of the longer traces.

    Templates (..., n) and traces (..., m) give (..., m - n + 1).
    """
    stretches = np.lib.stride_tricks.sliding_window_view(traces, templates.shape[-1], axis=-1)
    if traces.ndim == 1:  # one copy makes this a single matrix product
        stretches = np.ascontiguousarray(stretches)
        products = templates @ stretches.T
    else:
        products = np.vecdot(stretches, templates[..., None, :])
    energy = np.vecdot(stretches, stretches) * np.vecdot(templates, templates)[..., None]
    return products / np.sqrt(energy + 1e-300)


@dataclass(frozen=True)
class Alignment:
    """The result of `multichannel`. Each array has one value for each trace.

    Attributes:
        delays: The delays in samples, whose median is 0.
        errors: The weighted RMS misfit of the trace's pairs, in samples.
        polarity: 1 for the majority, and -1 for a trace that is reversed.
        correlation: The median correlation with the other traces.
    """

    delays: np.ndarray
    errors: np.ndarray
    polarity: np.ndarray
    correlation: np.ndarray


def multichannel(traces: np.ndarray, reach: int, *, either_sign: bool) -> Alignment:
    """Return the delays that best fit the lags between pairs of traces (VanDecar and Crosson).

    `traces` is (traces, time), and lags are sought within `reach` samples. A pair that skips a
    cycle loses its weight. With `either_sign`, traces may have reversed polarity.
    """
    count = len(traces)
    size = fft.next_fast_len(traces.shape[1] + reach, real=True)
    normalised = traces / (np.linalg.norm(traces, axis=1, keepdims=True) + 1e-300)
    spectra = fft.rfft(normalised.astype(np.float32), size)
    first, second = _pairs(count)
    correlations = fft.irfft(spectra[first] * spectra[second].conj(), size)[
        :, np.arange(-reach, reach + 1)
    ]

    def matrix(values: np.ndarray, mirror: int = 1) -> np.ndarray:
        square = np.zeros((count, count))
        square[first, second], square[second, first] = values, mirror * values
        return square

    polarity = np.ones(count)
    if either_sign:
        votes = matrix(correlations.max(axis=1) ** 3 + correlations.min(axis=1) ** 3)
        polarity = np.where(np.linalg.eigh(votes)[1][:, -1] < 0, -1.0, 1.0)
        if polarity.sum() < 0:
            polarity *= -1
    position, height = peak(correlations * (polarity[first] * polarity[second])[:, None])
    lags = matrix(position - reach, -1)
    prior_weights = matrix(height.clip(0.01) ** 4)
    weights = prior_weights
    for _ in range(_REWEIGHTINGS):
        normal = np.diag(weights.sum(axis=1)) - weights + weights.mean()
        delays = np.linalg.solve(normal, (weights * lags).sum(axis=1))
        misfit = lags - (delays[:, None] - delays)
        scale = max(3 * float(np.median(np.abs(misfit[first, second]))), 0.5)
        weights = prior_weights / (1 + (misfit / scale) ** 2) + 1e-12
    errors = np.sqrt((weights * misfit**2).sum(axis=1) / weights.sum(axis=1))
    paired = matrix(np.ones(len(first))) > 0  # every trace has the same number of partners
    median_correlation = np.median(matrix(height)[paired].reshape(count, -1), axis=1)
    return Alignment(delays - np.median(delays), errors, polarity, median_correlation)


def _pairs(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the indices of the first and of the second trace of each pair to be correlated."""
    if count <= _MAX_PARTNERS + 1:
        first, second = np.triu_indices(count, 1)
        return first, second
    steps = np.linspace(1, (count - 1) // 2, _MAX_PARTNERS // 2).round().astype(int)
    first = np.repeat(np.arange(count), len(steps))
    return first, (first + np.tile(steps, count)) % count
