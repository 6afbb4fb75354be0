"""Overlapping spherical caps, and robust averages of scattered values within them."""

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from seisbatch.earth import geometry


def members(
    latitude: np.ndarray, longitude: np.ndarray, radius_deg: float, spacing_deg: float
) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
    """Cover the globe with caps, and return their latitudes, longitudes and points' indices."""
    centre_latitude, centre_longitude = geometry.even_points(spacing_deg)
    radii = np.full(len(centre_latitude), radius_deg)
    return (
        centre_latitude,
        centre_longitude,
        within(latitude, longitude, centre_latitude, centre_longitude, radii),
    )


def within(
    latitude: np.ndarray,
    longitude: np.ndarray,
    cap_latitude: np.ndarray,
    cap_longitude: np.ndarray,
    cap_deg: np.ndarray,
) -> list[np.ndarray]:
    """Return the indices of the points in each of these caps, whose radii are `cap_deg`."""
    located = np.flatnonzero(np.isfinite(latitude + longitude))
    tree = KDTree(geometry.unit_vectors(latitude[located], longitude[located]))
    centres = zip(geometry.unit_vectors(cap_latitude, cap_longitude), cap_deg, strict=True)
    return [
        located[tree.query_ball_point(centre, geometry.chord(radius_deg), return_sorted=True)]
        for centre, radius_deg in centres
    ]


def regions(latitude: np.ndarray, longitude: np.ndarray, apart_deg: float) -> np.ndarray:
    """Return the number of each point's region.

    The first point that is in no region starts one, which takes all others that are in none and lie
    within `apart_deg` of it.

    >>> regions(np.zeros(4), np.array([0.0, 3, 20, 6]), 5).tolist()
    [0, 0, 1, 2]
    """
    points = geometry.unit_vectors(latitude, longitude)
    tree = KDTree(points)
    region = np.full(len(points), -1)
    count = 0
    for row, point in enumerate(points):
        if region[row] < 0:
            near = np.array(tree.query_ball_point(point, geometry.chord(min(apart_deg, 180))))
            region[near[region[near] < 0]] = count
            count += 1
    return region


def medians(
    latitude: np.ndarray,
    longitude: np.ndarray,
    values: np.ndarray,
    radius_deg: float,
    spacing_deg: float,
) -> pd.DataFrame:
    """Return a table of the values' median in each cap of a global grid.

    Its columns are `latitude`, `longitude`, `count`, `median`, the robust standard deviation
    `spread`, and the median's standard `error`. The last two need three values, or are NaN.
    """
    known = np.isfinite(values)
    values = values[known]
    cap_latitude, cap_longitude, inside = members(
        latitude[known], longitude[known], radius_deg, spacing_deg
    )
    count = np.array([len(rows) for rows in inside])
    median, spread = np.full((2, len(count)), np.nan)
    for cap in np.flatnonzero(count):
        cap_values = values[inside[cap]]
        median[cap] = _median(cap_values)
        if len(cap_values) > 2:
            spread[cap] = 1.483 * _median(
                np.abs(cap_values - median[cap])
            )  # as a standard deviation
    error = 1.253 * spread / np.sqrt(np.maximum(count, 1))  # a median scatters more than a mean
    return pd.DataFrame(
        {
            "latitude": cap_latitude,
            "longitude": cap_longitude,
            "count": count,
            "median": median,
            "spread": spread,
            "error": error,
        }
    )


def _median(values: np.ndarray) -> float:
    """Return the median of a few values, in a tenth of the time that NumPy takes."""
    ordered = np.sort(values)
    return (ordered[len(values) // 2] + ordered[(len(values) - 1) // 2]) / 2


def agreeing_neighbours(
    latitude: np.ndarray,
    longitude: np.ndarray,
    values: np.ndarray,
    *,
    reach_deg: float,
    tolerance: float,
) -> np.ndarray:
    """Count, for each point, the others within reach whose values agree within `tolerance`."""
    known = np.flatnonzero(np.isfinite(latitude + longitude + values))
    tree = KDTree(geometry.unit_vectors(latitude[known], longitude[known]))
    pairs = known[tree.query_pairs(geometry.chord(reach_deg), output_type="ndarray")]
    agree = np.abs(values[pairs[:, 0]] - values[pairs[:, 1]]) <= tolerance
    return np.bincount(pairs[agree].ravel(), minlength=len(values))
