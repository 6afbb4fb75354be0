"""Convert between the time of PmP after P and the depth and place of the Moho."""

import numpy as np
import pandas as pd

from seisbatch.earth import geometry
from seisbatch.earth.layered import Layers

VP_OVER_VS = 1.73

#: A pick lies on the curve of a Moho if it is this near to it.
ON_CURVE_S = 0.4
_STEP_KM = 1.0
#: Where the time changes less than this with the Moho's depth, it does not fix that depth.
_MIN_S_PER_KM = 0.04
#: Depths that lie closer together than this are one answer.
_SAME_KM = 3.0
#: The direct P runs at about this depth.
_MIDDLE_CRUST_KM = 10.0


def in_crust_km(crust: Layers, depth_km: np.ndarray | float) -> np.ndarray:
    """Return a source's depth, moved into the model's crust if it lies above or below that."""
    return np.clip(depth_km, 0, crust.moho_km - 0.1)


def changed_crust(crust: Layers, lower_km_s: float, upper_km_s: float = 0.0) -> Layers:
    """Return the crust with so much added to the velocities of its lower and of its upper half.

    A layer belongs to the half that holds its middle. None becomes as fast as the mantle.

    >>> changed_crust(Layers((0, 5, 16, 32), (5.5, 6.25, 6.75, 8)), 0.25).vp_km_s
    (5.5, 6.25, 7.0, 8)
    """
    tops_km, (*crust_vp, mantle_vp) = np.array(crust.tops_km), crust.vp_km_s
    is_lower = tops_km[:-1] + tops_km[1:] >= crust.moho_km
    changed = np.add(crust_vp, np.where(is_lower, lower_km_s, upper_km_s))
    return Layers(crust.tops_km, (*changed.clip(0.1, 0.99 * mantle_vp).tolist(), mantle_vp))


def lag_s(
    crust: Layers, distance_km: np.ndarray, depth_km: np.ndarray, moho_km: np.ndarray | float
) -> np.ndarray:
    """Return the time of PmP after the first P, which is Pn at larger distances."""
    path_km = distance_km, depth_km, moho_km
    return crust.pmp_s(*path_km) - crust.first_s(*path_km)


def direct_lag_s(
    crust: Layers, distance_km: np.ndarray, depth_km: np.ndarray, moho_km: np.ndarray | float
) -> np.ndarray:
    """Return the time of the direct P after the first P. It is 0 unless Pn comes first."""
    path_km = distance_km, depth_km, moho_km
    return np.fmax(crust.direct_s(*path_km) - crust.pn_s(*path_km), 0)


def s_lag_s(crust: Layers, distance_km: np.ndarray, depth_km: np.ndarray) -> np.ndarray:
    """Return the time of the first S after the first P."""
    depth_km = in_crust_km(crust, depth_km)
    return (VP_OVER_VS - 1) * crust.first_s(distance_km, depth_km, crust.moho_km)


def sp_lag_s(
    crust: Layers, depth_km: np.ndarray | float, speed_km_s: float | None = None
) -> np.ndarray:
    """Return how long a depth phase, which leaves the source upwards as S, follows its parent.

    `speed_km_s` is the speed of both along the surface. That of the mantle gives sPn, and nearly
    sPmP. By default it is that of the middle crust, which gives sP after the direct P.
    """
    vp = np.array(crust.vp_km_s[:-1], float)
    speed_km_s = speed_km_s or vp[np.searchsorted(crust.tops_km[:-1], _MIDDLE_CRUST_KM) - 1]
    up_as_s, down_as_p = (
        np.sqrt(np.maximum(speeds**-2.0 - speed_km_s**-2.0, 0)) for speeds in (vp / VP_OVER_VS, vp)
    )
    return crust.thickness_km(depth_km, np.inf) @ (up_as_s + down_as_p)


def depths_km(
    crust: Layers,
    distance_km: np.ndarray,
    source_km: np.ndarray,
    observed_s: np.ndarray,
    between_km: tuple[float, float],
    known_km: np.ndarray | float = np.nan,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the depths of the Moho that give each observed time of PmP after the first P.

    Behind the direct P the lag grows with the Moho's depth, and behind Pn it shrinks, so two depths
    may fit.

    Args:
        crust: The layered model.
        distance_km: The epicentral distances, (picks,).
        source_km: The depths of the sources, (picks,).
        observed_s: The times of PmP after the first P, (picks,).
        between_km: The Moho is sought between these depths.
        known_km: The depth that a stack has found near each pick, or NaN.

    Returns:
        The depth that is nearest to the known one, or else to the model's Moho, and another that
        also fits. Each is NaN where there is none, and both are where the lag hardly changes with
        the depth.
    """
    trials = np.arange(between_km[0], between_km[1] + _STEP_KM, _STEP_KM)
    misfit = lag_s(crust, distance_km[:, None], source_km[:, None], trials) - observed_s[:, None]
    above, below = misfit[:, :-1], misfit[:, 1:]
    crossing = (above * below <= 0) & (above != below)
    roots = trials[:-1] + _STEP_KM * above / np.where(crossing, above - below, np.nan)
    rows = np.arange(len(roots))
    steep = np.abs(above - below) >= _MIN_S_PER_KM * _STEP_KM

    def nearest(among: np.ndarray) -> np.ndarray:
        candidates = np.where(among, roots, np.nan)
        expected_km = np.nan_to_num(known_km, nan=crust.moho_km)
        apart_km = np.nan_to_num(np.abs(candidates - np.reshape(expected_km, (-1, 1))), nan=np.inf)
        return candidates[rows, apart_km.argmin(axis=1)]

    first = nearest(steep)
    # Where the known Moho explains the time, a root far from it is the wrong one.
    known_s = lag_s(crust, distance_km, source_km, np.nan_to_num(known_km, nan=crust.moho_km))
    explained = np.abs(known_s - observed_s) <= ON_CURVE_S
    first[explained & (np.abs(first - known_km) > 2 * _SAME_KM)] = np.nan
    return first, nearest(np.abs(roots - first[:, None]) > _SAME_KM)


def depth_km(
    crust: Layers,
    distance_km: np.ndarray,
    source_km: np.ndarray,
    observed_s: np.ndarray,
    between_km: tuple[float, float],
) -> np.ndarray:
    """Return the first result of `depths_km`: the depth that is nearest to the model's Moho."""
    return depths_km(crust, distance_km, source_km, observed_s, between_km)[0]


def reflection_points(picks: pd.DataFrame, moho_km: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the latitudes and longitudes at which straight rays reflect from the Moho.

    A buried source moves the point from halfway towards itself.
    """
    station = geometry.unit_vectors(picks["station_latitude_deg"], picks["station_longitude_deg"])
    share = moho_km / (2 * moho_km - np.minimum(picks["source_depth_km"].to_numpy(), moho_km))
    return geometry.coordinates(
        geometry.travel(
            station, picks["back_azimuth_deg"], share * picks["distance_deg"].to_numpy()
        )
    )
