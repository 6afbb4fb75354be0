"""Say why an onset is declined: another phase or a glitch explains it, or it is weak."""

import math

import numpy as np
import pandas as pd

from seisbatch.methods.common import first_reason, from_records
from seisbatch.methods.onset import other_phases, timing
from seisbatch.methods.onset.other_phases import OtherPhase
from seisbatch.methods.onset.prepare import INTERFERING_PHASES_COLUMN
from seisbatch.methods.onset.settings import JobSettings
from seisbatch.methods.protocol import DECOY

#: A time is doubtful unless this share of the probability lies near it.
_MIN_TIMED_SHARE = 0.7
#: A first break belongs to a beam's pulse within these times of its greatest power.
_ON_PULSE_S = (-3.5, 1.5)
_FROM_RECORDS = [
    *(INTERFERING_PHASES_COLUMN, "magnitude", "overlap", "fault", "fault_from_s", "fault_to_s"),
    *("loudest_s", "intruder", "intruder_s", "pdp_s", "identified_s", *other_phases.COLUMNS),
]
#: These columns belong to an event, and a decoy takes them from its record.
_OF_EVENT = ["measured_depth_km", "other_events"]


def screen(records: pd.DataFrame, picks: pd.DataFrame, settings: JobSettings) -> pd.DataFrame:
    """Return the picks with the columns `score`, `veto` and `weak`; see `common.decide`."""
    gather = settings.gather
    phase = settings.prepare.phase
    table = from_records(
        picks.reindex(columns=["record_id", "time_s", "outside_s"]), records, _FROM_RECORDS
    )
    table["record_id"] = [name.partition(DECOY)[0] for name in table["record_id"]]
    table = from_records(table, records, _OF_EVENT)
    texts = (
        table[[INTERFERING_PHASES_COLUMN, "overlap", "fault", "intruder"]].astype(object).fillna("")
    )
    # Where the arrival lies outside the search, it is that which must be explained.
    arrival_s = table["outside_s"].fillna(table["time_s"])
    shift_s = table["reference_residual_s"].astype(float).fillna(0)
    others = []
    rows = table[[*other_phases.COLUMNS, "pdp_s"]].to_dict("records")
    for text, row, row_shift_s in zip(texts[INTERFERING_PHASES_COLUMN], rows, shift_s, strict=True):
        others.append(other_phases.of_row(text, row, settings, phase))
        if math.isfinite(row["pdp_s"]):
            others[-1].append(OtherPhase("PdP", row["pdp_s"] - row_shift_s, early_s=2))

    def other_phase(times_s: pd.Series) -> np.ndarray:
        observed = table["reference_residual_s"].notna()
        names = (
            other_phases.explaining(phase, *row, from_reference=from_reference)
            for *row, from_reference in zip(
                times_s, others, table["magnitude"], observed, strict=True
            )
        )
        return np.array([f"other phase: {name}" if name else "" for name in names], object)

    phase_veto = other_phase(arrival_s)
    # An accepted beam has been tested against the other phases, by its slowness as well.
    identified = timing.on_pulse(arrival_s + shift_s, table["identified_s"].astype(float))
    veto = np.select(
        [
            table["time_s"].between(table["fault_from_s"], table["fault_to_s"]),
            (phase_veto != "") & ~identified,
            (arrival_s + shift_s - table["intruder_s"]).between(*_ON_PULSE_S)
            & (texts["intruder"] != "")
            & ~identified,
            gather.reject_overlaps & (texts["overlap"] != ""),
            table["outside_s"].notna(),
        ],
        [
            texts["fault"].to_numpy(),
            phase_veto,
            texts["intruder"].to_numpy(),
            ("overlap: " + texts["overlap"]).to_numpy(),
            np.array([f"outside the search: at {time_s:+.1f} s" for time_s in arrival_s], object),
        ],
        "",
    )
    too_weak = {
        "low probability": picks["probability"] < gather.min_probability,
        "low STA/LTA": picks["quality"] < gather.min_sta_lta,
    }
    # Decoys cannot count true arrivals that are mistimed, so doubtful times rank far lower.
    timed_probability = picks.get("timed_probability", picks["probability"])
    score = timed_probability.mask(
        timed_probability < _MIN_TIMED_SHARE * picks["probability"], timed_probability / 100
    ).fillna(picks["quality"])
    reason = first_reason(too_weak)
    # A weak pick's reason also names any other phase that explains the window's largest swing.
    loudest_phase = np.array(
        [text.partition(": ")[2] for text in other_phase(table["loudest_s"])], object
    )
    weak = np.where(
        (reason != "") & (loudest_phase != ""),
        reason + ": " + loudest_phase + " fills the window",
        reason,
    )
    return picks.assign(score=score, veto=veto, weak=weak)
