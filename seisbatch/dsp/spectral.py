"""Response removal, zero-phase filtering and resampling in one pass through the spectrum."""

from collections.abc import Callable
from fractions import Fraction
from functools import lru_cache
from typing import get_args

import numpy as np
from scipy import fft

from seisbatch.core.records import Motion, Response
from seisbatch.dsp.cut import Segment

#: A function that returns the complex gain at frequencies in Hz.
Transfer = Callable[[np.ndarray], np.ndarray]

#: Resampling by inverse FFT may misplace the last sample by this share of a sample.
MAX_STRETCH_SAMPLES = 1e-3


def butterworth(frequency_hz: np.ndarray, band_hz: tuple[float, float], corners: int) -> np.ndarray:
    """Return the gain of a Butterworth band-pass that is run forwards and backwards.

    >>> butterworth(np.array([0.02, 0.04, 0.08]), (0.02, 0.08), 2).round(6).tolist()
    [0.5, 1.0, 0.5]
    """
    low, high = band_hz
    inside = (frequency_hz * (high - low)) ** (2 * corners)
    return inside / (inside + (frequency_hz**2 - low * high) ** (2 * corners))


def slowest_pole(band_hz: tuple[float, float], corners: int) -> complex:
    """Return the pole of a Butterworth band-pass that rings longest, in radians per second.

    >>> pole = slowest_pole((1 / 50, 1 / 15), 4)
    >>> round(-1 / pole.real), round(2 * np.pi / abs(pole.imag))  # its decay and its period, in s
    (37, 50)
    """
    low, high = 2 * np.pi * np.array(band_hz)
    half = np.exp(1j * np.pi * (corners + 1) / (2 * corners)) * (high - low) / 2
    poles = half + np.array([1, -1]) * np.sqrt(half**2 - low * high)
    return complex(poles[poles.real.argmax()])


def causal_butterworth(
    frequency_hz: np.ndarray, band_hz: tuple[float, float], corners: int
) -> np.ndarray:
    """Return the complex gain of one forward pass, which puts nothing ahead of an onset."""
    low, high = band_hz
    s = 1j * frequency_hz
    poles = np.exp(1j * np.pi * (2 * np.arange(corners) + corners + 1) / (2 * corners))
    width = s * (high - low)
    return np.prod([width / (s * s + low * high - pole * width) for pole in poles], axis=0)


def wwssn_short_period(frequency_hz: np.ndarray) -> np.ndarray:
    """Return the WWSSN short-period seismograph's gain for displacement, about 1 at 1 Hz."""
    s = 2j * np.pi * frequency_hz
    poles = (-3.725 + 6.22j, -3.725 - 6.22j, -5.612, -13.24, -21.08)
    return 532.1 * s**3 / np.prod([s - pole for pole in poles], axis=0)


def ramp(x: np.ndarray, zero_at: float, one_at: float) -> np.ndarray:
    """Return a half cosine that is 0 at `zero_at`, 1 at `one_at`, and flat beyond them."""
    return 0.5 - 0.5 * np.cos(np.pi * np.clip((x - zero_at) / (one_at - zero_at), 0, 1))


def response_at(response: Response, frequency_hz: np.ndarray) -> np.ndarray:
    """Return an instrument's complex gain at these frequencies, in counts per metre.

    Responses are nearly power laws, so the logarithms are interpolated.
    """
    log_frequency, log_gain = response.logarithms
    return np.exp(np.interp(np.log(frequency_hz + 1e-12), log_frequency, log_gain))


def convert_motion(frequency_hz: np.ndarray, have: Motion, want: Motion) -> np.ndarray:
    """Return the gain that differentiates or integrates one ground motion into another."""
    order = get_args(Motion).index(want) - get_args(Motion).index(have)
    return (2j * np.pi * np.maximum(frequency_hz, 1e-9)) ** order


def analytic(samples: np.ndarray, size: int, gain: np.ndarray | float = 1.0) -> np.ndarray:
    """Return the analytic signal along the last axis, filtered by `gain` (..., size // 2 + 1).

    The samples are padded with zeros to `size` for the transform. The result has their own length.
    """
    return 2 * fft.ifft(fft.rfft(samples, size) * gain, size)[..., : samples.shape[-1]]


def detrend(samples: np.ndarray) -> np.ndarray:
    """Return the samples with their least-squares line removed."""
    count = len(samples)
    x = _centred_indices(count)
    detrended = x * (-12 * np.einsum("i,i", x, samples) / (count * (count**2 - 1) or 1))
    detrended -= samples.sum() / count
    detrended += samples
    return detrended


