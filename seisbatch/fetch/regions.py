"""Regions as the keys give them: [south, north, west, east], which may cross 180°."""

import numpy as np
from numpy.typing import ArrayLike

Region = tuple[float, float, float, float]


def _width_deg(region: Region) -> float:
    """Return how far a region reaches east from its western edge."""
    west, east = region[2:]
    return 360 if east - west >= 360 else (east - west) % 360


def sides(region: Region) -> list[Region]:
    """Return one box within ±180°, or one on each side of 180°, since not every centre wraps.

    >>> sides((-30, -10, 170, 190))
    [(-30, -10, 170, 180), (-30, -10, -180, -170)]
    """
    south, north = region[:2]
    west = -180 if _width_deg(region) == 360 else (region[2] + 180) % 360 - 180
    east = west + _width_deg(region)
    if east <= 180:
        return [(south, north, west, east)]
    return [(south, north, west, 180), (south, north, -180, east - 360)]


def holds(region: Region, latitude_deg: ArrayLike, longitude_deg: ArrayLike) -> np.ndarray:
    """Return whether each place lies in the region.

    >>> holds((-30, -10, 170, -170), -20, [175, -175, 0]).tolist()
    [True, True, False]
    """
    latitude_deg = np.asarray(latitude_deg)
    within = (np.asarray(longitude_deg) - region[2]) % 360 <= _width_deg(region)
    return within & (region[0] <= latitude_deg) & (latitude_deg <= region[1])
