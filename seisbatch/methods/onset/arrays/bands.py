"""Choose the bands in which a group's sensors see the reference phase above their noise.

Removing the response of a short-period sensor raises its noise at long periods until that swamps
even an explosion. A broadband sensor may instead see a great earthquake at long periods alone.
"""

from functools import cache, lru_cache

import numpy as np
from scipy import fft, ndimage

from seisbatch.dsp import spectral
from seisbatch.methods.onset.arrays.sections import RATE_HZ, RecordSection

Band = tuple[float, float]

#: A band is good enough to align in, and to beam in, from these signal-to-noise ratios.
_ALIGNMENT_SNR, _BEAM_SNR = 12.0, 4.0
#: The phase is sought within these times of its prediction, as an RMS over so many seconds.
_SOUGHT_S, _RMS_S = (-9.0, 14.0), 3.0
#: This share of the power before the phase lies below the level that counts as quiet.
_QUIET_SHARE = 0.3
#: A trace fades in over its first 2 s.
_FADE = spectral.ramp(np.arange(2 * RATE_HZ + 1), 0, 2 * RATE_HZ)


def choose(broad: RecordSection, band_hz: Band) -> tuple[Band, Band]:
    """Return the band to align in, which is as wide as may be, and the band to beam in.

    That is the job's `band_hz` if it will do. `broad` holds the usable stations' reference phase.
    """
    low_hz, high_hz = band_hz

    @cache
    def snr(band: Band) -> float:
        return _median_snr(within(broad, band, band_hz))

    def first_clear(bands: list[Band], enough: float) -> Band:
        for band in bands:
            if snr(band) >= enough:
                return band
        best = max(map(snr, bands))
        return next(band for band in bands if snr(band) >= best / 1.5)

    lows_hz = [low for step in range(-4, 9) if (low := low_hz * 2 ** (step / 2)) < high_hz / 1.9]
    narrower = [(low, high_hz) for low in lows_hz if low > low_hz]
    lower = [(low_hz / 2, high_hz / 2)]
    wider = [(low, high_hz) for low in lows_hz if low < low_hz]
    return (
        first_clear([*wider, band_hz, *narrower, *lower], _ALIGNMENT_SNR),
        first_clear([band_hz, *narrower, *lower], _BEAM_SNR),
    )


def within(broad: RecordSection, band: Band, band_hz: Band) -> RecordSection:
    """Return a broad section in a narrower band. It was cut for the job's `band_hz`."""
    if band == (band_hz[0] / 4, band_hz[1]):
        return broad
    count = broad.traces.shape[1]
    size = fft.next_fast_len(count + round(10 / band[0] * RATE_HZ), real=True)
    # The section has its upper corner already, so that one is moved out of the way.
    top_hz = band[1] if band[1] < band_hz[1] else 10 * RATE_HZ
    gain = _gain(size, (band[0], top_hz))
    has_data = broad.traces != 0
    # A trace that began abruptly would ring, and pass for an arrival.
    fade = _FADE.take(has_data.cumsum(axis=1), mode="clip")
    traces = fft.irfft(fft.rfft(broad.traces * fade, size) * gain, size)[:, :count]
    return RecordSection(traces * has_data, broad.reach_s)


@lru_cache(maxsize=64)
def _gain(size: int, band: Band) -> np.ndarray:
    return spectral.causal_butterworth(fft.rfftfreq(size, 1 / RATE_HZ), band, 4)


def _median_snr(section: RecordSection) -> float:
    """Return the median over the stations of the largest RMS, over the quiet RMS before it."""
    width = round(_RMS_S * RATE_HZ)
    power = ndimage.uniform_filter1d(np.square(section.traces), width)[:, ::10].clip(1e-300)
    time_s = np.arange(power.shape[1]) * 10 / RATE_HZ - section.reach_s
    loudest = (power * ((time_s >= _SOUGHT_S[0]) & (time_s <= _SOUGHT_S[1]))).argmax(axis=1)
    first = (section.traces != 0).argmax(axis=1) // 10 + width // 10
    rows, columns = np.arange(len(power)), np.arange(power.shape[1])
    before = (columns >= first[:, None]) & (columns < loudest[:, None])
    ordered = np.sort(np.where(before, power, power.max()))
    rank = _QUIET_SHARE * np.maximum(before.sum(axis=1) - 1, 0)
    lower, upper = (ordered[rows, whole(rank).astype(int)] for whole in (np.floor, np.ceil))
    quiet = lower + rank % 1 * (upper - lower)
    ratios = np.where(first < loudest, power[rows, loudest] / quiet, 0)
    return float(np.sqrt(np.median(ratios)))
