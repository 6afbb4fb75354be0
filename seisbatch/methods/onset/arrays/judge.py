"""Accept or decline the beams, and pass what they measured on to their records."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from seisbatch.core.qvalues import TargetDecoy, search_table
from seisbatch.core.times import NO_TIME, iso
from seisbatch.methods.common import decide, first_reason
from seisbatch.methods.onset import boundaries, other_phases, timing
from seisbatch.methods.onset.arrays import pdp, source_depths
from seisbatch.methods.onset.settings import JobSettings
from seisbatch.methods.verdicts import GROUP_VERDICTS, apply_group_verdicts, picker_accepted

#: A record has these columns if its beam is accepted.
ALIGNED = ["aligned_offset_s", "aligned_polarity", "aligned_correlation", "aligned_error_s"]
#: These are the columns of beams.csv.
BEAM_COLUMNS = [
    *("beam_id", "event_id", "group", "phase", "stations", "accepted", "declined", "q_value"),
    *("score", "snr", "coherence", "coherence_error", "time", "offset_s", "error_s", "timed_by"),
    *("first_break_s", "polarity", "slowness_s_per_deg", "slowness_error_s_per_deg"),
    *("predicted_slowness_s_per_deg", "back_azimuth_deg", "back_azimuth_error_deg"),
    *("predicted_back_azimuth_deg", "amplitude_nm", "amplitude_error_nm", "distance_deg"),
    *("latitude", "longitude", "bounce_latitude", "bounce_longitude", "ellipticity_s"),
    *("elevation_s", "residual_s", "note", "reference_residual_s", "band_low_hz", "band_high_hz"),
    *("pP_minus_P_s", "reviewed"),
]
#: A record has these columns if both phases of a differential time are accepted on its beam.
LAGS = ["lag_s", "lag_error_s", "amplitude_ratio"]
#: Beams of one event see the same arrivals if their distances differ by less than this.
_BESIDE_DEG = 3.0
_PICKED_LAGS = ["picked_lag_s", "picked_lag_error_s"]
_MEASURED = [
    *(*boundaries.PATH, *other_phases.COLUMNS, *LAGS, "time_ns", "correlation", "t_star_s"),
    *("magnitude", "earliest_s", "first_peak_lag_s", "not_ruled_out", "partner_not_ruled_out"),
    *("partner_score", "partner_veto", "partner_first_break_s", "partner_predicted_s"),
]


def judge(measured: Mapping[str, pd.DataFrame], job: JobSettings) -> dict[str, pd.DataFrame]:
    """Judge the tables that `measure.measure` gave for all groups.

    Returns:
        The tables `beams`, `decoys`, and `records`, which has a row for each record of a group.
        Where they were measured, there are also `pdp`, `source_depths`, and `events`, which passes
        those depths on to all records of their events.
    """
    beams = _with_columns(measured["beams"], [*BEAM_COLUMNS, *_MEASURED])
    beams = boundaries.corrected(beams, job.prepare.phase, job.prepare.model)
    tables = {}
    if "depth_onsets" in measured:
        events, lags_s = source_depths.judge(measured["depth_onsets"], beams)
        tables = {"source_depths": events, "events": events[["event_id", "measured_depth_km"]]}
        beams["measured_depth_km"] = beams["event_id"].map(
            events.set_index("event_id")["measured_depth_km"]
        )
        beams["pP_minus_P_s"] = beams["beam_id"].map(lags_s)
    beams["pdp_s"] = np.nan
    if "pdp" in measured:
        tables["pdp"] = pdp.judge(measured["pdp"], beams, job)
        named = tables["pdp"].query("accepted and not decoy").set_index("beam_id")
        beams["pdp_s"] = beams["beam_id"].map(named["from_pcp_s"]) + beams["reference_residual_s"]
    decoys = _with_columns(measured["decoys"], ["score", "distance_deg"])
    decoys = decoys.assign(not_vetoed=True, passes=decoys["score"] >= job.gather.min_beam_score)
    beams = _decided(_with_vetoes(beams, job), decoys, measured.get(GROUP_VERDICTS), job)
    records = _members(measured["members"], beams, job)
    return {**tables, "beams": beams, "decoys": decoys, "records": records}


def _with_vetoes(beams: pd.DataFrame, job: JobSettings) -> pd.DataFrame:
    """Add to each beam's vetoes those that need the event's depth, or the other events."""

    def by_time(row: Mapping[str, Any], phase: str, prefix: str = "") -> str:
        names = row[f"{prefix}not_ruled_out"]
        if not isinstance(names, str):
            return ""
        row = {**row, "predicted_s": row[f"{prefix}predicted_s"]}
        others = other_phases.of_row(names, row, job, phase)
        if math.isnan(row["pdp_s"]):
            others = [other for other in others if other.name != "PdP"]
        residual_s = row["reference_residual_s"]
        time_s = row[f"{prefix}first_break_s"] - np.nan_to_num(residual_s)
        name = other_phases.explaining(
            phase, time_s, others, row["magnitude"], from_reference=math.isfinite(residual_s)
        )
        return f"other phase: {name}, which the beam does not rule out" if name else ""

    def veto(row: Mapping[str, Any]) -> str:
        if reason := row["veto"] or by_time(row, job.prepare.phase):
            return reason
        if row["offset_s"] < row["earliest_s"]:
            return f"outside the search: at {row['offset_s']:+.1f} s"
        return ""

    rows = beams.to_dict("records")
    beams = beams.assign(veto=[veto(row) for row in rows])
    beams["veto"] = beams["veto"].mask(
        _outvoted(beams, job), "other phase: the beams beside it move like another"
    )
    if job.partner and job.partner != job.arrays.reference:
        partner = job.partner
        beams["partner_veto"] = [
            row["partner_veto"] or by_time(row, partner, "partner_") for row in rows
        ]
    return beams


def _outvoted(beams: pd.DataFrame, job: JobSettings) -> pd.Series:
    """Return which beams lack station delays, and lie among beams that move like another phase.

    Without delays, a strong wave of another slowness can line up at the predicted one by chance.
    """
    strong = beams[beams["score"] >= job.gather.min_beam_score]
    outvoted = pd.Series(False, beams.index)
    for _, of_event in strong.groupby("event_id"):
        against = of_event["veto"].str.contains("by its slowness").to_numpy(bool)
        in_favour = (of_event["veto"] == "").to_numpy(bool)
        distance_deg = of_event["distance_deg"].to_numpy(float)
        for row in np.flatnonzero(in_favour & of_event["reference_residual_s"].isna()):
            near = np.abs(distance_deg - distance_deg[row]) < _BESIDE_DEG
            outvoted[of_event.index[row]] = (against & near).sum() > (in_favour & near).sum()
    return outvoted


def _decided(
    beams: pd.DataFrame, decoys: pd.DataFrame, verdicts: pd.DataFrame | None, job: JobSettings
) -> pd.DataFrame:
    """Return the beams with their q-values, and with `accepted`, `declined` and `paired`."""
    gather = job.gather
    beams["weak"] = first_reason({"low score": ~(beams["score"] >= gather.min_beam_score)})
    competition = target_decoy(beams, decoys)
    if competition:
        beams["q_value"] = competition.q_values_of(beams)
        if gather.accept_by == "q_value":  # by default beams keep their threshold
            beams["score_q_value"] = competition.q_value(
                beams["score"].fillna(-np.inf).to_numpy(float)
            )
    beams = decide(beams, gather)
    # Where nothing stands out, the slowness is that of noise, and says nothing.
    faint = (beams["weak"] != "") & beams["score"].notna() & ~beams["accepted"]
    beams["declined"] = beams["declined"].mask(faint & (gather.accept_by != "q_value"), "low score")
    beams = apply_group_verdicts(beams, beams["beam_id"], verdicts, beams["score"].notna())
    beams["time"] = iso(beams["time_ns"].fillna(NO_TIME))
    beams["polarity"] = beams["polarity"].astype("Int64")
    beams["paired"] = beams["accepted"] & (beams["partner_score"] >= gather.min_beam_score)
    beams["paired"] &= beams["partner_veto"] == ""
    return beams


def _members(members: pd.DataFrame, beams: pd.DataFrame, job: JobSettings) -> pd.DataFrame:
    """Return the groups' records, with what their beams say of them."""
    members = _with_columns(members, [*ALIGNED, *LAGS, *_PICKED_LAGS, "intruder", "intruder_s"])
    beam_of_member = beams.set_index("beam_id").loc[members["beam_id"]]
    # This lifts vetoes, and no verdict may change a q-value. So only the beam's own tests count.
    members["identified_s"] = timing.beam_break_s(members).where(
        picker_accepted(beam_of_member.reset_index()).to_numpy()
    )
    members.loc[~beam_of_member["accepted"].to_numpy(), ALIGNED] = np.nan
    members.loc[~beam_of_member["paired"].to_numpy(), [*LAGS, *_PICKED_LAGS]] = np.nan
    for name, column in (
        ("beam_correlation", "correlation"),
        ("beam_t_star_s", "t_star_s"),
        ("beam_error_s", "error_s"),
        ("beam_peak_lag_s", "first_peak_lag_s"),
    ):
        members[name] = beam_of_member[column].to_numpy()
    members["pdp_s"] = beam_of_member["pdp_s"].to_numpy() + members["delay_s"].fillna(0)
    flags = {
        "reversed": members["reversed"],
        "clock": members["delay_s"].abs() > job.gather.max_delay_s,
    }
    members["station_flag"] = [
        " ".join(name for name, flagged in zip(flags, row, strict=True) if flagged)
        for row in zip(*flags.values(), strict=True)
    ]
    return members


def target_decoy(beams: pd.DataFrame, decoys: pd.DataFrame) -> TargetDecoy | None:
    """Return the scored beams set against their decoys, or None if either are lacking."""
    targets = search_table(beams[beams["score"].notna()])
    return TargetDecoy(targets, decoys) if len(targets) and len(decoys) else None


def _with_columns(table: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """Return the table with an empty column for each of these names that it lacks."""
    return table.reindex(columns=list(dict.fromkeys([*table.columns, *names])))
