"""Times and depths of the precursors that have names: S410S, S660S, P410P and P660P.

These are the times of rays. `seisbatch.methods.ss.physics.depths` adds what a long wave does.
"""

import numpy as np
from numpy.typing import ArrayLike

from seisbatch.earth import undersides


def model_depth_km(model: str, phase: str) -> float:
    """Return the model's depth of the discontinuity that the phase is named after."""
    return undersides.named_depths_km(model)[("410", "660").index(phase[1:4])]


def model_offset_s(
    model: str, phase: str, distance_deg: ArrayLike, source_km: ArrayLike = 0
) -> np.ndarray:
    """Return the precursor's time from SS or PP in this model, which is negative."""
    return offset_s(model, phase, distance_deg, model_depth_km(model, phase), source_km)


def offset_s(
    model: str,
    phase: str,
    distance_deg: ArrayLike,
    reflector_km: ArrayLike,
    source_km: ArrayLike = 0,
) -> np.ndarray:
    """Return the precursor's time from SS or PP if its reflector is at `reflector_km`.

    The model's velocities stay as they are.
    """
    rays = undersides.of(model, "P" if phase[0] == "P" else "S")
    return rays.offset_s(distance_deg, reflector_km, source_km)


def depth_km(model: str, phase: str, distance_deg: float, time_s: ArrayLike) -> np.ndarray:
    """Return the reflector's depth for a time from SS or PP, by inverting `offset_s`.

    It is NaN if no depth from 55 to 1,100 km gives that time.

    >>> round(float(depth_km("iasp91", "S660S", 125, -228.1)))
    660
    """
    depths = np.arange(1100.0, 50, -5)
    times = offset_s(model, phase, distance_deg, depths)
    known = np.isfinite(times)
    return np.interp(np.asarray(time_s, float), times[known], depths[known], np.nan, np.nan)
