"""Accept or decline the peaks of all stacks, against their nulls, and give them depths."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from seisbatch.core.columns import Columns
from seisbatch.core.qvalues import Contest
from seisbatch.methods.common import first_reason, from_records
from seisbatch.methods.ss.imaging.measure import OTHER, UPPER
from seisbatch.methods.ss.physics import ellipticity
from seisbatch.methods.ss.physics.depths import Depths
from seisbatch.methods.ss.settings import JobSettings

#: Stacks that are alike in these are judged together.
ALIKE = ["given", "cap_deg", "corrected"]
_PEAK = ["kind", "score", "offset_s", "error_s", "amplitude", "amplitude_error", "recurrence"]


def judged(
    combined: Mapping[str, Columns], settings: JobSettings
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The stacks, in the order of their traces, and all their peaks.

    The 410, the 660 and the others each have their own contest. The first two are nearly always
    there, and would make the rare others look surer than they are.
    """
    stacks = pd.DataFrame({k: v for k, v in combined["stacks"].items() if v.ndim == 1})
    peaks = pd.DataFrame(combined["peaks"]).reindex(columns=["record_id", *_PEAK])
    peaks = from_records(peaks, stacks, [*ALIKE, "period_s", *ellipticity.COLUMNS])
    peaks["q_value"], stacks["test_q_value"] = np.nan, np.nan
    nulls = combined["nulls"]
    for (*alike, kind), own in peaks.groupby([*ALIKE, "kind"]):
        mine, theirs = (
            np.all([np.isclose(table[k], v) for k, v in zip(ALIKE, alike, strict=True)], axis=0)
            for table in (stacks, nulls)
        )
        scores = nulls["score"][theirs][:, slice(kind, None if kind == OTHER else kind + 1)]
        contest = Contest(
            _searches(own["score"], mine.sum() * scores.shape[1]), _searches(scores, scores.size)
        )
        peaks.loc[own.index, "q_value"] = contest.q_value(own["score"].to_numpy())
        if kind == UPPER:
            stacks.loc[mine, "test_q_value"] = contest.q_value(
                stacks.loc[mine, "test_score"].fillna(0)
            )
    limits = settings.stacks
    named = peaks["kind"] < OTHER
    declined = first_reason(
        {
            "high q-value": peaks["q_value"]
            > np.where(named, limits.max_q_value, settings.reflectors.max_q_value),
            "does not recur": peaks["recurrence"] < limits.min_recurrence,
        }
    )
    names = np.array([*settings.family.named, settings.family.other], object)
    peaks = peaks.assign(
        phase=names[peaks["kind"].to_numpy(int)], declined=declined, accepted=declined == ""
    )
    passes = (stacks["test_q_value"] <= limits.max_q_value) & (
        stacks["test_recurrence"] >= limits.min_recurrence
    )
    stacks["test_relief_km"] = stacks["test_relief_km"].where(passes)
    return stacks, _with_depths(peaks, settings)


def _searches(scores: np.ndarray, count: int) -> pd.DataFrame:
    """Searches that found nothing count too."""
    every = np.pad(np.ravel(scores).astype(float), (0, count - np.size(scores)))
    return pd.DataFrame({"score": every, "free": every > 0})


def flattening_s(table: pd.DataFrame, time_s: np.ndarray, depths: Depths) -> np.ndarray:
    """What ellipticity adds to times (row, ...) from the main phase."""
    upper, lower = (
        np.nan_to_num(table[name].to_numpy(float))[:, None] for name in ellipticity.COLUMNS
    )
    return ellipticity.between_s(
        upper, lower, np.interp(time_s, (*depths.time_s([660, 410]), 0), (2, 1, 0))
    )


def _with_depths(peaks: pd.DataFrame, settings: JobSettings) -> pd.DataFrame:
    peaks = peaks.assign(depth_km=np.nan, depth_error_km=np.nan)
    for corrected, own in peaks.groupby("corrected"):
        depths, time_s = Depths.of(settings, corrected=bool(corrected)), own["offset_s"].to_numpy()
        time_s = time_s - flattening_s(own, time_s[:, None], depths)[:, 0]
        found = depths.with_error_km(time_s, own["error_s"].to_numpy(), own["period_s"].to_numpy())
        peaks.loc[own.index, ["depth_km", "depth_error_km"]] = np.column_stack(found)
    return peaks
