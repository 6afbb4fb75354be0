"""A record becomes reflectivity against time, by taking its own main pulse out of it."""

import numpy as np
from scipy import fft

from seisbatch.dsp.spectral import ramp
from seisbatch.methods.ss.physics.moveout import TIME_S

#: The index of the main phase.
ZERO = int(-TIME_S[0])

_SIZE = 640
_PULSE = ramp(TIME_S, -55, -22) * ramp(TIME_S, 55, 30)
_BEFORE = (1 - _PULSE) * (TIME_S < 0)
#: The noise's spectrum is smoothed by keeping these lags of its autocorrelation.
_LAGS = ramp(np.abs(fft.fftfreq(_SIZE, 1 / _SIZE)), 40, 0)


def deconvolved(records: np.ndarray, water_level: float) -> tuple[np.ndarray, np.ndarray]:
    """Records (record, `TIME_S`) without their main phase, and that phase alone, both filtered.

    The filter is the record's own pulse, reversed and divided by the spectrum of its own noise. Of
    all filters, that raises a copy of the pulse furthest above the noise. It turns the pulse into a
    symmetric wavelet of height 1, whatever the source, and so a reflection into a peak of its own
    height and sign. No frequency is taken to be quieter than `water_level` of the loudest.
    """
    valid, samples = np.isfinite(records), np.nan_to_num(records).astype(float)
    pulse, before = (fft.rfft(samples * part, _SIZE) for part in (_PULSE, _BEFORE))
    noise = fft.rfft(fft.irfft(np.abs(before) ** 2, _SIZE) * _LAGS).real
    loudest = noise.max(axis=1, keepdims=True) + 1e-12
    level = noise.clip(0) + water_level * loudest
    # The noise on the pulse correlates with itself, but with no reflection, and so must not count.
    share = np.square(_PULSE).sum() / (valid @ np.square(_BEFORE))[:, None].clip(1)
    own, added = (np.abs(pulse) ** 2 / level), share * noise / level
    added *= np.minimum(1, 0.5 * own.sum(axis=1) / (added.sum(axis=1) + 1e-30))[:, None]
    found, wavelet = (
        np.roll(fft.irfft(spectrum, _SIZE), ZERO, axis=1)[:, : len(TIME_S)]
        for spectrum in (before * pulse.conj() / level, own - added)
    )
    height = wavelet[:, ZERO, None]
    return np.where(valid, found / height, np.nan), wavelet / height


def joined(before: np.ndarray, wavelet: np.ndarray) -> np.ndarray:
    """One trace for both: the wavelet's later half is whole, and no reflection is touched."""
    share = ramp(TIME_S, -50, -25)
    return np.where(share < 1, before * (1 - share), 0) + wavelet * share


def variance(traces: np.ndarray, trust: np.ndarray) -> np.ndarray:
    """Of each trace, with its samples weighted by `trust`."""
    weight = trust * np.isfinite(traces)
    return (weight * np.nan_to_num(traces) ** 2 + 1e-9).sum(axis=1) / (weight.sum(axis=1) + 1e-9)
