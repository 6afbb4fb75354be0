"""Turn a record into reflectivity against time, by deconvolving it with its own main pulse."""

import numpy as np
from scipy import fft

from seisbatch.dsp.spectral import ramp
from seisbatch.methods.ss.physics.moveout import TIME_S

#: The main phase lies at this index into `TIME_S`.
ZERO = int(-TIME_S[0])

_FFT_SIZE = 640
_PULSE_TAPER = ramp(TIME_S, -55, -22) * ramp(TIME_S, 55, 30)
_BEFORE_TAPER = (1 - _PULSE_TAPER) * (TIME_S < 0)
#: The noise's spectrum is smoothed by keeping these lags of its autocorrelation.
_LAG_TAPER = ramp(np.abs(fft.fftfreq(_FFT_SIZE, 1 / _FFT_SIZE)), 40, 0)


def deconvolved(records: np.ndarray, water_level: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the records (record, `TIME_S`) before their main phase, and that phase, filtered.

    The filter is the record's own pulse, reversed and divided by the spectrum of its own noise. Of
    all filters, that raises a copy of the pulse furthest above the noise. It turns the pulse into a
    symmetric wavelet of height 1, whatever the source, and so a reflection into a peak of its own
    height and sign. No frequency is taken to be quieter than `water_level` of the loudest.
    """
    valid = np.isfinite(records)
    samples = np.nan_to_num(records).astype(float)
    pulse, before = (fft.rfft(samples * part, _FFT_SIZE) for part in (_PULSE_TAPER, _BEFORE_TAPER))
    noise = fft.rfft(fft.irfft(np.abs(before) ** 2, _FFT_SIZE) * _LAG_TAPER).real
    loudest = noise.max(axis=1, keepdims=True) + 1e-12
    level = noise.clip(0) + water_level * loudest
    # The noise on the pulse correlates with itself, but with no reflection, and so must not count.
    share = np.square(_PULSE_TAPER).sum() / (valid @ np.square(_BEFORE_TAPER))[:, None].clip(1)
    pulse_power = np.abs(pulse) ** 2 / level
    noise_power = share * noise / level
    noise_power *= np.minimum(1, 0.5 * pulse_power.sum(axis=1) / (noise_power.sum(axis=1) + 1e-30))[
        :, None
    ]
    reflections, wavelet = (
        np.roll(fft.irfft(spectrum, _FFT_SIZE), ZERO, axis=1)[:, : len(TIME_S)]
        for spectrum in (before * pulse.conj() / level, pulse_power - noise_power)
    )
    height = wavelet[:, ZERO, None]
    return np.where(valid, reflections / height, np.nan), wavelet / height


def join_wavelet(before: np.ndarray, wavelet: np.ndarray) -> np.ndarray:
    """Join the two results of `deconvolved` into one trace for each record.

    They meet between -50 and -25 s, so the wavelet's later half is whole and no reflection is
    touched.
    """
    share = ramp(TIME_S, -50, -25)
    return np.where(share < 1, before * (1 - share), 0) + wavelet * share


def variance(traces: np.ndarray, trust: np.ndarray) -> np.ndarray:
    """Return the mean square of each trace, with its samples weighted by `trust`."""
    weight = trust * np.isfinite(traces)
    return (weight * np.nan_to_num(traces) ** 2 + 1e-9).sum(axis=1) / (weight.sum(axis=1) + 1e-9)
