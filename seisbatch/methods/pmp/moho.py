"""Convert between the time of PmP after P and the depth and place of the Moho."""

import numpy as np
import pandas as pd

from seisbatch.earth import geometry
from seisbatch.earth.layered import Layers

VP_OVER_VS = 1.73

_STEP_KM = 1.0
#: Where the time changes less than this with the Moho's depth, it does not fix that depth.
_MIN_S_PER_KM = 0.04
#: Depths that lie closer together than this are one answer.
_SAME_KM = 3.0


def in_crust_km(crust: Layers, depth_km: np.ndarray | float) -> np.ndarray:
    """Return a source's depth, moved into the model's crust if it lies above or below that."""
    return np.clip(depth_km, 0, crust.moho_km - 0.1)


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


def sp_lag_s(crust: Layers, depth_km: np.ndarray | float) -> np.ndarray:
    """Return the time of sP after the direct P. It runs up as S and along the surface as P."""
    speed = crust.vp_km_s[min(1, len(crust.vp_km_s) - 2)]
    return np.asarray(depth_km) * np.sqrt(VP_OVER_VS**2 - 1) / speed


def depths_km(
    crust: Layers,
    distance_km: np.ndarray,
    source_km: np.ndarray,
    observed_s: np.ndarray,
    between_km: tuple[float, float],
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

    Returns:
        The depth that is nearest to the model's Moho, and another that also fits. Each is NaN where
        there is none, and both are where the lag hardly changes with the depth.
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
        from_model_km = np.nan_to_num(np.abs(candidates - crust.moho_km), nan=np.inf)
        return candidates[rows, from_model_km.argmin(axis=1)]

    first = nearest(steep)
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
