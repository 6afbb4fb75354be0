"""Why an onset is declined: another phase or a glitch explains it, or it is weak."""

import math

import numpy as np
import pandas as pd

from seisbatch.methods.common import first_reason, from_records
from seisbatch.methods.onset.settings import JobSettings

#: A phase may come this much before or after its predicted time.
_RESIDUAL_S = 4.0
#: A time is doubtful unless this share of the chances lies near it.
_SURE = 0.7
_DIRECT = ("P", "pP", "sP", "S", "sS")
#: After two bounces in the upper mantle little is left at short periods.
_MULTIPLES = ("PPP", "SSS")
#: A first break belongs to a beam's pulse within these times of its greatest power.
_ON_PULSE_S = (-3.5, 1.5)
_FROM_RECORDS = [
    "rivals",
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
    gather = settings.gather
    own = from_records(
        picks.reindex(columns=["record_id", "time_s", "outside_s"]), records, _FROM_RECORDS
    )
    texts = own[["rivals", "overlap", "fault", "intruder"]].astype(object).fillna("")
    # Where the arrival lies outside the search, it is that which must be explained.
    arrival_s = own["outside_s"].fillna(own["time_s"])

    def other_phase(times_s: pd.Series) -> np.ndarray:
        rows = zip(times_s, texts["rivals"], own["magnitude"], strict=True)
        names = (better_phase(settings.prepare.phase, *row) for row in rows)
        return np.array([name and f"other phase: {name}" for name in names], object)

    rivals, loudest = other_phase(arrival_s), other_phase(own["loudest_s"])
    veto = np.select(
        [
            own["time_s"].between(own["fault_from_s"], own["fault_to_s"]),
            rivals != "",
            (arrival_s - own["intruder_s"]).between(*_ON_PULSE_S) & (texts["intruder"] != ""),
            gather.reject_overlaps & (texts["overlap"] != ""),
            own["outside_s"].notna(),
        ],
        [
            texts["fault"].to_numpy(),
            rivals,
            texts["intruder"].to_numpy(),
            ("overlap: " + texts["overlap"]).to_numpy(),
            np.array([f"outside the search: at {t:+.1f} s" for t in arrival_s], object),
        ],
        "",
    )
    weak = {
        "low probability": picks["probability"] < gather.min_probability,
        "low STA/LTA": picks["quality"] < gather.min_sta_lta,
    }
    # Decoys cannot count true arrivals that are mistimed, so doubtful times rank far lower.
    timed = picks.get("timed_probability", picks["probability"])
    score = timed.mask(timed < _SURE * picks["probability"], timed / 100).fillna(picks["quality"])
    low, filling = (
        first_reason(weak),
        np.array([name.partition(": ")[2] for name in loudest], object),
    )
    detailed = np.where(
        (low != "") & (filling != ""), low + ": " + filling + " fills the window", low
    )
    return picks.assign(score=score, veto=veto, weak=detailed)


def better_phase(phase: str, time_s: float, rivals: str, magnitude: float) -> str:
    """The other phase that explains an onset better than `phase` does, or empty text.

    Times count from the prediction of `phase`. A phase that is larger, or as large and earlier,
    claims all onsets near its time; P, S and their depth phases do so for as long as the source
    lasts. Any other claims only those that are
    nearer to it, and too far from `phase`.

    >>> [better_phase("PcP", time_s, "pP=5.0", 6.3) for time_s in (0.5, 1.5, 6)]
    ['', 'pP', 'pP']
    >>> [better_phase("P", time_s, "PcP=3.0", 6.3) for time_s in (2, 4.5)]
    ['', 'PcP']
    """
    duration_s = 0 if math.isnan(magnitude) else 10 ** ((magnitude - 5) / 2)
    claims = []
    for name, _, text in (rival.partition("=") for rival in rivals.split()):
        lag_s = time_s - float(text)
        nearer = abs(lag_s) < abs(time_s)
        if name not in _MULTIPLES and (_is_faint(name), float(text)) < (_is_faint(phase), 0):
            claimed = nearer or -_RESIDUAL_S < lag_s < max(
                _RESIDUAL_S, (duration_s + 2) * (name in _DIRECT)
            )
        else:
            claimed = nearer and abs(time_s) > _RESIDUAL_S
        claims += [(_is_faint(name), abs(lag_s), name)] * bool(claimed)
    return min(claims)[2] if claims else ""


def _is_faint(phase: str) -> bool:
    """Reflections from the core are far weaker than the waves of the mantle."""
    return "c" in phase or "i" in phase.removesuffix("diff")