@lru_cache(maxsize=32)
def _centred_indices(count: int) -> np.ndarray:
    return np.arange(count) - (count - 1) / 2


def taper(segment: Segment, before_s: float, after_s: float) -> Segment:
    """Return the segment detrended, and tapered over its first `before_s` and last `after_s`."""
    samples = detrend(segment.samples)
    for seconds, view in ((before_s, samples), (after_s, samples[::-1])):
        count = min(round(seconds * segment.rate_hz), len(samples) // 2)
        if count:
            view[:count] *= _rising_taper(count)
    return Segment(samples, segment.start_s, segment.rate_hz)


@lru_cache(maxsize=32)
def _rising_taper(count: int) -> np.ndarray:
    return ramp(np.arange(count), 0, count)


def grid(
    extent_s: float, raw_hz: float, rate_hz: float, highest_hz: float
) -> tuple[int, np.ndarray]:
    """Return the length of the FFT for resampling, and the frequencies in Hz that are kept.

    `extent_s` of samples are taken from the rate `raw_hz` to the rate `rate_hz`.
    """
    # A quarter more keeps the filter's ringing from wrapping around.
    step = Fraction(raw_hz / rate_hz).limit_denominator(100).numerator or 1
    size = step * fft.next_fast_len(int(1.25 * extent_s * raw_hz / step) + 1, real=True)
    period_s = size / raw_hz
    top_hz = min(highest_hz, raw_hz / 2, rate_hz / 2)
    return size, np.arange(int(np.ceil(top_hz * period_s))) / period_s


def rolled_off(spectrum: np.ndarray) -> np.ndarray:
    """Taper the last fifth of a spectrum to zero, in place, and return the spectrum."""
    edge = _rising_taper(len(spectrum) // 5 + 1)
    spectrum[: -len(edge) - 1 : -1] *= edge
    return spectrum


def chirp_sum(spectrum: np.ndarray, count: int, cycle: float) -> np.ndarray:
    """Return `count` samples of an inverse transform whose period is `cycle` samples.

    The period need not be a whole number (Bluestein's algorithm). SciPy has this too, but in a
    module that takes longer to import than a small job takes to run.
    """
    length = len(spectrum)
    size = fft.next_fast_len(length + count)
    chirp = np.exp(1j * np.pi * np.arange(max(length, count)) ** 2 / cycle)
    kernel = np.concatenate([chirp[length - 1 : 0 : -1], chirp[:count]]).conj()
    product = fft.fft(spectrum * chirp[:length], size) * fft.fft(kernel, size)
    return fft.ifft(product)[length - 1 :][:count] * chirp[:count]


def resample(
    segment: Segment,
    transfer: Transfer,
    *,
    start_s: float,
    rate_hz: float,
    count: int,
    highest_hz: float = np.inf,
) -> np.ndarray:
    """Filter a tapered segment by `transfer`, and return `count` samples from `start_s`.

    The resampling to `rate_hz` is zero-phase, and exact to a fraction of a sample for any ratio of
    rates. Content above `highest_hz` or either Nyquist frequency is dropped. Outside the segment
    the result is zero.
    """
    times = start_s + np.arange(count) / rate_hz
    extent_s = max(segment.end_s, times[-1]) - min(segment.start_s, start_s)
    size, frequency = grid(extent_s, segment.rate_hz, rate_hz, highest_hz)
    period_s = size / segment.rate_hz
    spectrum = rolled_off(fft.rfft(segment.samples, size)[: len(frequency)] * transfer(frequency))
    spectrum *= np.exp(2j * np.pi * frequency * (start_s - segment.start_s)) / size
    cycle = period_s * rate_hz
    if abs(cycle - round(cycle)) < MAX_STRETCH_SAMPLES:
        result = fft.irfft(spectrum, round(cycle), norm="forward")[:count]
    else:
        result = 2 * chirp_sum(spectrum, count, cycle).real - spectrum[0].real
    margin = 0.5 / rate_hz
    return np.where(
        (times > segment.start_s - margin) & (times < segment.end_s + margin), result, 0
    )


def resized(samples: np.ndarray, count: int) -> np.ndarray:
    """Return the same waveform, resampled to `count` samples along the last axis."""
    if count == samples.shape[-1]:
        return samples
    return fft.irfft(fft.rfft(samples, norm="forward"), count, norm="forward")
