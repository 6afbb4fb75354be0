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

_FINE, _SIZE = 8, 1024
_FROM_PEAK = np.abs(np.arange(_FINE * _SIZE) / _FINE - _SIZE // 2)


@dataclass(frozen=True)
class Wavelet:
    """The main phase of a stack, which every reflector repeats. `spectrum` is real."""

    spectrum: np.ndarray

    @staticmethod
    def of(trace: np.ndarray) -> "Wavelet":
        half = np.nan_to_num(trace[ZERO:]) * ramp(TIME_S[ZERO:], TIME_S[-1], 45)
        return Wavelet((2 * fft.rfft(half, _SIZE).real - half[0]) / half[0])

    @cached_property
    def period_s(self) -> float:
        return resonance.period_s(fft.rfftfreq(_SIZE), self.spectrum)

    def at(self, position: np.ndarray, end: int | None = None) -> np.ndarray:
        """Copies (..., time) that peak at these positions."""
        return self._copies[0][..., :end][self._place(position)]

    def doubt(self, position: np.ndarray, height: np.ndarray, end: int | None = None) -> np.ndarray:
        """The variance that is left where such copies were taken out. Nothing can be told from
        them within their first side lobes."""
        return np.square(height, dtype="f4") * self._copies[1][..., :end][self._place(position)]

    def _place(self, position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        fine = np.rint(_FINE * (_SIZE // 2 - np.where(np.isnan(position), 0, position))).astype(int)
        return fine % _FINE, fine // _FINE

    @cached_property
    def _copies(self) -> list[np.ndarray]:
        analytic = fft.fftshift(2 * _FINE * fft.ifft(self.spectrum.astype("f4"), _FINE * _SIZE))
        doubt = _MISFIT**2 * (np.square(analytic.real) + np.square(analytic.imag))
        doubt[0.65 * self.period_s > _FROM_PEAK] = 1e6
        # By the fraction of a sample, so that each copy lies in one piece.
        parts = (
            np.ascontiguousarray(own.reshape(_SIZE, _FINE).T) for own in (analytic.real, doubt)
        )
        return [sliding_window_view(own, len(TIME_S), axis=1) for own in parts]


def highest(
    traces: np.ndarray, noise: np.ndarray, span: tuple[float, float], *, either_sign: bool = False
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Position, height and height over the noise of each trace's clearest peak within the span.

    A trace without one has NaN, 0 and 0.
    """
    first = min(max(int(np.ceil(span[0])), 1), len(TIME_S) - 2)
    end = max(min(int(span[1]) + 1, len(TIME_S) - 1), first + 1)
    before, at, after = (
        traces[:, first - 1 : end - 1],
        traces[:, first:end],
        traces[:, first + 1 : end + 1],
    )
    ratio = at / noise[..., first:end]
    # A true extreme lies further from zero than both of its neighbours.
    tops = ratio * ((at > before) & (at >= after))
    if either_sign:
        ratio *= (at < before) & (at <= after)
        np.maximum(tops, np.negative(ratio, out=ratio), out=tops)
    best = np.arange(len(traces)), tops.argmax(axis=1)
    before, at, after, ratio = before[best], at[best], after[best], np.maximum(tops[best], 0)
    found, slope = ratio > 0, before - after
    shift = 0.5 * slope / np.where(found, before - 2 * at + after, np.nan)
    return first + best[1] + shift, np.where(found, at - 0.25 * slope * shift, 0), ratio


def pursue(
    traces: np.ndarray, noise: np.ndarray, wavelet: Wavelet, span: tuple[float, float], count: int
) -> np.ndarray:
    """(3, trace, count): what `highest` gives of either sign, clearest first."""
    end = min(int(span[1]) + 2, len(TIME_S))  # nothing later is looked at
    rest, found = traces[:, :end].astype("f4"), []
    variance = np.broadcast_to(np.square(noise[..., :end], dtype="f4"), rest.shape).copy()
    for left in range(count, 0, -1):
        found.append(highest(rest, np.sqrt(variance), span, either_sign=True))
        if left > 1:
            position, height = found[-1][0], found[-1][1][:, None].astype("f4")
            rest -= height * wavelet.at(position, end)
            variance += wavelet.doubt(position, height, end)
    return np.stack(found, axis=-1)
