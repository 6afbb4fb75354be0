"""Accept or decline the beams, and pass what they measured on to their records."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from seisbatch.core.qvalues import TargetDecoy, search_table
from seisbatch.core.times import NO_TIME, iso
from seisbatch.methods.common import decide, first_reason
from seisbatch.methods.onset import boundaries
from seisbatch.methods.onset.settings import JobSettings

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
    *("elevation_s", "residual_s", "note"),
]
#: A record has these columns if both phases of a differential time are accepted on its beam.
LAGS = ["lag_s", "lag_error_s", "amplitude_ratio"]
_MEASURED = [*boundaries.PATH, "time_ns", "partner_score", "partner_veto", "correlation", *LAGS]


def judge(measured: Mapping[str, pd.DataFrame], job: JobSettings) -> dict[str, pd.DataFrame]:
    """Judge the tables that `measure.measure` gave for all groups.

    Returns:
        The tables `beams`, `decoys`, and `records`, which has a row for each record of a group.
    """
    gather = job.gather
    beams = _with_columns(measured["beams"], [*BEAM_COLUMNS, *_MEASURED])
    beams["weak"] = first_reason({"low score": ~(beams["score"] >= gather.min_beam_score)})
    decoys = _with_columns(measured["decoys"], ["score", "distance_deg"])
    decoys = decoys.assign(not_vetoed=True, passes=decoys["score"] >= gather.min_beam_score)
    competition = target_decoy(beams, decoys)
    if competition:
        beams["q_value"] = competition.q_values_of(beams)
        if gather.accept_by == "q_value":  # by default beams keep their threshold
            beams["score_q_value"] = competition.q_value(
                beams["score"].fillna(-np.inf).to_numpy(float)
            )
    beams = boundaries.corrected(decide(beams, gather), job.prepare.phase, job.prepare.model)
    # Where nothing stands out, the slowness is that of noise, and says nothing.
    faint = (beams["weak"] != "") & beams["score"].notna() & ~beams["accepted"]
    beams["declined"] = beams["declined"].mask(faint & (gather.accept_by != "q_value"), "low score")
    beams["time"] = iso(beams["time_ns"].fillna(NO_TIME))
    beams["polarity"] = beams["polarity"].astype("Int64")
    beams["paired"] = beams["accepted"] & (beams["partner_score"] >= gather.min_beam_score)
    beams["paired"] &= beams["partner_veto"] == ""

    members = _with_columns(measured["members"], [*ALIGNED, *LAGS, "intruder", "intruder_s"])
    beam_of_member = beams.set_index("beam_id").loc[members["beam_id"]]
    members.loc[~beam_of_member["accepted"].to_numpy(), ALIGNED] = np.nan
    members.loc[~beam_of_member["paired"].to_numpy(), LAGS] = np.nan
    members["beam_correlation"] = beam_of_member["correlation"].to_numpy()
    flags = {
        "reversed": members["reversed"],
        "clock": members["delay_s"].abs() > gather.max_delay_s,
    }
    members["station_flag"] = [
        " ".join(name for name, flagged in zip(flags, row, strict=True) if flagged)
        for row in zip(*flags.values(), strict=True)
    ]
    return {"beams": beams, "decoys": decoys, "records": members}


def target_decoy(beams: pd.DataFrame, decoys: pd.DataFrame) -> TargetDecoy | None:
    """Return the scored beams set against their decoys, or None if either are lacking."""
    targets = search_table(beams[beams["score"].notna()])
    return TargetDecoy(targets, decoys) if len(targets) and len(decoys) else None


def _with_columns(table: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """Return the table with an empty column for each of these names that it lacks."""
    return table.reindex(columns=list(dict.fromkeys([*table.columns, *names])))
