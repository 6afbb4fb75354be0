"""Times and slownesses of P that reflects from the top of a layer above the core, as PdP does."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from seisbatch.earth import traveltimes
from seisbatch.earth.geometry import RADIUS_KM

#: The reflector is tried at these heights above the core. The first gives PcP.
HEIGHTS_KM = np.arange(0, 451, 10.0)
_SHELL_KM = 5.0
#: The rays of each reflector lie at these sines of their angle of incidence on it.
_SINES = np.sin(np.radians(np.linspace(20, 89.5, 48)))


@dataclass(frozen=True)
class Reflections:
    """These arrays have a value for each of the `HEIGHTS_KM`, which is NaN in the shadow.

    Attributes:
        depth_km: The depth of the reflector.
        time_s: The time of the reflection less that of PcP, so it is negative.
        slowness_s_per_deg: Its slowness less that of PcP.
    """

    depth_km: np.ndarray
    time_s: np.ndarray
    slowness_s_per_deg: np.ndarray


def of(model: str, distance_deg: float, source_km: float) -> Reflections:
    """Return the reflections at one distance. The model's velocities above the reflector are kept.

    >>> reflections = of("prem", 70, 0)
    >>> float(reflections.depth_km[25]), round(reflections.time_s[25])
    (2641.0, -9)
    """
    values = np.full((2, len(HEIGHTS_KM)), np.nan)
    for row, (arc_deg, time_s, slowness) in enumerate(_rays(model, max(source_km, 0))):
        if arc_deg[0] <= distance_deg <= arc_deg[-1]:
            # The slowness is the slope of the time, so the nearest ray gives the time here.
            at = np.interp(distance_deg, arc_deg, slowness)
            tangents_s = time_s + (distance_deg - arc_deg) * (slowness + at) / 2
            values[:, row] = tangents_s[np.abs(arc_deg - distance_deg).argmin()], at
    cmb_km = traveltimes.velocity_model(model).cmb_depth
    return Reflections(cmb_km - HEIGHTS_KM, *(values - values[:, :1]))


@lru_cache(maxsize=16)  # an event's groups share their source
def _rays(model: str, source_km: float) -> np.ndarray:
    """Return the arc in degrees, the time and the slowness in s/°, as (heights, 3, rays).

    A ray is straight within each thin shell.
    """
    cmb_km = traveltimes.velocity_model(model).cmb_depth
    edges_km = np.union1d(np.arange(cmb_km, 0, -_SHELL_KM), [0, source_km])
    middle_km = (edges_km[1:] + edges_km[:-1]) / 2
    speed = traveltimes.speed_km_s(model, "P", middle_km)
    crossings = np.where(middle_km > source_km, 2, 1)
    rays = []
    for height_km in HEIGHTS_KM:
        above = middle_km < cmb_km - height_km
        top, bottom = (
            ((RADIUS_KM - depths_km) / speed)[above] for depths_km in (edges_km[:-1], edges_km[1:])
        )
        parameter = bottom.min() * _SINES[:, None]
        arc = np.arccos(parameter / top) - np.arccos(parameter / bottom)
        time_s = np.sqrt(top**2 - parameter**2) - np.sqrt(bottom**2 - parameter**2)
        weights = crossings[above]
        rays.append([np.degrees(arc @ weights), time_s @ weights, np.radians(parameter[:, 0])])
    return np.array(rays)
