"""Accept or decline the peaks of all stacks, against their nulls, and give them depths."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from seisbatch.core.columns import Columns
from seisbatch.core.controls import Outcome
from seisbatch.core.qvalues import TargetDecoy
from seisbatch.methods.common import first_reason, from_records
from seisbatch.methods.ss.imaging.binning import WHOLE_DEG
from seisbatch.methods.ss.imaging.evidence import ANOTHER_MARGIN, CLEAR_SCORE, MAIN_MARGIN
from seisbatch.methods.ss.imaging.measure import OTHER, UPPER
from seisbatch.methods.ss.imaging.peak_tests import CONTROLS, EVIDENCE
from seisbatch.methods.ss.judge import TOO_LARGE
from seisbatch.methods.ss.physics import ellipticity
from seisbatch.methods.ss.physics.depths import Depths
from seisbatch.methods.ss.settings import JobSettings
from seisbatch.methods.verdicts import apply_group_verdicts

#: Stacks that agree in these columns are judged together.
ALIKE = ["given", "cap_deg", "corrected"]
_PEAK_COLUMNS = [
    "kind",
    "score",
    "offset_s",
    "error_s",
    "amplitude",
    "amplitude_error",
    "recurrence",
]
_CONTROL_COLUMNS = ["control_verdict", "control_p_value"]
FAILS_CONTROL = "no better than shuffled distances"
NOT_CLEAR = "not clear in the stack of all records"
UNTESTED = "too few distances and events"
#: In the stack of all records, the 410 and the 660 must reach this q-value. Then they together pass
#: in fewer than 1 of 20 runs that hold neither.
_WHOLE_Q_VALUE = 0.02
#: Resampling stations misses what they share, so the error of a peak that rests on one or two
#: events is widened by these factors.
_ERROR_FACTORS = {1: 2.0, 2: 1.4}
#: A peak is another phase only if its score at a reflector's slowness is less than this share of
#: that at its best slowness.
_SHARE_OF_BEST = 0.7
#: Topography cannot tilt a reflector's slowness by this much.
_FAR_S_PER_DEG = 1.0
#: So a peak whose best slowness is further off must keep this larger share.
_FAR_SHARE_OF_BEST = 0.9
#: The first side lobes of a pulse that is moved out wrongly lie within so many periods of it.
_SIDE_LOBE = 1.0


def judged(
    combined: Mapping[str, Columns],
    settings: JobSettings,
    doubted: Mapping[str, str] | None = None,
    verdicts: pd.DataFrame | None = None,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the table of stacks, in the order of their traces, and their peaks with verdicts.

    The 410, the 660 and the other peaks get their q-values separately. The first two are nearly
    always there, and would make the rare others look surer than they are.

    Args:
        combined: The tables that `stacking.combine` returns.
        settings: The job's keys.
        doubted: A reason for each phase of which ready-made stacks are to give no reflector.
        verdicts: A reviewer's verdicts on caps. Each holds with and without corrections.
    """
    stacks = pd.DataFrame(
        {name: values for name, values in combined["stacks"].items() if values.ndim == 1}
    )
    peaks = pd.DataFrame(combined["peaks"]).reindex(
        columns=["record_id", *_PEAK_COLUMNS, *EVIDENCE, *_CONTROL_COLUMNS]
    )
    peaks = from_records(peaks, stacks, [*ALIKE, "period_s", *ellipticity.COLUMNS])
    peaks["q_value"], stacks["test_q_value"] = np.nan, np.nan
    nulls = combined["nulls"]
    for (*alike, kind), targets in peaks.groupby([*ALIKE, "kind"]):
        stack_rows, null_rows = _rows_alike(stacks, alike), _rows_alike(nulls, alike)
        searches = slice(kind, None) if kind == OTHER else slice(kind, kind + 1)
        scores = nulls["score"][null_rows][:, searches]
        target_decoy = TargetDecoy(
            _searches(targets["score"], stack_rows.sum() * scores.shape[1]),
            _searches(scores, scores.size),
        )
        peaks.loc[targets.index, "q_value"] = target_decoy.q_value(targets["score"].to_numpy())
        if kind == UPPER:
            stacks.loc[stack_rows, "test_q_value"] = target_decoy.q_value(
                stacks.loc[stack_rows, "test_score"].fillna(0)
            )
    limits, family = settings.stacks, settings.family
    named = peaks["kind"] < OTHER
    names = np.array([*family.named, family.other], object)
    peaks["phase"] = names[peaks["kind"].to_numpy(int)]
    for events, factor in _ERROR_FACTORS.items():
        peaks.loc[peaks["events"] == events, "error_s"] *= factor
    largest = np.where(named, settings.gather.max_amplitude, settings.reflectors.max_amplitude)
    power = peaks["score"] ** 2
    others = ~named & ~peaks["given"]
    slowness_misfit = (peaks["slowness_s_per_deg"] - peaks["predicted_slowness_s_per_deg"]).abs()
    least_share = np.where(slowness_misfit > _FAR_S_PER_DEG, _FAR_SHARE_OF_BEST, _SHARE_OF_BEST)
    like_main = peaks["main_score"] ** 2 - power > MAIN_MARGIN
    # Moved out as a reflector is, even a large foreshock may be too smeared to pass for a peak.
    from_source = like_main & (peaks["main_score"] > CLEAR_SCORE)
    like_another = (peaks["best_score"] ** 2 - power > ANOTHER_MARGIN) & (
        peaks["score"] < least_share * peaks["best_score"]
    )
    max_q_value = np.where(named, limits.max_q_value, settings.reflectors.max_q_value)
    declined = first_reason(
        {
            "high q-value": peaks["q_value"] > max_q_value,
            "does not recur": peaks["recurrence"] < limits.min_recurrence,
            f"moves like {family.main}": like_main,
            "moves like another phase": like_another,
            TOO_LARGE: peaks["amplitude"].abs() > largest,
            "too few events": others & ~(peaks["events"] >= settings.reflectors.min_events),
            FAILS_CONTROL: others & ~peaks["control_verdict"].isin(["passed", "untestable"]),
        }
    )
    declined[from_source] = f"moves like {family.main}"
    of_given = peaks["phase"].map(doubted or {}).astype(object).where(peaks["given"]).fillna("")
    peaks["declined"] = np.where(declined == "", of_given, declined)
    peaks["declined"] = _declined_as_in_whole(peaks)
    peaks = _after_controls(peaks, stacks, settings)
    peaks["accepted"] = peaks["declined"] == ""
    peaks = apply_group_verdicts(peaks, cap_names(peaks), verdicts)
    passes = (stacks["test_q_value"] <= limits.max_q_value) & (
        stacks["test_recurrence"] >= limits.min_recurrence
    )
    stacks["test_relief_km"] = stacks["test_relief_km"].where(passes)
    return stacks, _with_depths(peaks, settings)


