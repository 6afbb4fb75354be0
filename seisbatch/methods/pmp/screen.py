"""Say why a PmP candidate is declined: no P, another phase, no pulse, or a low probability."""

import numpy as np
import pandas as pd

from seisbatch.earth.layered import Layers
from seisbatch.methods.common import first_reason, from_records
from seisbatch.methods.pmp import decoys, moho
from seisbatch.methods.pmp.pick_depths import CELL_COLUMNS, SCORING, curve_residuals_s
from seisbatch.methods.pmp.settings import JobSettings
from seisbatch.methods.protocol import DECOY

#: A pulse that comes less than this after the direct P is part of it.
RESOLVED_S = 0.4
#: Source depths are uncertain, so sP explains a pick only if it is this close to it, and closer
#: by as much again than PmP is.
_SP_S = 0.3
#: Two picks are on one pulse if their times, or the peaks of their envelopes, are this close.
_SAME_PULSE_S = {"offset_s": 0.35, "pulse_peak_s": 0.15}
#: Lying on the curve of an accepted cell multiplies a score by this, and lying off it divides.
_CURVE_FACTOR = 1e4


def screen(
    records: pd.DataFrame, picks: pd.DataFrame, settings: JobSettings, crust: Layers
) -> pd.DataFrame:
    """Return the picks with the columns `score`, `veto` and `weak`; see `common.decide`."""
    gather = settings.gather
    picks = from_records(picks, records, ["distance_km", "source_depth_km", "p_snr", "direct_s"])
    picks = picks.reindex(
        columns=picks.columns.union(
            ["standout", "contrast", "class_weight", "pulse_peak_s"], sort=False
        )
    )
    distance_km, depth_km, lag_s = (
        picks[["distance_km", "source_depth_km", "offset_s"]].to_numpy(float).T
    )
    depth_km = moho.in_crust_km(crust, depth_km)
    direct_s = moho.direct_lag_s(crust, distance_km, depth_km, crust.moho_km)
    from_sp_s = np.abs(lag_s - direct_s - moho.sp_lag_s(crust, depth_km))
    from_pmp_s = np.abs(lag_s - moho.lag_s(crust, distance_km, depth_km, crust.moho_km))
    weight = picks["class_weight"].fillna(settings.train.positive_weight)
    # Among likely picks the probability saturates, and the pulse's contrast then ranks them better.
    odds = picks["probability"] / (1 + 1e-12 - picks["probability"]) / weight
    score = odds * picks["contrast"].fillna(1) ** 5 * _agreement(records, picks, crust)
    veto = first_reason(
        {
            "no P above the noise": picks["p_snr"] < gather.min_p_snr,
            "other phase: direct P": lag_s < direct_s + RESOLVED_S,
            "other phase: S": lag_s > moho.s_lag_s(crust, distance_km, depth_km) - RESOLVED_S,
            "other phase: sP": (from_sp_s < _SP_S) & (from_pmp_s > from_sp_s + _SP_S),
            "the record's own pulse": _repeats_target(picks, score),
            "no pulse above the coda": picks["standout"] < gather.min_standout,
        }
    )
    weak = first_reason({"low probability": picks["probability"] <= gather.threshold(weight)})
    return picks.assign(score=score, veto=veto, weak=weak)


def _agreement(records: pd.DataFrame, picks: pd.DataFrame, crust: Layers) -> np.ndarray:
    """Return the factor by which the other records of its cell raise or lower a pick's score.

    One record cannot tell PmP from any other strong pulse, but a cell knows when it is due. A decoy
    is held against the same curve as its target.
    """
    targets = picks.assign(record_id=picks["record_id"].astype(str).str.partition(DECOY)[0])
    named = records.reindex(columns=[SCORING + name for name in CELL_COLUMNS])
    named = named.set_axis(CELL_COLUMNS, axis=1).assign(record_id=records["record_id"].astype(str))
    apart_s = np.abs(curve_residuals_s(from_records(targets, named, CELL_COLUMNS), crust))
    on_curve = [apart_s <= moho.ON_CURVE_S, apart_s > moho.ON_CURVE_S]
    return np.select(on_curve, [_CURVE_FACTOR, 1 / _CURVE_FACTOR], 1)


def _repeats_target(picks: pd.DataFrame, score: pd.Series) -> pd.Series:
    """Return which decoys have found their record's own pulse again, or score below it.

    The exchanged coda still holds a true PmP, which must not count against itself.
    """
    parts = picks["record_id"].astype(str).str.partition(DECOY)
    record = parts[0]
    is_decoy = parts[1] != ""

    def of_target(values: pd.Series) -> pd.Series:
        return values.mask(is_decoy).groupby(record).transform("max")

    repeats = score < of_target(score)
    for name, near_s in _SAME_PULSE_S.items():
        apart_s = (picks[name] - of_target(picks[name])).abs()
        repeats |= (apart_s - decoys.moved_by_s(picks["direct_s"])).abs() < near_s
    return is_decoy & repeats
