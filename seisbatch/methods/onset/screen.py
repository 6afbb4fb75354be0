"""Say why an onset is declined: another phase or a glitch explains it, or it is weak."""

import math

import numpy as np
import pandas as pd

from seisbatch.methods.common import first_reason, from_records
from seisbatch.methods.onset.prepare import INTERFERING_PHASES_COLUMN
from seisbatch.methods.onset.settings import JobSettings

#: A phase may come this much before or after its predicted time.
_RESIDUAL_S = 4.0
#: A time is doubtful unless this share of the probability lies near it.
_MIN_TIMED_SHARE = 0.7
#: These phases go on arriving for as long as the source lasts.
_DIRECT = ("P", "pP", "sP", "S", "sS")
#: After two bounces in the upper mantle little is left at short periods.
_MULTIPLES = ("PPP", "SSS")
#: A first break belongs to a beam's pulse within these times of its greatest power.
_ON_PULSE_S = (-3.5, 1.5)
_FROM_RECORDS = [
    INTERFERING_PHASES_COLUMN,
    "magnitude",
    "overlap",
    "fault",
    "fault_from_s",
    "fault_to_s",
    "loudest_s",
    "intruder",
    "intruder_s",
]


def screen(records: pd.DataFrame, picks: pd.DataFrame, settings: JobSettings) -> pd.DataFrame:
    """Return the picks with the columns `score`, `veto` and `weak`; see `common.decide`."""
    gather = settings.gather
    table = from_records(
        picks.reindex(columns=["record_id", "time_s", "outside_s"]), records, _FROM_RECORDS
    )
    texts = (
        table[[INTERFERING_PHASES_COLUMN, "overlap", "fault", "intruder"]].astype(object).fillna("")
    )
    # Where the arrival lies outside the search, it is that which must be explained.
    arrival_s = table["outside_s"].fillna(table["time_s"])

    def other_phase(times_s: pd.Series) -> np.ndarray:
        rows = zip(times_s, texts[INTERFERING_PHASES_COLUMN], table["magnitude"], strict=True)
        names = (better_phase(settings.prepare.phase, *row) for row in rows)
        return np.array([f"other phase: {name}" if name else "" for name in names], object)

    phase_veto = other_phase(arrival_s)
    veto = np.select(
        [
            table["time_s"].between(table["fault_from_s"], table["fault_to_s"]),
            phase_veto != "",
            (arrival_s - table["intruder_s"]).between(*_ON_PULSE_S) & (texts["intruder"] != ""),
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


def better_phase(phase: str, time_s: float, interfering_phases: str, magnitude: float) -> str:
    """Return the other phase that explains an onset better than `phase` does, or empty text.

    A phase that is stronger, or as strong and earlier, explains every onset that is near its time
    or nearer to it than to `phase`. For P, S and their depth phases, near means for as long as the
    source lasts. Any other phase explains only onsets that are nearer to it and too far from
    `phase`. Among several, a strong one is preferred, and then the nearest.

    Args:
        phase: The phase that is sought. All times count from its predicted time.
        time_s: The time of the onset.
        interfering_phases: The other phases and their times in seconds, as in "pP=5.0 sP=12.3".
        magnitude: The event's magnitude, which gives the duration of the source, or NaN.

    >>> [better_phase("PcP", time_s, "pP=5.0", 6.3) for time_s in (0.5, 1.5, 6)]
    ['', 'pP', 'pP']
    >>> [better_phase("P", time_s, "PcP=3.0", 6.3) for time_s in (2, 4.5)]
    ['', 'PcP']
    """
    duration_s = 0 if math.isnan(magnitude) else 10 ** ((magnitude - 5) / 2)
    candidates = []
    for entry in interfering_phases.split():
        name, _, text = entry.partition("=")
        predicted_s = float(text)
        lag_s = time_s - predicted_s
        nearer = abs(lag_s) < abs(time_s)
        stronger_or_earlier = (_is_faint(name), predicted_s) < (_is_faint(phase), 0)
        if stronger_or_earlier and name not in _MULTIPLES:
            until_s = max(_RESIDUAL_S, duration_s + 2) if name in _DIRECT else _RESIDUAL_S
            explains = nearer or -_RESIDUAL_S < lag_s < until_s
        else:
            explains = nearer and abs(time_s) > _RESIDUAL_S
        if explains:
            candidates.append((_is_faint(name), abs(lag_s), name))
    return min(candidates)[2] if candidates else ""


def _is_faint(phase: str) -> bool:
    """Return whether the phase reflects from the core, and so is far weaker than mantle waves."""
    return "c" in phase or "i" in phase.removesuffix("diff")
