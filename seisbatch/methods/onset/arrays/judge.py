"""Accept or decline the beams, and say what each gives to its records."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from seisbatch.core.qvalues import TargetDecoy, searches
from seisbatch.core.times import NO_TIME, iso
from seisbatch.methods.common import decide, first_reason
from seisbatch.methods.onset import boundaries
from seisbatch.methods.onset.settings import JobSettings

ALIGNED = ["aligned_offset_s", "aligned_polarity", "aligned_correlation", "aligned_error_s"]
BEAM_COLUMNS = [
    *("beam_id", "event_id", "group", "phase", "stations", "accepted", "declined", "q_value"),
    *("score", "snr", "coherence", "coherence_error", "time", "offset_s", "error_s", "timed_by"),
    *("first_break_s", "polarity", "slowness_s_per_deg", "slowness_error_s_per_deg"),
    *("predicted_slowness_s_per_deg", "back_azimuth_deg", "back_azimuth_error_deg"),
    *(
        "predicted_back_azimuth_deg",
        "amplitude_nm",
        "amplitude_error_nm",
        "distance_deg",
        "latitude",
    ),
    *("longitude", "bounce_latitude", "bounce_longitude", "ellipticity_s", "elevation_s"),
    *("residual_s", "note"),
]
LAGS = ["lag_s", "lag_error_s", "amplitude_ratio"]
_MEASURED = [*boundaries.PATH, "time_ns", "partner_score", "partner_veto", "correlation", *LAGS]


def judge(measured: Mapping[str, pd.DataFrame], job: JobSettings) -> dict[str, pd.DataFrame]:
    """`beams`, their `decoys`, and `records`, which has a row for each record of a group."""
    gather = job.gather
    beams, members = (_with(measured["beams"], [*BEAM_COLUMNS, *_MEASURED]), measured["members"])
    beams["weak"] = first_reason({"low score": ~(beams["score"] >= gather.min_beam_score)})
    decoys = _with(measured["decoys"], ["score", "distance_deg"])
    decoys = decoys.assign(not_vetoed=True, passes=decoys["score"] >= gather.min_beam_score)
    if own := target_decoy(beams, decoys):
        beams["q_value"] = own.q_values_of(beams)
        if gather.accept_by == "q_value":  # by default beams keep their threshold
            beams["score_q_value"] = own.q_value(beams["score"].fillna(-np.inf).to_numpy(float))
    beams = boundaries.corrected(decide(beams, gather), job.prepare.phase, job.prepare.model)
    # Where nothing stands out, the slowness is that of noise, and says nothing.
    faint = (beams["weak"] != "") & beams["score"].notna() & ~beams["accepted"]
    beams["declined"] = beams["declined"].mask(faint & (gather.accept_by != "q_value"), "low score")
    beams["time"] = iso(beams["time_ns"].fillna(NO_TIME))
    beams["polarity"] = beams["polarity"].astype("Int64")
    beams["paired"] = beams["accepted"] & (beams["partner_score"] >= gather.min_beam_score)
    beams["paired"] &= beams["partner_veto"] == ""

    members = _with(members, [*ALIGNED, *LAGS, "intruder", "intruder_s"])
    own_beam = beams.set_index("beam_id").loc[members["beam_id"]]
    members.loc[~own_beam["accepted"].to_numpy(), ALIGNED] = np.nan
    members.loc[~own_beam["paired"].to_numpy(), LAGS] = np.nan
    members["beam_correlation"] = own_beam["correlation"].to_numpy()
    wrong = {
        "reversed": members["reversed"],
        "clock": members["delay_s"].abs() > gather.max_delay_s,
    }
    members["station_flag"] = [
        " ".join(name for name, own in zip(wrong, row, strict=True) if own)
        for row in zip(*wrong.values(), strict=True)
    ]
    return {"beams": beams, "decoys": decoys, "records": members}


def target_decoy(beams: pd.DataFrame, decoys: pd.DataFrame) -> TargetDecoy | None:
    targets = searches(beams[beams["score"].notna()])
    return TargetDecoy(targets, decoys) if len(targets) and len(decoys) else None


def _with(table: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    return table.reindex(columns=list(dict.fromkeys([*table.columns, *names])))
