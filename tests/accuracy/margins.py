"""Limits for a share that is measured on a limited number of real records.

Another processor or library rounds otherwise, which can carry a record across a threshold. So a
test does not hold a share to its measured value, which `make accuracy` prints. It allows two
binomial standard errors and one record more, and so fails only on a real regression.
"""

import math


def _margin(measured_share: float, count: int) -> float:
    # Two hits and two misses are added, or a share of 0 or 1 would have no error at all.
    share = (measured_share * count + 2) / (count + 4)
    return 2 * math.sqrt(share * (1 - share) / count) + 1 / count


def at_least(measured_share: float, count: int) -> float:
    """Return the lowest share that passes, where one was measured on `count` independent records.

    >>> round(at_least(0.891, 174), 3)
    0.836

    Raises:
        ValueError: The records are so few that any share would pass.
    """
    limit = measured_share - _margin(measured_share, count)
    if limit <= 0:
        raise ValueError(f"{count} records are too few to guard a share of {measured_share}")
    return limit


def at_most(measured_share: float, count: int) -> float:
    """Return the highest share that passes. It is the counterpart of `at_least`.

    >>> round(at_most(0.0, 200), 3)
    0.019
    """
    return 1 - at_least(1 - measured_share, count)
