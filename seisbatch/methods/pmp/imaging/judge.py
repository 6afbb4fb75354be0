"""Give each cell a q-value from the exchanges of the cells of its size, and judge it."""

from typing import Any

import numpy as np
import pandas as pd

from seisbatch.core.columns import Columns
from seisbatch.core.controls import Outcome
from seisbatch.core.qvalues import TargetDecoy
from seisbatch.earth import geometry
from seisbatch.earth.paths import KM_PER_DEG
from seisbatch.methods.pmp.imaging.measure import INTERFACE, MIN_SCORE
from seisbatch.methods.pmp.settings import Cells
from seisbatch.methods.verdicts import apply_group_verdicts, picker_accepted

#: Two cells agree if their depths are no further apart than this.
_SAME_KM = 3.0
#: Peaks of a cell and of one within it that are further apart than this are taken for two phases.
_LARGEST_STEP_KM = 10.0
#: They are also two phases if the smaller cell has this significance at the larger one's peak.
_PRESENT = 2.0
#: Fewer stations than this can be exchanged in too few ways to give a small q-value.
_FEW_STATIONS = 5


def as_table(measured: Columns) -> pd.DataFrame:
    """Return those columns of the cells that have one value for each."""
    return pd.DataFrame({name: column for name, column in measured.items() if column.ndim == 1})


def judge(
    measured: Columns, trials_km: np.ndarray, settings: Cells, verdicts: pd.DataFrame | None = None
) -> pd.DataFrame:
    """Return a row for each measured cell, with `q_value`, `accepted` and `declined`.

    A cell that is declined has no depth, but keeps its `peak_km`. `trials_km` are the depths of the
    stacks. A reviewer's `verdicts` can reject any cell, and accept one that has been `fitted`.
    """
    cells = as_table(measured)
    stacked = cells["score"].notna()
    # A vetoed cell is no discovery. Its exchanges still count, which can only raise q-values.
    scores = cells["score"].where(cells["veto"] == "").to_numpy()
    q_value = np.full(len(cells), np.nan)
    for rows in cells.groupby(cells["radius_km"].fillna(0).where(stacked)).indices.values():
        by_kind = np.moveaxis(measured["null_scores"][rows], 1, 0)
        q_value[rows] = np.max(
            [_q_values(scores[rows], nulls[np.isfinite(nulls)]) for nulls in by_kind], axis=0
        )
    cells["q_value"] = q_value
    cells["declined"] = [_declined(cell, settings) for cell in cells.itertuples()]
    _reconcile(cells, measured["significance"], trials_km)
    cells = cells.assign(accepted=cells["declined"] == "", fitted=cells["moho_km"].notna())
    cells = apply_group_verdicts(
        cells.assign(phase="PmP"), cells["name"], verdicts, cells["fitted"]
    )
    fitted = ["moho_km", "moho_error_km", "resampling_error_km", "lower_vp_km_s"]
    cells.loc[~cells["accepted"], [*fitted, "lower_vp_error_km_s"]] = np.nan
    return cells


def _declined(cell: Any, settings: Cells) -> str:
    """Return why one cell is declined whatever its neighbours hold, or else an empty text."""
    if cell.score < MIN_SCORE:
        rounded_down = np.floor(10 * cell.score) / 10
        return f"no peak: the score is {rounded_down:.1f}, and {MIN_SCORE:g} is needed"
    if cell.veto or not cell.q_value > settings.max_q_value:
        return cell.veto
    reason = f"high q-value: it is {cell.q_value:.3f}, above cells.max_q_value"
    if 1 < cell.stations < _FEW_STATIONS:
        reason += f"; {cell.stations} stations can seldom rule out an echo below each of them"
    return reason


def _q_values(scores: np.ndarray, null_scores: np.ndarray) -> np.ndarray:
    """Return the q-value of each score, which is 1 for NaN."""
    targets, decoys = (
        pd.DataFrame({"score": values, "not_vetoed": np.isfinite(values)})
        for values in (scores, null_scores)
    )
    return TargetDecoy(targets, decoys).q_value(np.nan_to_num(scores, nan=-np.inf))


