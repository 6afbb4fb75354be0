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
    """Points along a ray. `time_s` is how long the ray spends in the stretch around each.

    `arc_deg` counts from the bounce point, and is negative on the source's side.
    """

    arc_deg: np.ndarray
    depth_km: np.ndarray
    time_s: np.ndarray


@cache
def bouncing_path(
    model: str, reflector_km: float, distance_deg: float, wave: Wave = "S"
) -> RayPath:
    """Return the path of the reflection from the underside of `reflector_km`.

    The source is at the surface, since a shallow source's few seconds are common to all the phases.
    In a shell of constant velocity a ray is straight, so its arc and time have a closed form.
    """
    slowness = np.degrees(undersides.of(model, wave).slowness_s_per_deg(distance_deg, reflector_km))
    middle_km = (_EDGES_KM[1:] + _EDGES_KM[:-1]) / 2
    velocity = traveltimes.speed_km_s(model, wave, middle_km)
    top, bottom = (
        np.maximum((RADIUS_KM - edges_km) / velocity, slowness)
        for edges_km in (_EDGES_KM[:-1], _EDGES_KM[1:])
    )
    turned = np.cumsum(bottom <= slowness)
    reached = np.concatenate([[True], turned[:-1] == 0])
    arc = np.degrees(np.arccos(slowness / top) - np.arccos(slowness / bottom))[reached]
    time = (np.sqrt(top**2 - slowness**2) - np.sqrt(bottom**2 - slowness**2))[reached]
    # From the bounce point down to the turning point, and up to the surface.
    down = np.flatnonzero(middle_km[reached] > reflector_km)
    shells = np.concatenate([down, np.arange(len(arc))[::-1]])
    arc, time = arc[shells], time[shells]
    depth = middle_km[shells]
    centre = (np.cumsum(arc) - arc / 2) * distance_deg / 2 / arc.sum()
    # The crust's shells stay apart, since a mantle model ends at the Moho.
    group = np.floor((np.cumsum(time) - time / 2) / _POINT_S) + 0.5 * (depth < 24.4)
    _, point = np.unique(group, return_inverse=True)
    point_time_s = np.bincount(point, time)
    kept = point_time_s > 0
    centre, depth = (
        np.bincount(point, time * values)[kept] / point_time_s[kept] for values in (centre, depth)
    )
    return RayPath(
        np.concatenate([-centre, centre]), np.tile(depth, 2), np.tile(point_time_s[kept], 2)
    )
