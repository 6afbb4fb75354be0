"""Group velocities by multiple-filter analysis (Dziewonski, Bloch and Landisman)."""

from collections.abc import Sequence

import numpy as np
from scipy import fft

#: These velocities bound the surface-wave window, both for the features and for the search here.
FASTEST_KM_S, SLOWEST_KM_S = 5.0, 2.5

_FILTERS_PER_OCTAVE = 6
#: Filters reach this factor beyond the periods asked for, since a sloping spectrum shifts the
#: period that each one passes.
_PERIOD_MARGIN = 1.25


def group_velocities(
    traces: np.ndarray, start_s: float, distance_km: float, periods_s: Sequence[float]
) -> np.ndarray:
    """Return the group velocities in km/s, as (components, periods).

    The traces (components, samples) are at 1 Hz, filtered with zero phase, and begin `start_s`
    after the origin. Each Gaussian filter's envelope peak is assigned to the instantaneous period
    there, not to the filter's own. The result is NaN where no filter reaches a period.
    """
    if not len(periods_s):
        return np.empty((len(traces), 0))
    shortest, longest = min(periods_s) / _PERIOD_MARGIN, max(periods_s) * _PERIOD_MARGIN
    filter_count = round(_FILTERS_PER_OCTAVE * np.log2(longest / shortest)) + 1
    centres_hz = 1 / np.geomspace(shortest, longest, filter_count)[:, None]
    # Longer paths spread the periods further apart in time, which allows narrower filters.
    alpha = np.interp(distance_km, (1000, 4000, 12000), (20, 45, 80))
    # The envelopes are smooth, so every `step`th sample of them is enough.
    step = max(int(shortest / 3), 1)
    count = fft.next_fast_len(int(1.2 * traces.shape[1] / step) + 1)
    frequency = np.arange(count if step > 1 else count // 2) / (count * step)
    spectra = fft.rfft(traces, count * step)[:, None, : len(frequency)]
    spectra = spectra * np.exp(-alpha * (frequency / centres_hz - 1) ** 2)
    power = np.abs(fft.ifft(spectra, count)) ** 2
    time_s = start_s + step * np.arange(count)
    inside = (time_s >= distance_km / FASTEST_KM_S) & (time_s <= distance_km / SLOWEST_KM_S)
    top = (power * inside).argmax(axis=2)[..., None].clip(1, count - 2)
    before, at, after = (np.log(np.take_along_axis(power, top + i, 2) + 1e-300) for i in (-1, 0, 1))
    shift = (0.5 * (before - after) / np.minimum(before - 2 * at + after, -1e-12)).clip(-1, 1)
    lag_s = step * (top + shift)
    at_peak = spectra * np.exp(2j * np.pi * frequency * lag_s)
    instant_hz = ((at_peak @ frequency) / at_peak.sum(axis=2)).real
    speeds = distance_km / (start_s + lag_s[..., 0])
    wanted_hz = 1 / np.array(periods_s)
    orders = instant_hz.argsort(axis=1)
    return np.array(
        [
            np.interp(wanted_hz, measured_hz[order], speed[order], left=np.nan, right=np.nan)
            for measured_hz, speed, order in zip(instant_hz, speeds, orders, strict=True)
        ]
    )