def _reconcile(cells: pd.DataFrame, significance: np.ndarray, trials_km: np.ndarray) -> None:
    """Decline, in place, one of each two cells that lie within each other and disagree.

    A small cell has few distances, and so mistakes another phase for PmP more easily. It gives way
    to the peak of the next size, even if that is declined, unless a step of the Moho can explain
    both. Then it is the larger cell that gives way.
    """
    peaked = cells[(cells["score"] >= MIN_SCORE) & ~cells["veto"].str.startswith(INTERFACE)]
    centres = geometry.unit_vectors(peaked["centre_latitude"], peaked["centre_longitude"])
    radii_km, peaks_km, scores = peaked[["radius_km", "peak_km", "score"]].to_numpy(float).T
    # A peak moves with the velocity that its stack has chosen, and a fitted depth hardly does.
    depths_km = cells["moho_km"].fillna(cells["peak_km"])
    sizes_km = np.append(np.unique(cells["radius_km"].dropna()), np.inf)
    for cell in cells[cells["declined"] == ""].dropna(subset="radius_km").itertuples():
        place = geometry.unit_vectors(cell.latitude, cell.longitude)
        apart_km = KM_PER_DEG * geometry.distance_deg(centres, place)
        holds = (radii_km > cell.radius_km) & (apart_km + cell.radius_km / 2 < radii_km)
        steps_km = np.abs(depths_km[peaked.index].to_numpy() - depths_km[cell.Index])
        differs = holds & (steps_km > _SAME_KM)
        also_here = significance[cell.Index, np.searchsorted(trials_km, peaks_km)] >= _PRESENT
        far_and_higher = (steps_km > _LARGEST_STEP_KM) & (scores > cell.score)
        its_depth_phase = np.abs(peaked["depth_phase_km"].to_numpy() - cell.peak_km) <= _SAME_KM
        next_size = radii_km == sizes_km[sizes_km > cell.radius_km][0]
        conflicts = differs & next_size & (also_here | far_and_higher | its_depth_phase)
        if conflicts.any():
            cells.loc[cell.Index, "declined"] = (
                f"two peaks: a larger cell has its own at {peaks_km[conflicts][0]:g} km"
            )
            continue
        larger = peaked.index[differs]
        cells.loc[larger[cells.loc[larger, "declined"] == ""], "declined"] = (
            f"the Moho varies: a smaller cell within it differs by over {_SAME_KM:g} km"
        )


def control(cells: pd.DataFrame, measured: Columns) -> Outcome:
    """Return the job's control of the Moho, which has passed if any cell is accepted.

    Its p-value is that of the best cell, against the best cell of that size in each exchange.
    """
    if cells["score"].isna().all():
        return Outcome(claim="Moho", exchanged="distances", verdict="untestable")
    cells = cells.assign(accepted=picker_accepted(cells))
    best = cells.loc[best_cell(cells)]
    same_size = cells["radius_km"].fillna(0) == np.nan_to_num(best["radius_km"])
    highest = np.fmax.reduce(measured["null_scores"][same_size], axis=0)
    as_good = (highest >= best["score"]).sum(axis=1).max()
    return Outcome(
        claim="Moho",
        exchanged="distances",
        verdict="passed" if best["accepted"] else "failed",
        p_value=float((1 + as_good) / (1 + np.isfinite(highest[0]).sum())),
    )


def best_cell(cells: pd.DataFrame) -> int:
    """Return the row of the accepted cell with the highest score, or else of the fullest stack."""
    accepted = cells[cells["accepted"]]
    if len(accepted):
        return int(accepted["score"].idxmax())
    stacked = cells[cells["score"].notna()]
    return int((stacked if len(stacked) else cells)["records"].idxmax())
