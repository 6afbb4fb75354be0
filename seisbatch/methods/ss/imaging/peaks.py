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
from seisbatch.methods.ss.moveout import TIME_S

#: A reflection differs from the main pulse, so its side lobes are known only to this share.
_MISFIT = 0.12

_FINE, _SIZE = 8, 1024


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

    def at(self, position: np.ndarray) -> np.ndarray:
        """Copies (..., time) that peak at these positions."""
        return self._copies[0][self._row(position)]

    def doubt(self, position: np.ndarray, height: np.ndarray) -> np.ndarray:
        """The variance that is left where such copies were taken out. Nothing can be told from
        them within their first side lobes."""
        return np.square(height, dtype="f4") * self._copies[1][self._row(position)]

    def _row(self, position: np.ndarray) -> np.ndarray:
        return np.rint(_FINE * (_SIZE // 2 - np.nan_to_num(position))).astype(int)

    @cached_property
    def _copies(self) -> list[np.ndarray]:
        analytic = fft.fftshift(2 * _FINE * fft.ifft(self.spectrum.astype("f4"), _FINE * _SIZE))
        reach = _FINE * (len(TIME_S) - 1) + 1
        near = np.abs(np.arange(len(analytic)) / _FINE - _SIZE // 2) < 0.65 * self.period_s
        doubt = np.where(near, 1e6, np.abs(_MISFIT * analytic) ** 2).astype("f4")
        parts = np.ascontiguousarray(analytic.real), doubt
        return [sliding_window_view(own, reach)[:, ::_FINE] for own in parts]


def highest(
    traces: np.ndarray, noise: np.ndarray, span: tuple[float, float], *, either_sign: bool = False
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Position, height and height over the noise of each trace's clearest peak within the span.

    A trace without one has NaN, 0 and 0.
    """
    first = min(max(int(np.ceil(span[0])), 1), len(TIME_S) - 2)
    end = max(min(int(span[1]) + 1, len(TIME_S) - 1), first + 1)
    before, at, after = (traces[:, first + step : end + step] for step in (-1, 0, 1))
    # A true extreme lies further from zero than both of its neighbours.
    extreme = ((at - before) * at > 0) & ((at - after) * at >= 0)
    ratio = extreme * (np.abs(at) if either_sign else at.clip(0)) / noise[..., first:end]
    best = np.arange(len(traces)), ratio.argmax(axis=1)
    before, at, after, ratio = before[best], at[best], after[best], ratio[best]
    shift = 0.5 * (before - after) / np.where(ratio > 0, before - 2 * at + after, np.nan)
    height = np.nan_to_num(at - 0.25 * (before - after) * shift)
    return first + best[1] + shift, height, ratio


def pursue(
    traces: np.ndarray, noise: np.ndarray, wavelet: Wavelet, span: tuple[float, float], count: int
) -> np.ndarray:
    """(3, trace, count): what `highest` gives of either sign, clearest first."""
    rest, variance, found = traces.astype("f4"), np.square(noise, dtype="f4"), []
    for _ in range(count):
        found.append(highest(rest, np.sqrt(variance), span, either_sign=True))
        position, height = found[-1][0], found[-1][1][:, None].astype("f4")
        rest -= height * wavelet.at(position)
        variance = variance + wavelet.doubt(position, height)
    return np.stack(found, axis=-1)
