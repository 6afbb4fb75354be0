"""Where a trace turns from noise into an arrival."""

import numpy as np


def aic_split(samples: np.ndarray, floor: float = 0) -> np.ndarray:
    """Return the index at which Maeda's AIC best splits each trace into two of different variance.

    `samples` is (records, time). Swings with an RMS below `floor` count for little, as if that much
    noise had been added. The ten splits nearest to either end are not considered.
    """
    count = samples.shape[1]
    before = np.arange(1, count)
    sums, squares = samples.cumsum(axis=1, dtype=float), np.square(samples, dtype=float).cumsum(1)

    def log_variance(total: np.ndarray, square: np.ndarray, n: np.ndarray) -> np.ndarray:
        return np.log(np.maximum(square / n - (total / n) ** 2, 1e-30) + floor**2)

    aic = before * log_variance(sums[:, :-1], squares[:, :-1], before)
    sums_after = sums[:, -1:] - sums[:, :-1]
    squares_after = squares[:, -1:] - squares[:, :-1]
    aic += (count - before - 1) * log_variance(sums_after, squares_after, count - before)
    return aic[:, 10:-10].argmin(axis=1) + 10


def first_onset(trace: np.ndarray, rate_hz: float, lead_s: float) -> tuple[float, float]:
    """Return where the first strong arrival of a trace begins, and its peak over the noise before.

    The time is in seconds from the first sample. Zeros at the start are taken for missing data. If
    the trace is loud within `lead_s` of its start, there is no telling, and both values are 0.

    >>> noise = np.random.default_rng(0).normal(size=600)
    >>> onset_s, snr = first_onset(noise * np.repeat([0, 1, 30], 200), 20, 4)
    >>> round(onset_s), snr > 50
    (20, True)
    """
    first = int(np.argmax(trace != 0))
    size = np.abs(trace[first:])
    rise = int(np.argmax(size > 0.3 * size.max())) + round(0.3 * rate_hz)
    if rise < lead_s * rate_hz:
        return 0.0, 0.0
    onset = int(aic_split(trace[None, first : first + rise] / size.max(), 0.002)[0])
    noise = trace[first : first + onset].std()
    if onset < (lead_s - 1) * rate_hz or not noise:
        return 0.0, 0.0
    return (first + onset) / rate_hz, float(size[onset:].max() / noise)
