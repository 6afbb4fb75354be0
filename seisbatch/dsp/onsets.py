"""Where a trace turns from noise into an arrival."""

import numpy as np


def aic_split(samples: np.ndarray, floor: float = 0) -> np.ndarray:
    """Return the index at which Maeda's AIC best splits each trace into two of different variance.

    `samples` is (records, time). Swings with an RMS below `floor` count for little, as if that much
    noise had been added. The ten splits nearest to either end are not considered.
    """
    count = samples.shape[1]
    before = np.arange(1, count)
    sums, squares = (np.cumsum(samples.astype(float) ** power, axis=1) for power in (1, 2))

    def log_variance(total: np.ndarray, square: np.ndarray, n: np.ndarray) -> np.ndarray:
        return np.log(np.maximum(square / n - (total / n) ** 2, 1e-30) + floor**2)

    aic = before * log_variance(sums[:, :-1], squares[:, :-1], before)
    sums_after = sums[:, -1:] - sums[:, :-1]
    squares_after = squares[:, -1:] - squares[:, :-1]
    aic += (count - before - 1) * log_variance(sums_after, squares_after, count - before)
    return aic[:, 10:-10].argmin(axis=1) + 10
