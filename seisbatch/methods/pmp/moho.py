"""Between the time of PmP after P and the depth and place of the Moho."""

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
    """A source's depth, moved into the model's crust if it lies above or below that."""
    return np.clip(depth_km, 0, crust.moho_km - 0.1)


def lag_s(
    crust: Layers, distance_km: np.ndarray, depth_km: np.ndarray, moho_km: np.ndarray | float
) -> np.ndarray:
    """PmP after the first P, which is Pn at larger distances."""
    where = distance_km, depth_km, moho_km
    return crust.pmp_s(*where) - crust.first_s(*where)


def direct_lag_s(
    crust: Layers, distance_km: np.ndarray, depth_km: np.ndarray, moho_km: np.ndarray | float
) -> np.ndarray:
    """The direct P after the first P."""
    where = distance_km, depth_km, moho_km
    return np.fmax(crust.direct_s(*where) - crust.pn_s(*where), 0)


def s_lag_s(crust: Layers, distance_km: np.ndarray, depth_km: np.ndarray) -> np.ndarray:
    """The first S after the first P."""
    depth_km = in_crust_km(crust, depth_km)
    return (VP_OVER_VS - 1) * crust.first_s(distance_km, depth_km, crust.moho_km)


def sp_lag_s(crust: Layers, depth_km: np.ndarray | float) -> np.ndarray:
    """sP after the direct P. It runs up as S and along the surface as P."""
    speed = crust.vp_km_s[min(1, len(crust.vp_km_s) - 2)]
    return np.asarray(depth_km) * np.sqrt(VP_OVER_VS**2 - 1) / speed


def depths_km(
    crust: Layers,
    distance_km: np.ndarray,
    source_km: np.ndarray,
    observed_s: np.ndarray,
    between_km: tuple[float, float],
) -> tuple[np.ndarray, np.ndarray]:
    """The Moho that gives each observed lag and is nearest to the model's, and another that does.

    Behind the direct P the lag grows with the Moho's depth, and behind Pn it shrinks, so two depths
    may fit. Each is NaN where there is none, and both are where the lag hardly feels the depth.
    """
    trials = np.arange(between_km[0], between_km[1] + _STEP_KM, _STEP_KM)
    misfit = lag_s(crust, distance_km[:, None], source_km[:, None], trials) - observed_s[:, None]
    above, below = misfit[:, :-1], misfit[:, 1:]
    crossing = (above * below <= 0) & (above != below)
    roots = trials[:-1] + _STEP_KM * above / np.where(crossing, above - below, np.nan)
    rows, steep = np.arange(len(roots)), np.abs(above - below) >= _MIN_S_PER_KM * _STEP_KM

    def nearest(among: np.ndarray) -> np.ndarray:
        own = np.where(among, roots, np.nan)
        return own[rows, np.nan_to_num(np.abs(own - crust.moho_km), nan=np.inf).argmin(axis=1)]

    first = nearest(steep)
    return first, nearest(np.abs(roots - first[:, None]) > _SAME_KM)


def depth_km(
    crust: Layers,
    distance_km: np.ndarray,
    source_km: np.ndarray,
    observed_s: np.ndarray,
    between_km: tuple[float, float],
) -> np.ndarray:
    """The first of `depths_km`."""
    return depths_km(crust, distance_km, source_km, observed_s, between_km)[0]


def reflection_points(picks: pd.DataFrame, moho_km: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """By straight rays. A buried source moves the point from halfway towards itself."""
    station = geometry.unit_vectors(picks["station_latitude_deg"], picks["station_longitude_deg"])
    share = moho_km / (2 * moho_km - np.minimum(picks["source_depth_km"].to_numpy(), moho_km))
    return geometry.coordinates(
        geometry.travel(
            station, picks["back_azimuth_deg"], share * picks["distance_deg"].to_numpy()
        )
    )
