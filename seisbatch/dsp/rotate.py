"""Rotation by the sensors' true orientations, which need not be at right angles."""

import math

import numpy as np
from numpy.typing import ArrayLike

#: Axes closer than about 20° to each other, or to one plane, would amplify noise threefold.
_MIN_VOLUME = 0.33


def axes(azimuth_deg: ArrayLike, dip_deg: ArrayLike) -> np.ndarray:
    """Return the unit vectors (..., 3) of these orientations, as north, east and down."""
    azimuth, dip = np.broadcast_arrays(np.radians(azimuth_deg), np.radians(dip_deg))
    return np.stack([np.cos(dip) * np.cos(azimuth), np.cos(dip) * np.sin(azimuth), np.sin(dip)], -1)


def transverse_azimuth_deg(back_azimuth_deg: float) -> float:
    """Return the azimuth of the transverse direction.

    As in ObsPy, it is 90° clockwise of radial, which points away from the source.
    """
    return (back_azimuth_deg + 270) % 360


def weights(
    azimuth_deg: ArrayLike, dip_deg: ArrayLike, towards_deg: float, towards_dip_deg: float = 0
) -> np.ndarray | None:
    """Return the weights that sum channels to the motion along the azimuth `towards_deg`.

    There may be two horizontal channels, or any three. The result is None if they are too nearly
    parallel, or too nearly in one plane.

    >>> weights([0, 90], [0, 0], 90).round(6).tolist()
    [0.0, 1.0]
    """
    azimuths = np.radians(azimuth_deg)
    if len(azimuths) == 2:  # by the law of sines, which is quicker
        area = math.sin(azimuths[1] - azimuths[0])
        across = np.sin(azimuths[::-1] - math.radians(towards_deg)) * (1, -1)
        return across / area if abs(area) >= _MIN_VOLUME else None
    sensors = axes(azimuth_deg, dip_deg)
    if abs(np.linalg.det(sensors)) < _MIN_VOLUME:
        return None
    return np.linalg.solve(sensors.T, axes(towards_deg, towards_dip_deg))
