"""Underside reflections: how far SdS leads SS for a reflector at any depth, and the reverse."""

import numpy as np
from numpy.typing import ArrayLike

from seisbatch.earth import traveltimes

#: Each model's own depths of the discontinuities that the phases are named after.
DEPTHS_KM = {
    "iasp91": {"S410S": 410, "S660S": 660},
    "ak135": {"S410S": 410, "S660S": 660},
    "prem": {"S410S": 400, "S660S": 670},
}


def model_offset_s(
    model: str, phase: str, distance_deg: ArrayLike, source_km: ArrayLike = 0
) -> np.ndarray:
    """Time of S410S or S660S from SS, by TauP: a negative number."""
    precursor = traveltimes.time_s(model, f"S^{DEPTHS_KM[model][phase]}S", distance_deg, source_km)
    return precursor - traveltimes.time_s(model, "SS", distance_deg, source_km)


def offset_s(
    model: str,
    phase: str,
    distance_deg: ArrayLike,
    reflector_km: ArrayLike,
    source_km: ArrayLike = 0,
) -> np.ndarray:
    """The same with the reflector moved to `reflector_km` through the model's velocities.

    By Fermat's principle the change is the vertical delay at the unchanged slowness.
    """
    depth = DEPTHS_KM[model][phase]
    slowness = traveltimes.slowness_s_per_deg(model, f"S^{depth}S", distance_deg, source_km)
    moved = traveltimes.two_way_s(model, depth, reflector_km, slowness)
    return model_offset_s(model, phase, distance_deg, source_km) - moved


def depth_km(model: str, phase: str, distance_deg: float, time_s: ArrayLike) -> np.ndarray:
    """The reflector's depth for a time from SS: the reverse of `offset_s`, NaN beyond its reach.

    >>> round(float(depth_km("iasp91", "S660S", 125, -228.1)))
    660
    """
    depths = np.arange(1100.0, 50, -5)
    times = offset_s(model, phase, distance_deg, depths)
    return np.interp(np.asarray(time_s, float), times, depths, left=np.nan, right=np.nan)
