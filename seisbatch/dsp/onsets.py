"""Where a trace turns from noise into an arrival."""

import numpy as np


def aic_split(samples: np.ndarray, floor: float = 0) -> np.ndarray:
    """For (records, time), where Maeda's AIC best divides each into two parts of own variance.

    Swings with an RMS below `floor` count for little, as if under that much more noise.
    """
    count = samples.shape[1]
    before = np.arange(1, count)
    sums, squares = (np.cumsum(samples.astype(float) ** power, axis=1) for power in (1, 2))

    def log_variance(total: np.ndarray, square: np.ndarray, n: np.ndarray) -> np.ndarray:
        return np.log(np.maximum(square / n - (total / n) ** 2, 1e-30) + floor**2)

    aic = before * log_variance(sums[:, :-1], squares[:, :-1], before)
    rest = (own[:, -1:] - own[:, :-1] for own in (sums, squares))
    aic += (count - before - 1) * log_variance(*rest, count - before)  # type: ignore[call-arg]
    return aic[:, 10:-10].argmin(axis=1) + 10
