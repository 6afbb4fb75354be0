"""Resamples and nulls for a stack that was made elsewhere, and so has no records to draw from."""

import numpy as np
from scipy import fft

from seisbatch.methods.ss.imaging import measure
from seisbatch.methods.ss.imaging.peaks import Wavelet
from seisbatch.methods.ss.imaging.stack import Stack

#: A stretch of one period holds about two independent values.
_PER_PERIOD = 2.0
#: A reflector that is taken out uses up two: its time and its height.
_USED = 4


def stack(trace: np.ndarray, spans: measure.Spans, count: int, rng: np.random.Generator) -> Stack:
    """All that is left without the 410 and the 660 is taken as noise, and given random phases."""
    wavelet, known = Wavelet.of(trace), np.isfinite(trace)
    quiet, nulls = spans.quiet & known, np.zeros((count, len(trace)))
    freedom = _PER_PERIOD * quiet.sum() / wavelet.period_s - _USED
    if freedom < 2:
        return Stack(trace, np.full(len(trace), np.inf), nulls, nulls)
    samples = np.nan_to_num(trace)
    found = measure.search(samples[None], np.where(known, 1, np.inf), wavelet, spans)
    position, height, _ = found[:, 0, : measure.OTHER]
    rest = (samples - height @ wavelet.at(position))[quiet] * np.sqrt(1 + _USED / freedom)
    spectrum = np.abs(fft.rfft(rest))
    turns = np.exp(2j * np.pi * rng.random((count, len(spectrum))))
    # The level of the noise is itself uncertain.
    levels = np.sqrt(freedom / rng.chisquare(freedom, (count, 1)))
    nulls[:, quiet] = levels * fft.irfft(spectrum * turns, len(rest))
    return Stack(trace, np.where(known, rest.std() + 1e-9, np.inf), samples + nulls, nulls, freedom)