def cap_names(table: pd.DataFrame) -> pd.Series:
    """Return the name of each stack's or peak's cap, which is the same with corrections."""
    names = table["record_id"].astype(str)
    return names.mask(table["corrected"].astype(bool), names.str.removesuffix("_corrected"))


def _rows_alike(table: pd.DataFrame | Columns, alike: list) -> np.ndarray:
    """Return which rows have these values in the columns `ALIKE`."""
    pairs = zip(ALIKE, alike, strict=True)
    return np.all([np.isclose(table[name], value) for name, value in pairs], axis=0)


def outcomes(
    stacks: pd.DataFrame, settings: JobSettings
) -> dict[tuple[bool, int], tuple[Outcome, bool]]:
    """Return the outcomes of the controls of the 410 and the 660, keyed by (corrected, kind).

    The control by region counts if it has passed, and otherwise that of all records together. Each
    outcome comes with a flag that is true in the first case.
    """
    by_kind = {}
    for whole in stacks[(stacks["cap_deg"] == WHOLE_DEG) & ~stacks["given"]].to_dict("records"):
        for kind, phase in enumerate(settings.family.named):
            regional = whole[f"{CONTROLS[kind]}_regional_verdict"] == "passed"
            prefix = f"{CONTROLS[kind]}_regional" if regional else CONTROLS[kind]
            outcome = Outcome(
                claim=f"{'corrected ' if whole['corrected'] else ''}depths from {phase}",
                exchanged="distances",
                verdict=whole[f"{prefix}_verdict"],
                p_value=whole[f"{prefix}_p_value"],
            )
            by_kind[whole["corrected"], kind] = outcome, regional
    # Corrections do not change whether the distances are true, so a pass without them also counts.
    for (corrected, kind), (outcome, _) in by_kind.items():
        uncorrected, regional = by_kind[False, kind]
        if corrected and uncorrected.passed and not outcome.passed:
            by_kind[True, kind] = replace(uncorrected, claim=outcome.claim), regional
    return by_kind


