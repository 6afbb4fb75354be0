"""Overlapping spherical caps, and robust averages of scattered values within them."""

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from seisbatch.earth import geometry


def members(
    latitude: np.ndarray, longitude: np.ndarray, radius_deg: float, spacing_deg: float
) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
    """The centres of all caps, and the indices of the points in each."""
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
    """The indices of the points in each of these caps."""
    placed = np.flatnonzero(np.isfinite(latitude + longitude))
    tree = KDTree(geometry.unit_vectors(latitude[placed], longitude[placed]))
    centres = zip(geometry.unit_vectors(cap_latitude, cap_longitude), cap_deg, strict=True)
    return [
        placed[tree.query_ball_point(at, geometry.chord(r), return_sorted=True)]
        for at, r in centres
    ]


def regions(latitude: np.ndarray, longitude: np.ndarray, apart_deg: float) -> np.ndarray:
    """Number the points by region. Each region holds what is left within `apart_deg` of its first.

    >>> regions(np.zeros(4), np.array([0.0, 3, 20, 6]), 5).tolist()
    [0, 0, 1, 2]
    """
    points = geometry.unit_vectors(latitude, longitude)
    tree, found, count = KDTree(points), np.full(len(points), -1), 0
    for row, point in enumerate(points):
        if found[row] < 0:
            near = np.array(tree.query_ball_point(point, geometry.chord(min(apart_deg, 180))))
            found[near[found[near] < 0]] = count
            count += 1
    return found


def medians(
    latitude: np.ndarray,
    longitude: np.ndarray,
    values: np.ndarray,
    radius_deg: float,
    spacing_deg: float,
) -> pd.DataFrame:
    """For every cap: `latitude`, `longitude`, `count`, `median`, robust `spread`, and `error`."""
    known = np.isfinite(values)
    values = values[known]
    lat, lon, inside = members(latitude[known], longitude[known], radius_deg, spacing_deg)
    count = np.array([len(rows) for rows in inside])
    median, spread = np.full((2, len(count)), np.nan)
    for cap in np.flatnonzero(count):
        own = values[inside[cap]]
        median[cap] = _median(own)
        if len(own) > 2:
            spread[cap] = 1.483 * _median(np.abs(own - median[cap]))  # as a standard deviation
    error = 1.253 * spread / np.sqrt(np.maximum(count, 1))  # a median scatters more than a mean
    return pd.DataFrame(
        {
            "latitude": lat,
            "longitude": lon,
            "count": count,
            "median": median,
            "spread": spread,
            "error": error,
        }
    )


def _median(values: np.ndarray) -> float:
    """For a few values, in a tenth of NumPy's time."""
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
    """For each point, how many others within reach have a value within `tolerance` of its own."""
    known = np.flatnonzero(np.isfinite(latitude + longitude + values))
    tree = KDTree(geometry.unit_vectors(latitude[known], longitude[known]))
    pairs = known[tree.query_pairs(geometry.chord(reach_deg), output_type="ndarray")]
    agree = np.abs(values[pairs[:, 0]] - values[pairs[:, 1]]) <= tolerance
    return np.bincount(pairs[agree].ravel(), minlength=len(values))
