"""Accept or decline candidates, whether a scan made them or another program did."""

import numpy as np
import pandas as pd

from seisbatch.earth import reflectors
from seisbatch.methods.common import OTHER_PHASE, decide, first_reason, from_records
from seisbatch.methods.ss.family import SS, Family
from seisbatch.methods.ss.physics import crossing, ellipticity, other_events
from seisbatch.methods.ss.physics.corrections import COLUMNS, RESONANCE, Corrections
from seisbatch.methods.ss.prepare import REFERENCE_DEG
from seisbatch.methods.ss.settings import Gather, JobSettings
from seisbatch.methods.ss.simulation.truth import TOLERANCE_S, chance_on_time
from seisbatch.methods.verdicts import apply_verdicts, is_rejected

_GEOMETRY = ["distance_deg", "bounce_latitude", "bounce_longitude"]
TOO_LARGE = "too large for the mantle"
_FROM_RECORDS = ["snr", "coda_ratio", "radiation", "distance_deg", "source_depth_km", "kind"]
#: A pick this close to the predicted peak of a large phase is taken to be that phase.
_CROSSING_S = 20.0
#: The main phase is ranked by its height over the noise, since a picker's score only says which
#: swing it is. PP's score is at most this many times its height over P's coda.
_CODA_WEIGHT = 2.0
#: A precursor is ranked by its height over the noise, times this power of the odds that it is true.
_ODDS_POWER = 0.25
#: By default, a named precursor also passes the threshold if it is at least this likely to be true.
_LIKELY_CHANCE = 2 / 3