def _declined_as_in_whole(peaks: pd.DataFrame) -> pd.Series:
    """Return `declined`, extended to the caps' peaks that all records show to be no reflector.

    A cap may span too few distances to show the slowness that the stack of all records does.
    """
    declined = peaks["declined"]
    moving = peaks[(peaks["cap_deg"] == WHOLE_DEG) & declined.str.startswith("moves like")]
    for whole in moving.itertuples():
        near = (peaks["offset_s"] - whole.offset_s).abs() < _SIDE_LOBE * whole.period_s
        same = near & (peaks["kind"] == OTHER) & (peaks["corrected"] == whole.corrected)
        declined = declined.mask(same & ~peaks["given"] & (declined == ""), whole.declined)
    return declined


def _after_controls(
    peaks: pd.DataFrame, stacks: pd.DataFrame, settings: JobSettings
) -> pd.DataFrame:
    """Decline the 410 or the 660 in all caps, unless all records together bear it out.

    One cap seldom has the records to show a moveout, and among many caps one will look clear by
    chance. So the control by region must pass, or else the stack of all records must show the peak
    clearly and pass its own. If that is untestable, several events must agree instead.
    """
    controls = outcomes(stacks, settings)
    peaks = peaks.astype({"control_verdict": object})
    named = peaks[~peaks["given"] & (peaks["kind"] < OTHER)]
    wholes = named[named["cap_deg"] == WHOLE_DEG]
    for (corrected, kind), cap_peaks in named.groupby(["corrected", "kind"]):
        # Without corrections for all records, there is no corrected stack of them all.
        use_corrected = bool(corrected) and (True, kind) in controls
        outcome, regional = controls[use_corrected, kind]
        peaks.loc[cap_peaks.index, _CONTROL_COLUMNS] = outcome.verdict, outcome.p_value
        if regional:
            # That bears out the regions. The stack of all records must still be clear by itself.
            faint = (cap_peaks["cap_deg"] == WHOLE_DEG) & (cap_peaks["q_value"] > _WHOLE_Q_VALUE)
            peaks.loc[cap_peaks.index[faint & (cap_peaks["declined"] == "")], "declined"] = (
                NOT_CLEAR
            )
            continue
        whole = wholes[(wholes["corrected"] == use_corrected) & (wholes["kind"] == kind)]
        clear = (whole["declined"] == "") & (whole["q_value"] <= _WHOLE_Q_VALUE)
        if outcome.failed:
            reason = FAILS_CONTROL
        elif not clear.any():
            reason = NOT_CLEAR
        elif outcome.passed and (whole["main_score"] > whole["score"]).any():
            reason = f"moves like {settings.family.main}"
        elif not outcome.passed and (whole["events"] < settings.reflectors.min_events).any():
            reason = UNTESTED
        else:
            continue
        peaks.loc[cap_peaks.index[cap_peaks["declined"] == ""], "declined"] = reason
    return peaks


def _searches(scores: np.ndarray, count: int) -> pd.DataFrame:
    """Return a row for each of `count` searches. Those that found nothing have a score of 0."""
    all_scores = np.pad(np.ravel(scores).astype(float), (0, count - np.size(scores)))
    return pd.DataFrame({"score": all_scores, "not_vetoed": all_scores > 0})


def flattening_s(table: pd.DataFrame, time_s: np.ndarray, depths: Depths) -> np.ndarray:
    """Return what ellipticity adds to times (row, time) from the main phase, for a table's rows."""
    upper, lower = (
        np.nan_to_num(table[name].to_numpy(float))[:, None] for name in ellipticity.COLUMNS
    )
    position = np.interp(time_s, (*depths.time_s([660, 410]), 0), (2, 1, 0))
    return ellipticity.between_s(upper, lower, position)


def _with_depths(peaks: pd.DataFrame, settings: JobSettings) -> pd.DataFrame:
    peaks = peaks.assign(depth_km=np.nan, depth_error_km=np.nan)
    for corrected, group in peaks.groupby("corrected"):
        depths = Depths.of(settings, corrected=bool(corrected))
        time_s = group["offset_s"].to_numpy()
        time_s = time_s - flattening_s(group, time_s[:, None], depths)[:, 0]
        with_errors = depths.with_error_km(
            time_s, group["error_s"].to_numpy(), group["period_s"].to_numpy()
        )
        peaks.loc[group.index, ["depth_km", "depth_error_km"]] = np.column_stack(with_errors)
    return peaks
