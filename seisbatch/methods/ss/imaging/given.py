"""Resamples and nulls for a stack that was made elsewhere, and so has no records to draw from."""

import numpy as np
from scipy import fft

from seisbatch.methods.ss.imaging import measure
from seisbatch.methods.ss.imaging.peaks import Wavelet
from seisbatch.methods.ss.imaging.stack import Stack

#: A stretch of one period holds about two independent values.
_FREEDOM_PER_PERIOD = 2.0
#: Each of the two reflectors that are taken out uses up two values: its time and its height.
_FREEDOM_USED = 4


def stack(trace: np.ndarray, spans: measure.Spans, count: int, rng: np.random.Generator) -> Stack:
    """Return a ready-made stack with `count` resamples and as many nulls.

    All that is left without the 410 and the 660 is taken as noise, and given random phases. If the
    trace is too short to measure that, its noise is infinite.
    """
    wavelet = Wavelet.of(trace)
    known = np.isfinite(trace)
    quiet = spans.quiet & known
    nulls = np.zeros((count, len(trace)))
    freedom = _FREEDOM_PER_PERIOD * quiet.sum() / wavelet.period_s - _FREEDOM_USED
    if freedom < 2:
        return Stack(trace, np.full(len(trace), np.inf), nulls, nulls)
    samples = np.nan_to_num(trace)
    reflectors = measure.search(samples[None], np.where(known, 1, np.inf), wavelet, spans)
    position, height, _ = reflectors[:, 0, : measure.OTHER]
    residual = (samples - height @ wavelet.at(position))[quiet] * np.sqrt(
        1 + _FREEDOM_USED / freedom
    )
    spectrum = np.abs(fft.rfft(residual))
    random_phases = np.exp(2j * np.pi * rng.random((count, len(spectrum))))
    # The level of the noise is itself uncertain.
    levels = np.sqrt(freedom / rng.chisquare(freedom, (count, 1)))
    nulls[:, quiet] = levels * fft.irfft(spectrum * random_phases, len(residual))
    return Stack(
        trace, np.where(known, residual.std() + 1e-9, np.inf), samples + nulls, nulls, freedom
    )
