"""The path of an underside reflection, as points that each stand for a stretch of time."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from seisbatch.earth import traveltimes, undersides
from seisbatch.earth.geometry import RADIUS_KM
from seisbatch.earth.radial import Wave

#: Shells are thin where velocities vary most. Their edges include the discontinuities.
_EDGES_KM = np.union1d(np.arange(0, 2881, 10.0), [24.4, 35])
#: A point stands for about this much of the path.
_POINT_S = 20.0


@dataclass(frozen=True)
class RayPath:
    """`arc_deg` counts from the bounce point, and is negative on the source's side."""

    arc_deg: np.ndarray
    depth_km: np.ndarray
    time_s: np.ndarray


@cache
def bouncing_path(
    model: str, reflector_km: float, distance_deg: float, wave: Wave = "S"
) -> RayPath:
    """For a source at the surface: a shallow source's few seconds are common to all the phases.

    In a shell of constant velocity a ray is straight, so its arc and time have a closed form.
    """
    slowness = np.degrees(undersides.of(model, wave).slowness_s_per_deg(distance_deg, reflector_km))
    middle_km = (_EDGES_KM[1:] + _EDGES_KM[:-1]) / 2
    velocity = traveltimes.speed_km_s(model, wave, middle_km)
    top, bottom = (
        np.maximum((RADIUS_KM - e) / velocity, slowness) for e in (_EDGES_KM[:-1], _EDGES_KM[1:])
    )
    turned = np.cumsum(bottom <= slowness)
    reached = np.concatenate([[True], turned[:-1] == 0])
    arc = np.degrees(np.arccos(slowness / top) - np.arccos(slowness / bottom))[reached]
    time = (np.sqrt(top**2 - slowness**2) - np.sqrt(bottom**2 - slowness**2))[reached]
    # From the bounce point down to the turning point, and up to the surface.
    down = np.flatnonzero(middle_km[reached] > reflector_km)
    shells = np.concatenate([down, np.arange(len(arc))[::-1]])
    arc, time, depth = arc[shells], time[shells], middle_km[shells]
    centre = (np.cumsum(arc) - arc / 2) * distance_deg / 2 / arc.sum()
    # The crust's shells stay apart, since a mantle model ends at the Moho.
    group = np.floor((np.cumsum(time) - time / 2) / _POINT_S) + 0.5 * (depth < 24.4)
    _, point = np.unique(group, return_inverse=True)
    total = np.bincount(point, time)
    kept = total > 0
    centre, depth = (np.bincount(point, time * v)[kept] / total[kept] for v in (centre, depth))
    return RayPath(np.concatenate([-centre, centre]), np.tile(depth, 2), np.tile(total[kept], 2))
