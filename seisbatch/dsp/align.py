"""Delays between like waveforms by cross-correlation. All lags and delays are in samples."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

_REWEIGHTINGS = 5
#: Each trace is paired with at most so many others, so that the work grows as the traces do.
_PARTNERS = 40


def shifted(traces: np.ndarray, starts: np.ndarray, count: int) -> np.ndarray:
    """`count` samples of each trace from its own start, which may lie between two samples."""
    size = fft.next_fast_len(count + 32, real=True)
    whole = np.floor(starts).astype(int)
    index = (whole[:, None] - 16 + np.arange(size)).clip(0, traces.shape[1] - 1)
    margins = np.clip(np.minimum(np.arange(size), np.arange(size)[::-1]) / 12, 0, 1)
    cuts = traces.ravel().take(index + traces.shape[1] * np.arange(len(traces))[:, None])
    spectra = fft.rfft((cuts * margins).astype(np.float32))  # single precision is far faster
    angle = np.outer(starts - whole, 2 * np.pi * fft.rfftfreq(size)).astype(np.float32)
    spectra *= np.cos(angle) + 1j * np.sin(angle)
    return fft.irfft(spectra, size)[:, 16 : 16 + count].astype(float)


def peak(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The position, between samples, and the height of the highest along the last axis."""
    top = values.argmax(axis=-1)[..., None]
    inner = top.clip(1, values.shape[-1] - 2)
    before, at, after = (np.take_along_axis(values, inner + i, -1) for i in (-1, 0, 1))
    shift = 0.5 * (before - after) / np.minimum(before - 2 * at + after, -1e-30)
    return np.where(top == inner, top + shift, top)[..., 0], values.max(axis=-1)


def sliding_correlation(templates: np.ndarray, traces: np.ndarray) -> np.ndarray:
    """Of templates (..., n) with each stretch of the longer traces (..., m): (..., m - n + 1)."""
    stretches = np.lib.stride_tricks.sliding_window_view(traces, templates.shape[-1], axis=-1)
    products = (stretches @ templates[..., None])[..., 0]
    energy = np.vecdot(stretches, stretches) * np.vecdot(templates, templates)[..., None]
    return products / np.sqrt(energy + 1e-300)


@dataclass(frozen=True)
class Alignment:
    """For each trace. `polarity` is 1 for the majority, and `likeness` its median correlation."""

    delays: np.ndarray
    errors: np.ndarray
    polarity: np.ndarray
    likeness: np.ndarray


def multichannel(traces: np.ndarray, reach: int, *, either_sign: bool) -> Alignment:
    """The delays that best fit the lags of pairs (VanDecar and Crosson), with a median of 0.

    Pairs that slip a cycle lose their weight. Lags are sought within `reach`.
    """
    count, size = len(traces), fft.next_fast_len(traces.shape[1] + reach, real=True)
    unit = traces / (np.linalg.norm(traces, axis=1, keepdims=True) + 1e-300)
    spectra, (a, b) = fft.rfft(unit.astype(np.float32), size), _pairs(count)
    pairs = fft.irfft(spectra[a] * spectra[b].conj(), size)[:, np.arange(-reach, reach + 1)]

    def matrix(values: np.ndarray, mirror: int = 1) -> np.ndarray:
        found = np.zeros((count, count))
        found[a, b], found[b, a] = values, mirror * values
        return found

    polarity = np.ones(count)
    if either_sign:
        votes = matrix(pairs.max(axis=1) ** 3 + pairs.min(axis=1) ** 3)
        polarity = np.where(np.linalg.eigh(votes)[1][:, -1] < 0, -1.0, 1.0)
        polarity *= 1 if polarity.sum() >= 0 else -1
    position, height = peak(pairs * (polarity[a] * polarity[b])[:, None])
    lags, trust = matrix(position - reach, -1), matrix(height.clip(0.01) ** 4)
    weights, scale = trust, 1.0
    for _ in range(_REWEIGHTINGS):
        normal = np.diag(weights.sum(axis=1)) - weights + weights.mean()
        delays = np.linalg.solve(normal, (weights * lags).sum(axis=1))
        misfit = lags - (delays[:, None] - delays)
        scale = max(3 * float(np.median(np.abs(misfit[a, b]))), 0.5)
        weights = trust / (1 + (misfit / scale) ** 2) + 1e-12
    errors = np.sqrt((weights * misfit**2).sum(axis=1) / weights.sum(axis=1))
    likeness = np.nanmedian(np.where(trust > 0, matrix(height), np.nan), axis=1)
    return Alignment(delays - np.median(delays), errors, polarity, likeness)


def _pairs(count: int) -> tuple[np.ndarray, np.ndarray]:
    if count <= _PARTNERS + 1:
        first, second = np.triu_indices(count, 1)
        return first, second
    steps = np.linspace(1, (count - 1) // 2, _PARTNERS // 2).round().astype(int)
    first = np.repeat(np.arange(count), len(steps))
    return first, (first + np.tile(steps, count)) % count
