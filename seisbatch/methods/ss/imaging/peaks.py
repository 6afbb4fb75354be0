"""Take reflectors out of traces one by one, each with its side lobes.

Positions are fractional indices into `TIME_S`. All functions work on many traces at once, so that
resampled and null stacks pass through the same code as the real one.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from seisbatch.dsp.spectral import ramp
from seisbatch.earth import resonance
from seisbatch.methods.ss.imaging.traces import ZERO
from seisbatch.methods.ss.physics.moveout import TIME_S

#: A reflection differs from the main pulse, so its side lobes are known only to this share.
_MISFIT = 0.12

#: A wavelet is tabulated at this many steps to a sample.
_OVERSAMPLING = 8
_FFT_SIZE = 1024
_FROM_PEAK_S = np.abs(np.arange(_OVERSAMPLING * _FFT_SIZE) / _OVERSAMPLING - _FFT_SIZE // 2)


@dataclass(frozen=True)
class Wavelet:
    """The main phase of a stack, which every reflector repeats.

    It is symmetric and has a height of 1, so its `spectrum` is real.
    """

    spectrum: np.ndarray

    @staticmethod
    def of(trace: np.ndarray) -> "Wavelet":
        """Return the wavelet of a stack, made by mirroring the later half of its main phase."""
        half = np.nan_to_num(trace[ZERO:]) * ramp(TIME_S[ZERO:], TIME_S[-1], 45)
        return Wavelet((2 * fft.rfft(half, _FFT_SIZE).real - half[0]) / half[0])

    @cached_property
    def period_s(self) -> float:
        return resonance.period_s(fft.rfftfreq(_FFT_SIZE), self.spectrum)

    def at(self, position: np.ndarray, end: int | None = None) -> np.ndarray:
        """Return copies (..., time) that peak at these positions, cut off at the index `end`."""
        return self._tables[0][..., :end][self._table_index(position)]

    def residual_variance(
        self, position: np.ndarray, height: np.ndarray, end: int | None = None
    ) -> np.ndarray:
        """Return the variance (..., time) that is left where such copies were taken out.

        It is huge within their first side lobes, where nothing can be told from them.
        """
        variances = self._tables[1][..., :end][self._table_index(position)]
        return np.square(height, dtype="f4") * variances

    def _table_index(self, position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        fine = np.rint(
            _OVERSAMPLING * (_FFT_SIZE // 2 - np.where(np.isnan(position), 0, position))
        ).astype(int)
        return fine % _OVERSAMPLING, fine // _OVERSAMPLING

    @cached_property
    def _tables(self) -> list[np.ndarray]:
        """Return the wavelet and its residual variance, as (fraction of a sample, shift, time)."""
        analytic = fft.fftshift(
            2 * _OVERSAMPLING * fft.ifft(self.spectrum.astype("f4"), _OVERSAMPLING * _FFT_SIZE)
        )
        variance = _MISFIT**2 * (np.square(analytic.real) + np.square(analytic.imag))
        variance[0.65 * self.period_s > _FROM_PEAK_S] = 1e6
        # By the fraction of a sample, so that each copy lies in one piece.
        parts = (
            np.ascontiguousarray(values.reshape(_FFT_SIZE, _OVERSAMPLING).T)
            for values in (analytic.real, variance)
        )
        return [sliding_window_view(values, len(TIME_S), axis=1) for values in parts]


def highest(
    traces: np.ndarray, noise: np.ndarray, span: tuple[float, float], *, either_sign: bool = False
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the position, height and score of each trace's clearest peak within the span.

    The score is the height over the noise. A trace without a peak has NaN, 0 and 0. With
    `either_sign` a trough may win, which has a negative height and a positive score.
    """
    first = min(max(int(np.ceil(span[0])), 1), len(TIME_S) - 2)
    end = max(min(int(span[1]) + 1, len(TIME_S) - 1), first + 1)
    before = traces[:, first - 1 : end - 1]
    at = traces[:, first:end]
    after = traces[:, first + 1 : end + 1]
    ratio = at / noise[..., first:end]
    # A true extreme lies further from zero than both of its neighbours.
    tops = ratio * ((at > before) & (at >= after))
    if either_sign:
        ratio *= (at < before) & (at <= after)
        np.maximum(tops, np.negative(ratio, out=ratio), out=tops)
    best = np.arange(len(traces)), tops.argmax(axis=1)
    before, at, after = before[best], at[best], after[best]
    ratio = np.maximum(tops[best], 0)
    has_peak = ratio > 0
    # The top of a parabola through the three samples.
    slope = before - after
    shift = 0.5 * slope / np.where(has_peak, before - 2 * at + after, np.nan)
    return first + best[1] + shift, np.where(has_peak, at - 0.25 * slope * shift, 0), ratio


def pursue(
    traces: np.ndarray, noise: np.ndarray, wavelet: Wavelet, span: tuple[float, float], count: int
) -> np.ndarray:
    """Find `count` peaks or troughs by matching pursuit: each is taken out before the next.

    Returns:
        What `highest` gives for each, clearest first, as (3, trace, `count`).
    """
    end = min(int(span[1]) + 2, len(TIME_S))  # nothing later is looked at
    residual = traces[:, :end].astype("f4")
    peaks = []
    variance = np.broadcast_to(np.square(noise[..., :end], dtype="f4"), residual.shape).copy()
    for remaining in range(count, 0, -1):
        peaks.append(highest(residual, np.sqrt(variance), span, either_sign=True))
        if remaining > 1:
            position, height, _ = peaks[-1]
            height = height[:, None].astype("f4")
            residual -= height * wavelet.at(position, end)
            variance += wavelet.residual_variance(position, height, end)
    return np.stack(peaks, axis=-1)
