"""Bring raw samples down to the rate that a band needs, by one matrix product.

The filter is a cubic B-spline. Its gain is zero at every multiple of the new rate, so next to
nothing is aliased into the band. Its droop is known, and is undone in the spectrum.
"""

from functools import lru_cache

import numpy as np

#: The new rate is at least this many times the band's upper corner. What is aliased into the band
#: is then under 3e-5 of its size.
_RATE_OVER_CORNER = 15
#: The filter is so many boxcars in turn, each one step long.
_ORDER = 4


def step_for(rate_hz: float, corner_hz: float) -> int:
    """Return how many raw samples may become one, for a band with this upper corner.

    >>> step_for(40, 1 / 15), step_for(40, 3)
    (40, 1)
    """
    return max(int(rate_hz / (_RATE_OVER_CORNER * corner_hz) + 1e-6), 1)


def lead(step: int) -> int:
    """Return how many raw samples early the result begins, since the filter spreads the first."""
    return 0 if step == 1 else _ORDER // 2 * step


def margin(step: int) -> int:
    """Return how many zeros must precede the first sample in a row that is to be `decimated`."""
    return lead(step) + _ORDER * (step - 1) // 2


def width_for(count: int, step: int) -> int:
    """Return how long a row must be to hold `count` samples between its margins."""
    return ((count - 1) // step + 2 * _ORDER + 1) * step


def decimated(rows: np.ndarray, step: int) -> np.ndarray:
    """Return every `step`th sample of the filtered rows (row, time)."""
    parts = (rows.reshape(-1, step) @ _weights(step)).reshape(len(rows), -1, _ORDER)
    count = parts.shape[1] - _ORDER + 1
    return np.sum([parts[:, lag : lag + count, lag] for lag in range(_ORDER)], axis=0)


def gain(frequency_hz: np.ndarray, raw_hz: float, step: int) -> np.ndarray:
    """Return the gain of the filter, which shifts no phase."""
    return (np.sinc(frequency_hz * step / raw_hz) / np.sinc(frequency_hz / raw_hz)) ** _ORDER


@lru_cache(maxsize=16)
def _weights(step: int) -> np.ndarray:
    """Return the filter's weights, as (sample within a step, step)."""
    weights = np.ones(1)
    for _ in range(_ORDER):
        weights = np.convolve(weights, np.full(step, 1 / step))
    return np.ascontiguousarray(np.pad(weights, (0, _ORDER - 1)).reshape(_ORDER, step).T, "f4")
