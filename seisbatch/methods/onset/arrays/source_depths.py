"""Measure each source's depth from pP and sP, on the beams that were aligned on P."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from seisbatch.core.columns import Columns
from seisbatch.core.records import Record
from seisbatch.dsp import peaks
from seisbatch.earth import traveltimes
from seisbatch.methods.onset import depths
from seisbatch.methods.onset.arrays.arrival import Arrival
from seisbatch.methods.onset.arrays.sections import RATE_HZ, section

#: These are the columns of source_depths.csv.
COLUMNS = [
    *("event_id", "source_depth_km", "measured_depth_km", "measured_depth_error_km"),
    *("pP_minus_P_s", "distance_deg", "beams", "score", "declined"),
]
_PHASES = ("pP", "sP")
#: These depths are tried, from that of the catalogue.
_TRIALS_KM = np.arange(-50, 50.5, 1.0)
#: An onset is the logarithm of the beam's power over the first of these spans after a time, over
#: its power in the second before it.
_AFTER_S, _BEFORE_S = 2.5, 5.0
#: Nothing is measured within these times of P, or of any other predicted phase.
_BLIND_S = (-2.5, 4.0)
#: The mean onsets of pP and sP must add up to the first of these, plus the second for one beam.
#: That second part is the scatter of coda, and falls with the root of the number of beams.
_MIN_SCORE, _SCATTER = 1.0, 2.5
#: The mean onset of each of the two must reach this.
_MIN_EACH = 0.4
#: No other depth may come within that scatter of the best one's score, unless it stays under this
#: share of it. There is always another, at which sP has the time of the true pP.
_MAX_SECOND_SHARE = 0.7
#: A beam has its own time of pP if its onset reaches this, this near to the event's depth.
_MIN_ONSET, _NEAR_KM = 1.0, 8.0


def onsets(members: Sequence[Record], p: Arrival) -> Columns:
    """Return how sharply the beam's power rises at the times of pP and sP, for each trial depth.

    `p` is the reference phase on these records. The table is empty for an explosion.
    """
    job, layout = p.job, p.layout
    model, stated_km = job.prepare.model, layout.event.depth_km
    if stated_km < depths.EXPLOSION_KM:
        return {}
    trials_km = stated_km + _TRIALS_KM
    trials_km = trials_km[(trials_km > 0) & (trials_km < 800)]

    def after_p_s(phase: str, depth_km: np.ndarray | float) -> np.ndarray:
        where = layout.distance_deg, depth_km
        return traveltimes.time_s(model, phase, *where) - traveltimes.time_s(model, "P", *where)

    centre_s = float(after_p_s("pP", stated_km))
    lags_s = {phase: after_p_s(phase, trials_km) for phase in _PHASES}
    if not np.isfinite([centre_s, *lags_s["pP"], *lags_s["sP"]]).all():
        return {}
    reach_s = math.ceil(max(lags_s["sP"][-1] - centre_s, centre_s - lags_s["pP"][0]) + 20)
    cut, faults = section(members, job.prepare, "pP", reach_s, lead_s=0)
    if sum(map(bool, faults)) > len(members) / 4:
        return {}
    traces = cut.cut(p.reference.delays_s - reach_s, 2 * reach_s)
    weights = p.reference.polarity / (traces.std(axis=1) + 1e-300)
    energy = np.square(weights @ traces).cumsum()
    time_s = np.arange(len(energy)) / RATE_HZ - reach_s + centre_s - p.residual_s

    def power(first_s: np.ndarray, length_s: float) -> np.ndarray:
        before, after = (np.interp(first_s + at_s, time_s, energy) for at_s in (0, length_s))
        return (after - before) / length_s + 1e-12 * energy[-1]

    others_s = [
        0,
        *(time_s for name, (time_s, _) in p.interfering_phases.items() if name not in _PHASES),
    ]
    table: Columns = {"depth_km": trials_km, "pP_minus_P_s": lags_s["pP"]}
    for phase, lag_s in lags_s.items():
        apart_s = lag_s[:, None] - others_s
        blind = ((apart_s > _BLIND_S[0]) & (apart_s < _BLIND_S[1])).any(axis=1)
        onset = np.log(power(lag_s, _AFTER_S) / power(lag_s - _BEFORE_S, _BEFORE_S))
        table[phase] = np.where(blind, np.nan, onset)
    return table


def judge(table: pd.DataFrame, beams: pd.DataFrame) -> tuple[pd.DataFrame, pd.Series]:
    """Return a row for each event whose beams gave `onsets`, and each beam's own time of pP."""
    table = table.join(
        beams.set_index("beam_id")[["event_id", "source_depth_km", "distance_deg"]], on="beam_id"
    )
    rows, lags_s = [], []
    for event_id, of_event in table.groupby("event_id"):
        depth_km, score, declined = _best_depth(of_event)
        at_depth = of_event[of_event["depth_km"] == depth_km]
        rows.append(
            {
                "event_id": event_id,
                "source_depth_km": of_event["source_depth_km"].iloc[0],
                "measured_depth_km": depth_km,
                "measured_depth_error_km": np.nan if declined else depths.MEASURED_ERROR_KM,
                "pP_minus_P_s": at_depth["pP_minus_P_s"].median(),
                "distance_deg": of_event["distance_deg"].median(),
                "beams": of_event["beam_id"].nunique(),
                "score": score,
                "declined": declined,
            }
        )
        near = of_event[
            ((of_event["depth_km"] - depth_km).abs() <= _NEAR_KM) & (of_event["pP"] >= _MIN_ONSET)
        ]
        lags_s.append(
            near.loc[near.groupby("beam_id")["pP"].idxmax()].set_index("beam_id")["pP_minus_P_s"]
        )
    return pd.DataFrame(rows, columns=COLUMNS), pd.concat(lags_s)


def _best_depth(of_event: pd.DataFrame) -> tuple[float, float, str]:
    """Return an event's depth or NaN, its score, and the reason if there is no depth."""
    by_depth = of_event.groupby("depth_km")[list(_PHASES)]
    count = of_event["beam_id"].nunique()
    # A depth at which most beams are blind must not win by the scatter of the few others.
    means = by_depth.sum() / by_depth.count().clip(lower=count / 2)
    scores = means.sum(axis=1).to_numpy()
    depths_km = means.index.to_numpy()
    best = int(scores.argmax())
    others = peaks.local_maxima(np.pad(scores, 1, constant_values=-np.inf)) - 1
    others = others[np.abs(depths_km[others] - depths_km[best]) > depths.MEASURED_ERROR_KM]
    scatter = _SCATTER / math.sqrt(count)
    if scores[best] < _MIN_SCORE + scatter:
        return math.nan, scores[best], "no clear depth phase"
    if scores[others].max(initial=0) > max(
        _MAX_SECOND_SHARE * scores[best], scores[best] - scatter
    ):
        return math.nan, scores[best], "two depths fit, as when only one of pP and sP shows"
    # The other depth at which one phase would fit may lie beyond those tried.
    if means.iloc[best].min() < _MIN_EACH:
        return math.nan, scores[best], "only one of pP and sP shows, and it could be either"
    if best in (0, len(scores) - 1):
        return math.nan, scores[best], "the best depth lies at the edge of those tried"
    return depths_km[best], scores[best], ""
