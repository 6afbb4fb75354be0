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
    placed = np.flatnonzero(np.isfinite(latitude + longitude))
    tree = KDTree(geometry.unit_vectors(latitude[placed], longitude[placed]))
    centres = geometry.unit_vectors(centre_latitude, centre_longitude)
    reach = geometry.chord(radius_deg)
    inside = [
        placed[tree.query_ball_point(centre, reach, return_sorted=True)] for centre in centres
    ]
    return centre_latitude, centre_longitude, inside


def medians(
    latitude: np.ndarray,
    longitude: np.ndarray,
    values: np.ndarray,
    radius_deg: float,
    spacing_deg: float,
) -> pd.DataFrame:
    """For every cap: `latitude`, `longitude`, `count`, `median` and its standard `error`."""
    known = np.isfinite(values)
    values = values[known]
    lat, lon, inside = members(latitude[known], longitude[known], radius_deg, spacing_deg)
    count = np.array([len(rows) for rows in inside])
    median, error = np.full((2, len(count)), np.nan)
    for cap in np.flatnonzero(count):
        own = values[inside[cap]]
        median[cap] = np.median(own)
        if len(own) > 2:
            # 1.483 turns the median deviation into a sigma; a median scatters 1.253 times a mean.
            error[cap] = 1.483 * 1.253 * np.median(np.abs(own - median[cap])) / np.sqrt(len(own))
    return pd.DataFrame(
        {"latitude": lat, "longitude": lon, "count": count, "median": median, "error": error}
    )