def judge(
    records: pd.DataFrame, picks: pd.DataFrame, settings: JobSettings, corrections: Corrections
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the records and picks with the picks accepted or declined, and with corrections."""
    if corrections:
        records = records.assign(
            **dict(zip(COLUMNS, corrections.of_records(records).T, strict=True)),
            **{RESONANCE: corrections.resonance_s(records)},
        )
    missing = [name for name in ("source_file", *_GEOMETRY) if name not in picks]
    picks = accept(from_records(picks, records, missing), records, settings.gather, settings.family)
    if "verdict" in picks:
        picks = _after_review(apply_verdicts(picks), settings.family)
    if settings.corrections.ellipticity:
        records, picks = ellipticity.add_columns(
            records, picks, settings.gather.model, settings.family
        )
    if corrections:
        of_record = from_records(picks[["record_id"]], records, list(COLUMNS))
        picks["correction_s"] = corrections.of_picks(picks, of_record[list(COLUMNS)].to_numpy())
        picks = from_records(picks, records, [RESONANCE])
        picks[RESONANCE] = picks[RESONANCE].where(picks["correction_s"].notna())
    return records, picks


def _after_review(picks: pd.DataFrame, family: Family) -> pd.DataFrame:
    """Return the picks with their offsets from the reviewed main phase, and all else that follows.

    No precursor counts without a main phase. The picker's precursors repeat one swing of that, and
    so are declined if it has been moved to another.
    """
    is_main = picks["phase"] == family.main
    mains = picks[is_main].drop_duplicates("record_id").set_index("record_id")
    main_s, main_moved_s = (picks["record_id"].map(mains[name]) for name in ("time_s", "moved_s"))
    retimed = ~is_main & (picks["reviewed"] | (main_moved_s != 0)) & main_s.notna()
    offset_s = picks["offset_s"].mask(retimed, picks["time_s"] - main_s)
    by_eye = picks.loc[picks["reviewed"] & picks["accepted"] & ~is_main, ["record_id", "time_s"]]
    pairs = picks.loc[picks["phase"] == family.other, ["record_id", "time_s"]].reset_index()
    pairs = pairs.merge(by_eye, on="record_id", suffixes=("", "_by_eye"))
    repeats = pairs.loc[(pairs["time_s"] - pairs["time_s_by_eye"]).abs() < TOLERANCE_S, "index"]
    reasons = first_reason(
        {
            f"{family.main} declined": main_s.isna()
            | _in_same_record(picks, is_main & is_rejected(picks)),
            f"{family.main} was moved": ~picks["reviewed"] & (main_moved_s.abs() > TOLERANCE_S),
            "a reviewed pick lies there": picks.index.isin(repeats),
            "nearer to another phase": picks["reviewed"] & _misnamed(picks, offset_s, family),
        }
    )
    lost = ~is_main & picks["accepted"] & (reasons != "")
    return picks.assign(
        offset_s=offset_s,
        accepted=picks["accepted"] & ~lost,
        declined=picks["declined"].mask(lost, reasons),
    )


def _misnamed(picks: pd.DataFrame, offset_s: pd.Series, family: Family) -> pd.Series:
    """Return which picks of the 410 or the 660 lie nearer to the other, or to the main phase.

    A typed table with a wrong name or minute gives such picks.
    """
    distance_deg = picks["distance_deg"].fillna(REFERENCE_DEG).clip(70).to_numpy(float)
    due_s = {name: reflectors.model_offset_s("iasp91", name, distance_deg) for name in family.named}
    apart_s = pd.DataFrame({**due_s, family.main: 0.0}, picks.index).sub(offset_s, axis=0).abs()
    nearest = apart_s.fillna(np.inf).idxmin(axis=1)
    return (
        picks["phase"].isin(family.named)
        & apart_s.notna().all(axis=1)
        & (nearest != picks["phase"])
    )


def screen(
    records: pd.DataFrame, picks: pd.DataFrame, settings: Gather, family: Family = SS
) -> pd.DataFrame:
    """Return the candidates with their `score`, and the reasons `veto` and `weak`.

    Precursors are timed from the main phase, so they are vetoed if that is weak.
    """
    if "decoy" in picks:
        # Release 0.2.0 sought decoys at other offsets than their targets, which is no fair test.
        picks = picks[~picks["decoy"] | picks["offset_s"].notna()]
    of_record = from_records(picks[["record_id"]], records, _FROM_RECORDS)
    snr = of_record["snr"]
    distance = of_record["distance_deg"].fillna(REFERENCE_DEG).to_numpy(float)
    single = (of_record["kind"] != "stack").to_numpy()
    is_ss = picks["phase"] == family.main
    amplitude = picks.reindex(columns=["amplitude"])["amplitude"]
    # Dense's probability includes a good time, which a broad pulse cannot have however clear it is.
    chance_true = (picks["probability"] / chance_on_time(picks["error_s"])).clip(upper=0.999)
    if settings.accept_by == "auto":
        likely = picks["phase"].isin(family.named) & (chance_true >= _LIKELY_CHANCE)
    else:
        likely = pd.Series(False, picks.index)
    lost_in_coda = is_ss & (of_record["coda_ratio"] < settings.min_coda_ratio)
    weak = first_reason(
        {
            "low quality": picks["quality"] < settings.min_quality,
            "low probability": (picks["probability"] < settings.min_probability) & ~likely,
            f"{family.main} not above the noise": is_ss & (snr < settings.min_snr),
            f"{family.main} not above the coda": lost_in_coda,
        }
    )
    crossed = _crossed(
        picks, distance, of_record["source_depth_km"].fillna(0).to_numpy(float), family
    )
    veto = first_reason(
        {
            f"{family.main} declined": ~is_ss & _in_same_record(picks, is_ss & (weak != "")),
            "nodal": ~is_ss & (of_record["radiation"] < settings.min_radiation),
            **{f"{OTHER_PHASE}: {name}": ~is_ss & single & rows for name, rows in crossed.items()},
            as_520(family): _nearer_to_520(picks, distance, settings.model, family),
            TOO_LARGE: ~is_ss & ~single & (amplitude > settings.max_amplitude),
        }
    )
    other_event_wave = other_events.at_picks(picks, other_events.crossings(records, family))
    veto = np.where(
        (veto == "") & (other_event_wave != "") & ~is_ss,
        f"{OTHER_PHASE}: " + other_event_wave,
        veto,
    )
    main_score = np.fmin(snr, _CODA_WEIGHT * of_record["coda_ratio"])
    confidence = ((chance_true / (1 - chance_true)) ** _ODDS_POWER).fillna(picks["quality"])
    score = (confidence * (amplitude * snr).clip(lower=0)).mask(is_ss, main_score)
    return picks.assign(score=score, veto=veto, weak=weak)


def as_520(family: Family) -> str:
    """Return the reason for declining a 410 or 660 pick that lies nearer to the 520."""
    return f"other phase: {family.name(520)}"


def _crossed(
    picks: pd.DataFrame, distance_deg: np.ndarray, source_km: np.ndarray, family: Family
) -> dict[str, np.ndarray]:
    """Return, by the name of each large phase and depth phase, which picks lie on it."""
    on_phase = {}
    offset_s = picks["offset_s"].to_numpy(float)
    for phase in crossing.phases(family):
        if phase.is_echo:
            continue
        time_s, height = phase.at(distance_deg)
        for letter, s_per_km in {"": 0, **crossing.DEPTH_PHASES[family.wave]}.items():
            near = np.abs(offset_s - time_s - s_per_km * source_km) < _CROSSING_S
            on_phase[letter + phase.name] = near & (height >= crossing.LARGE)
    return on_phase


def _nearer_to_520(
    picks: pd.DataFrame, distance_deg: np.ndarray, model: str, family: Family
) -> np.ndarray:
    """Return which picks of the 410 or the 660 lie nearer to the time of the 520.

    The ranges of S410S and S660S reach far enough to hold the reflector between them.
    """
    nearer = np.zeros(len(picks), bool)
    for phase in family.named:
        rows = ((picks["phase"] == phase) & picks["offset_s"].notna()).to_numpy()
        depth_km = reflectors.model_depth_km(model, phase)
        halfway_s = reflectors.offset_s(
            model, phase, distance_deg[rows].clip(70), (depth_km + 520) / 2
        )
        nearer[rows] = (picks["offset_s"].to_numpy()[rows] < halfway_s) == (depth_km < 520)
    return nearer


def accept(
    picks: pd.DataFrame, records: pd.DataFrame, settings: Gather, family: Family = SS
) -> pd.DataFrame:
    """Return the picks with `accepted` and, where that is false, the reason in `declined`.

    No precursor is accepted unless its record's main phase is.
    """
    picks = decide(screen(records, picks, settings, family), settings)
    # A stack's main phase is where its marker says, and has no decoys for a q-value.
    is_stack = from_records(picks[["record_id"]], records, ["kind"])["kind"] == "stack"
    main_of_stack = is_stack & (picks["phase"] == family.main) & (picks["declined"] == "no decoys")
    picks["declined"] = picks["declined"].mask(main_of_stack, picks["weak"])
    picks["accepted"] = picks["declined"] == ""
    without_main = _in_same_record(picks, (picks["phase"] == family.main) & ~picks["accepted"])
    orphans = picks["accepted"] & without_main
    # A q-value may accept a main phase that is too weak to time precursors from.
    main_declined = f"{family.main} declined"
    faint = (picks["declined"] == main_declined) & ~without_main
    declined = picks["declined"].mask(orphans, main_declined).mask(faint, f"{family.main} too weak")
    return picks.assign(accepted=picks["accepted"] & ~orphans, declined=declined)


def _in_same_record(picks: pd.DataFrame, chosen: pd.Series) -> pd.Series:
    """Return which picks belong to a record that has a `chosen` pick."""
    record_numbers = pd.factorize(picks["record_id"])[0]  # `isin` is slow on text
    return pd.Series(np.isin(record_numbers, record_numbers[chosen.to_numpy(bool)]), picks.index)
