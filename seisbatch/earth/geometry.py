"""Great circles. Angles are in degrees, and all functions broadcast over arrays."""

import numpy as np
from numpy.typing import ArrayLike

RADIUS_KM = 6371.0
#: On the WGS84 ellipsoid, this is tan(geocentric latitude) / tan(geographic latitude).
SQUASH = (1 - 1 / 298.257223563) ** 2


def unit_vectors(latitude: ArrayLike, longitude: ArrayLike) -> np.ndarray:
    """Return geocentric directions (..., 3) of geographic coordinates, as in SAC's `gcarc`."""
    lat, lon = np.broadcast_arrays(np.radians(latitude), np.radians(longitude))
    lat = np.arctan2(SQUASH * np.sin(lat), np.cos(lat))
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)


def coordinates(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the geographic latitude and longitude of vectors (..., 3) of any length."""
    x, y, z = np.moveaxis(vectors, -1, 0)
    return np.degrees(np.arctan2(z, SQUASH * np.hypot(x, y))), np.degrees(np.arctan2(y, x))


def distance_deg(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return the arc between unit vectors. It is accurate near 0° and 180° too.

    >>> float(distance_deg(unit_vectors(0, 10), unit_vectors(0, 135)).round(6))
    125.0
    """
    apart, together = np.linalg.norm(a - b, axis=-1), np.linalg.norm(a + b, axis=-1)
    return np.degrees(2 * np.arctan2(apart, together))


def chord(arc_deg: float) -> float:
    """Return the straight distance between unit vectors `arc_deg` apart, for use in a k-d tree."""
    return float(2 * np.sin(np.radians(arc_deg) / 2))


def nearest(points: np.ndarray, targets: np.ndarray, reach_deg: float) -> np.ndarray:
    """Return the index of each target's nearest point, or `len(points)` if none is within reach."""
    from scipy.spatial import KDTree  # slow to import, and checking a job never needs it

    return KDTree(points).query(targets, distance_upper_bound=chord(reach_deg))[1]


def _north_east(at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    x, y, z = np.moveaxis(at, -1, 0)
    lon = np.arctan2(y, x)
    north = np.stack([-z * np.cos(lon), -z * np.sin(lon), np.hypot(x, y)], axis=-1)
    return north, np.stack([-np.sin(lon), np.cos(lon), np.zeros_like(lon)], axis=-1)


def azimuth_deg(at: np.ndarray, towards: np.ndarray) -> np.ndarray:
    """Return the direction from one unit vector to another, 0° to 360° clockwise from north."""
    north, east = _north_east(at)
    return np.degrees(np.arctan2((towards * east).sum(-1), (towards * north).sum(-1))) % 360


def travel(start: np.ndarray, azimuth: ArrayLike, distance: ArrayLike) -> np.ndarray:
    """Return the unit vector that is reached from `start` after `distance` along `azimuth`."""
    north, east = _north_east(start)
    bearing, arc = (
        np.radians(np.asarray(degrees, float))[..., None] for degrees in (azimuth, distance)
    )
    return start * np.cos(arc) + (north * np.cos(bearing) + east * np.sin(bearing)) * np.sin(arc)


def even_points(spacing_deg: float) -> tuple[np.ndarray, np.ndarray]:
    """Return latitudes and longitudes about `spacing_deg` apart, on rings of equal latitude."""
    rings = np.linspace(-90, 90, round(180 / spacing_deg) + 1)
    counts = np.maximum(1, np.round(360 * np.cos(np.radians(rings)) / spacing_deg)).astype(int)
    longitudes = [(np.arange(count) * 360 / count + 180) % 360 - 180 for count in counts]
    return np.repeat(rings, counts), np.concatenate(longitudes)
