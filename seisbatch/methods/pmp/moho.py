"""Between the time of PmP after P and the depth and place of the Moho."""

import numpy as np
import pandas as pd

from seisbatch.earth import geometry
from seisbatch.earth.layered import Layers

_STEP_KM = 2.0
#: Where the time changes less than this with the Moho's depth, it does not fix that depth.
_MIN_S_PER_KM = 0.04


def lag_s(
    crust: Layers, distance_km: np.ndarray, depth_km: np.ndarray, moho_km: np.ndarray | float
) -> np.ndarray:
    """PmP after the first P, which is Pn at larger distances."""
    where = distance_km, depth_km, moho_km
    return crust.pmp_s(*where) - crust.first_s(*where)


def depth_km(
    crust: Layers,
    distance_km: np.ndarray,
    source_km: np.ndarray,
    observed_s: np.ndarray,
    between_km: tuple[float, float],
) -> np.ndarray:
    """The Moho that gives each observed lag, or NaN.

    Behind the direct P the lag grows with the Moho's depth, and behind Pn it shrinks, so two depths
    may fit. The one nearer to the model's own is taken.
    """
    trials = np.arange(between_km[0], between_km[1] + _STEP_KM, _STEP_KM)
    misfit = lag_s(crust, distance_km[:, None], source_km[:, None], trials) - observed_s[:, None]
    above, below = misfit[:, :-1], misfit[:, 1:]
    crossing = (above * below <= 0) & (np.abs(above - below) >= _MIN_S_PER_KM * _STEP_KM)
    roots = trials[:-1] + _STEP_KM * above / np.where(crossing, above - below, np.nan)
    nearest = np.nan_to_num(np.abs(roots - crust.moho_km), nan=np.inf).argmin(axis=1)
    return roots[np.arange(len(roots)), nearest]


def reflection_points(picks: pd.DataFrame, moho_km: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """By straight rays. A buried source moves the point from halfway towards itself."""
    station = geometry.unit_vectors(picks["station_latitude_deg"], picks["station_longitude_deg"])
    share = moho_km / (2 * moho_km - np.minimum(picks["source_depth_km"].to_numpy(), moho_km))
    return geometry.coordinates(
        geometry.travel(
            station, picks["back_azimuth_deg"], share * picks["distance_deg"].to_numpy()
        )
    )
