"""Give each single pick its depth of the Moho, and compare it with the curve of its cell."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from seisbatch.earth.layered import Layers
from seisbatch.methods.common import from_records
from seisbatch.methods.pmp import moho

#: Once the cells are stacked, a record that an accepted one holds has these columns of it.
CELL_COLUMNS = ["cell_moho_km", "cell_vp_change_km_s"]
#: With this prefix they are those of the cells before any review, by which a pick is scored.
SCORING = "scoring_"


def curve_residuals_s(picks: pd.DataFrame, crust: Layers) -> np.ndarray:
    """Return how much later each pick is than its cell's curve, or NaN if it is in no cell.

    The picks have `offset_s`, `distance_km`, `source_depth_km` and the `CELL_COLUMNS`.
    """
    residual_s = np.full(len(picks), np.nan)
    for layers, rows in _by_crust(picks, crust, picks["cell_moho_km"].notna()):
        distance_km, source_km, lag_s, cell_km = _path_columns(picks.iloc[rows])
        residual_s[rows] = lag_s - moho.lag_s(layers, distance_km, source_km, cell_km)
    return residual_s


def with_depths(
    picks: pd.DataFrame, records: pd.DataFrame, crust: Layers, between_km: tuple[float, float]
) -> pd.DataFrame:
    """Return the picks with their depths, their reflection points and their places on the curves.

    A pick in an accepted cell is converted in the cell's crust, and takes the root that is nearer
    to the cell's Moho. If it also lies on the cell's curve, the other root is ruled out.
    """
    picks = from_records(picks, records, CELL_COLUMNS)
    moho_km, other_km = np.full((2, len(picks)), np.nan)
    for layers, rows in _by_crust(picks, crust, picks["accepted"]):
        distance_km, source_km, lag_s, cell_km = _path_columns(picks.iloc[rows])
        moho_km[rows], other_km[rows] = moho.depths_km(
            layers, distance_km, source_km, lag_s, between_km, cell_km
        )
    residual_s = curve_residuals_s(picks, crust)
    on_curve = np.abs(residual_s) <= moho.ON_CURVE_S
    verdicts = np.select([on_curve, np.isfinite(residual_s)], ["true", "false"], "")
    latitude, longitude = moho.reflection_points(picks, np.nan_to_num(moho_km, nan=crust.moho_km))
    return picks.assign(
        moho_km=moho_km,
        moho_other_km=other_km,
        moho_ambiguous=np.isfinite(other_km) & ~on_curve,
        bounce_latitude=latitude,
        bounce_longitude=longitude,
        curve_residual_s=residual_s,
        on_curve=verdicts.astype(object),
    )


def _by_crust(
    picks: pd.DataFrame, crust: Layers, wanted: pd.Series
) -> Iterator[tuple[Layers, np.ndarray]]:
    """Yield each crust that the cells have fitted, with the rows of its `wanted` picks."""
    changes_km_s = picks["cell_vp_change_km_s"].to_numpy(float, na_value=0)
    rows = np.flatnonzero(wanted)
    for change_km_s in np.unique(changes_km_s[rows]):
        yield moho.changed_crust(crust, change_km_s), rows[changes_km_s[rows] == change_km_s]


def _path_columns(picks: pd.DataFrame) -> np.ndarray:
    return picks[["distance_km", "source_depth_km", "offset_s", "cell_moho_km"]].to_numpy(float).T
