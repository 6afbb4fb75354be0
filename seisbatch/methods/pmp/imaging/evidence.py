"""Measure how far each moment after P stands out of a record's coda.

This is the evidence that the stack sums. It is made from the samples and the time of P alone, so it
cannot favour the time at which a distance, true or false, would put PmP.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import fft, ndimage

from seisbatch.core.records import Record
from seisbatch.dsp import batch, ground, spectral
from seisbatch.methods.pmp import prepare
from seisbatch.methods.pmp.settings import Prepare

RATE_HZ = 20.0
#: The times of the evidence, from P. At no distance does PmP come later than this and before S.
TIME_S = np.arange(241) / RATE_HZ
#: The envelope of a whitened pulse peaks about this long after its onset.
_PEAK_DELAY_S = 0.06
#: The samples that are filtered begin and end so long before and after `TIME_S`.
_MARGIN_S = 2.0
#: The last part of a record is under the filter's taper.
_TAPERED_S = 0.7
#: These are the standard deviations of Gaussian windows. They smooth the power spectrum that is
#: divided out, the envelope, and the level of the coda.
_SPECTRUM_HZ, _ENVELOPE_S, _CODA_S = 0.6, 0.05, 1.0
#: This is the water level of the whitening, as a share of the largest power.
_WATER_LEVEL = 0.02
#: No pulse counts as more than this many times its coda, so that no record can make a peak alone.
_MAX_RATIO = 4.0


def evidence_of(records: Sequence[Record], p_ns: Sequence[int], settings: Prepare) -> np.ndarray:
    """Return each record's envelope over the level of its coda, as (record, `TIME_S`).

    It is NaN where the record has no samples. `p_ns` gives the time of each record's P.
    """
    window_s = TIME_S[0] - _MARGIN_S, TIME_S[-1] + _MARGIN_S
    recipe = replace(prepare.recipe(settings), window_s=window_s)

    def filtered(record: Record, time_ns: int) -> batch.Steps[tuple[np.ndarray, float]]:
        motion: ground.GroundMotion = yield batch.MotionRequest(
            "Z", record, math.nan, int(time_ns), recipe
        )
        return motion.scaled(), motion.valid_s[1]

    samples = np.zeros((len(records), recipe.count), np.float32)
    end_s = np.full(len(records), -np.inf)
    outcomes = batch.together([filtered(*pair) for pair in zip(records, p_ns, strict=True)])
    for row, outcome in enumerate(outcomes):
        if isinstance(outcome, tuple):
            samples[row], end_s[row] = outcome
    return over_coda(samples, window_s[0], end_s)


def over_coda(samples: np.ndarray, start_s: float, end_s: np.ndarray) -> np.ndarray:
    """Return the evidence of filtered traces, as `evidence_of` does.

    Args:
        samples: Ground velocity at `prepare.RATE_HZ`, as (record, time).
        start_s: The time of the first sample, from P.
        end_s: The time from P at which each record's data end.
    """
    rate_hz = prepare.RATE_HZ
    time_s = start_s + np.arange(samples.shape[1]) / rate_hz
    size = fft.next_fast_len(round(1.5 * len(time_s)))
    frequency_hz = fft.rfftfreq(size, 1 / rate_hz)

    # Dividing by the spectrum of P and its coda shortens each pulse, whatever the source and site.
    early = samples * spectral.ramp(time_s, -0.4, -0.1) * spectral.ramp(time_s, 6, 4)
    power = np.abs(fft.rfft(early, size)) ** 2
    power = ndimage.gaussian_filter1d(power, _SPECTRUM_HZ / frequency_hz[1])
    gain = (power + _WATER_LEVEL * power.max(axis=1, keepdims=True) + 1e-30) ** -0.5
    gain = gain * np.exp(2j * np.pi * frequency_hz * _PEAK_DELAY_S)
    energy = np.abs(spectral.analytic(samples, size, gain)) ** 2
    step = round(rate_hz / RATE_HZ)
    envelope = np.sqrt(ndimage.gaussian_filter1d(energy, _ENVELOPE_S * rate_hz))[:, ::step]
    time_s = time_s[::step]

    valid = (time_s > -0.2) & (time_s < end_s[:, None] - _TAPERED_S)
    total, share = (
        ndimage.gaussian_filter1d(values, _CODA_S * RATE_HZ)
        for values in (envelope * valid, valid.astype(float))
    )
    ratio = np.where(valid, np.minimum(envelope * share / (total + 1e-30), _MAX_RATIO), np.nan)
    first = round((TIME_S[0] - start_s) * RATE_HZ)
    return ratio[:, first : first + len(TIME_S)]
