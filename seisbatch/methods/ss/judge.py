"""Accept or decline candidates, whether a scan made them or another program did."""

from pathlib import Path

import numpy as np
import pandas as pd

from seisbatch.core.times import NO_TIME
from seisbatch.earth import reflectors
from seisbatch.errors import SeisbatchError
from seisbatch.methods.common import OTHER_PHASE, decide, first_reason, from_records
from seisbatch.methods.ss.family import SS, Family
from seisbatch.methods.ss.physics import crossing, ellipticity, other_events
from seisbatch.methods.ss.physics.corrections import COLUMNS, RESONANCE, Corrections
from seisbatch.methods.ss.picking.candidates import name_phases
from seisbatch.methods.ss.prepare import REFERENCE_DEG
from seisbatch.methods.ss.settings import Gather, JobSettings
from seisbatch.methods.ss.simulation.truth import chance_on_time
from seisbatch.text.tables import read_user_table

_GEOMETRY = ["distance_deg", "bounce_latitude", "bounce_longitude"]
_SOURCE = ["source_latitude_deg", "source_longitude_deg"]
AS_520 = "other phase: S520S"
TOO_LARGE = "too large for the mantle"
_FROM_RECORDS = ["snr", "coda_ratio", "radiation", "distance_deg", "source_depth_km", "kind"]
#: A pick this close to the predicted peak of a large phase is taken to be that phase.
_CROSSING_S = 20.0
#: The main phase is ranked by its height over the noise, since a picker's score only says which
#: swing it is. PP is ranked no higher than so many times its height over P's coda.
_CODA_WEIGHT = 2.0
#: A precursor is ranked by its height over the noise, times this power of the odds that it is true.
_ODDS_POWER = 0.25
#: By default a named precursor also passes the threshold from this chance that it is true.
_LIKELY = 2 / 3


def judge(
    records: pd.DataFrame, picks: pd.DataFrame, settings: JobSettings, corrections: Corrections
) -> tuple[pd.DataFrame, pd.DataFrame]:
    if corrections:
        records = records.assign(
            **dict(zip(COLUMNS, corrections.of_records(records).T, strict=True)),
            **{RESONANCE: corrections.resonance_s(records)},
        )
    names = [name for name in ("source_file", *_GEOMETRY) if name not in picks]
    picks = accept(from_records(picks, records, names), records, settings.gather, settings.family)
    if settings.corrections.ellipticity:
        records, picks = ellipticity.added(records, picks, settings.gather.model, settings.family)
    if corrections:
        own = from_records(picks[["record_id"]], records, list(COLUMNS))
        picks["correction_s"] = corrections.of_picks(picks, own[list(COLUMNS)].to_numpy())
        picks = from_records(picks, records, [RESONANCE])
        picks[RESONANCE] = picks[RESONANCE].where(picks["correction_s"].notna())
    return records, picks


def screen(
    records: pd.DataFrame, picks: pd.DataFrame, settings: Gather, family: Family = SS
) -> pd.DataFrame:
    """Precursors count from SS, so they fall with it."""
    if "decoy" in picks:  # those of 0.2.0 lay at other offsets than their targets, and are unfair
        picks = picks[~picks["decoy"] | picks["offset_s"].notna()]
    own = from_records(picks[["record_id"]], records, _FROM_RECORDS)
    snr, distance = own["snr"], own["distance_deg"].fillna(REFERENCE_DEG).to_numpy(float)
    single, is_ss = (own["kind"] != "stack").to_numpy(), picks["phase"] == family.main
    amplitude = picks.reindex(columns=["amplitude"])["amplitude"]
    # Dense's probability includes a good time, which a broad pulse cannot have however clear it is.
    chance_true = (picks["probability"] / chance_on_time(picks["error_s"])).clip(upper=0.999)
    likely = picks["phase"].isin(family.named) & (chance_true >= _LIKELY)
    likely &= settings.accept_by == "auto"
    weak = first_reason(
        {
            "low quality": picks["quality"] < settings.min_quality,
            "low probability": (picks["probability"] < settings.min_probability) & ~likely,
            f"{family.main} not above the noise": is_ss & (snr < settings.min_snr),
            f"{family.main} not above the coda": is_ss
            & (own["coda_ratio"] < settings.min_coda_ratio),
        }
    )
    crossed = _crossed(picks, distance, own["source_depth_km"].fillna(0).to_numpy(float), family)
    veto = first_reason(
        {
            f"{family.main} declined": ~is_ss & _beside(picks, is_ss & (weak != "")),
            "nodal": ~is_ss & (own["radiation"] < settings.min_radiation),
            **{f"{OTHER_PHASE}: {name}": ~is_ss & single & rows for name, rows in crossed.items()},
            as_520(family): _nearer_to_520(picks, distance, settings.model, family),
            TOO_LARGE: ~is_ss & ~single & (amplitude > settings.max_amplitude),
        }
    )
    wave = other_events.at_picks(picks, other_events.crossings(records, family))
    veto = np.where((veto == "") & (wave != "") & ~is_ss, f"{OTHER_PHASE}: " + wave, veto)
    main_score = np.fmin(snr, _CODA_WEIGHT * own["coda_ratio"])
    belief = ((chance_true / (1 - chance_true)) ** _ODDS_POWER).fillna(picks["quality"])
    score = (belief * (amplitude * snr).clip(lower=0)).mask(is_ss, main_score)
    return picks.assign(score=score, veto=veto, weak=weak)


def as_520(family: Family) -> str:
    return f"other phase: {family.name(520)}"


def _crossed(
    picks: pd.DataFrame, distance_deg: np.ndarray, source_km: np.ndarray, family: Family
) -> dict[str, np.ndarray]:
    """Return, by the name of each large phase and depth phase, which picks lie on it."""
    found, offset_s = {}, picks["offset_s"].to_numpy(float)
    for phase in (phase for phase in crossing.phases(family) if not phase.is_echo):
        time_s, height = phase.at(distance_deg)
        for letter, s_per_km in {"": 0, **crossing.DEPTH_PHASES[family.wave]}.items():
            near = np.abs(offset_s - time_s - s_per_km * source_km) < _CROSSING_S
            found[letter + phase.name] = near & (height >= crossing.LARGE)
    return found


def _nearer_to_520(
    picks: pd.DataFrame, distance_deg: np.ndarray, model: str, family: Family
) -> np.ndarray:
    """The ranges of S410S and S660S reach far enough to hold the reflector between them."""
    found = np.zeros(len(picks), bool)
    for phase in family.named:
        rows = ((picks["phase"] == phase) & picks["offset_s"].notna()).to_numpy()
        depth_km = reflectors.own_depth_km(model, phase)
        halfway_s = reflectors.offset_s(
            model, phase, distance_deg[rows].clip(70), (depth_km + 520) / 2
        )
        found[rows] = (picks["offset_s"].to_numpy()[rows] < halfway_s) == (depth_km < 520)
    return found


def accept(
    picks: pd.DataFrame, records: pd.DataFrame, settings: Gather, family: Family = SS
) -> pd.DataFrame:
    """With `accepted` and `declined`."""
    picks = decide(screen(records, picks, settings, family), settings)
    # A stack's main phase is where its marker says, and has no decoys for a q-value.
    is_stack = from_records(picks[["record_id"]], records, ["kind"])["kind"] == "stack"
    main_of_stack = is_stack & (picks["phase"] == family.main) & (picks["declined"] == "no decoys")
    picks["declined"] = picks["declined"].mask(main_of_stack, picks["weak"])
    picks["accepted"] = picks["declined"] == ""
    without_main = _beside(picks, (picks["phase"] == family.main) & ~picks["accepted"])
    orphans = picks["accepted"] & without_main
    # A q-value may accept a main phase that is too weak to time precursors from.
    main_declined = f"{family.main} declined"
    faint = (picks["declined"] == main_declined) & ~without_main
    declined = picks["declined"].mask(orphans, main_declined).mask(faint, f"{family.main} too weak")
    return picks.assign(accepted=picks["accepted"] & ~orphans, declined=declined)


def _beside(picks: pd.DataFrame, chosen: pd.Series) -> pd.Series:
    """The picks of the records that have a chosen one."""
    numbers = pd.factorize(picks["record_id"])[0]  # `isin` is slow on text
    return pd.Series(np.isin(numbers, numbers[chosen.to_numpy(bool)]), picks.index)


def read_picks(path: Path, settings: JobSettings) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Needs `offset_s` (from SS) and `distance_deg`. All phases but SS are named anew."""
    family = settings.family
    table = read_user_table(path, ["offset_s", "distance_deg"])
    if not len(table.cells):
        raise SeisbatchError(f"{path} has no rows", "Give a table with at least one pick.")
    lines = "line " + table.cells.index.astype(str).to_series(index=table.cells.index)
    files = table.text("source_file")
    names = (
        table.text("record_id")
        .mask(lambda text: text == "", files)
        .mask(lambda text: text == "", lines)
    )
    picks = pd.DataFrame(
        {
            "record_id": names,
            "source_file": files.mask(files == "", path.name),
            "phase": np.where(
                table.text("phase").str.upper() == family.main, family.main, family.other
            ),
            "time_ns": table.times_ns("time") if "time" in table else NO_TIME,
            "offset_s": table.numbers("offset_s", -3600, 3600),
            "error_s": table.numbers("error_s", 0),
            "quality": table.numbers("quality", 0, 2),
            "probability": table.numbers("probability", 0, 1),
            "polarity": table.numbers("polarity", -1, 1),
            "correction_s": table.numbers("correction_s", -100, 100),
            "event_id": table.text("event_id"),
            "distance_deg": table.numbers("distance_deg", 0, 180),
            "bounce_latitude": table.numbers("bounce_latitude", -90, 90),
            "bounce_longitude": table.numbers("bounce_longitude", -180, 360),
            "source_latitude_deg": table.numbers("source_latitude_deg", -90, 90),
            "source_longitude_deg": table.numbers("source_longitude_deg", -180, 360),
        }
    )
    for column in ("offset_s", "distance_deg"):
        table.refuse(column, picks[column].isna(), "is empty")
    table.refuse("polarity", picks["polarity"].abs() < 1, "is neither 1 nor -1")
    picks["polarity"] = picks["polarity"].astype("Int64")
    ranked = picks[picks["phase"] != family.main].sort_values(
        ["probability", "quality"], ascending=False, kind="stable"
    )
    offsets, phases = ranked["offset_s"].to_numpy(), np.empty(len(ranked), object)
    distances = ranked["distance_deg"].to_numpy()
    for rows in ranked.groupby("record_id").indices.values():
        phases[rows] = name_phases(offsets[rows], settings.scan, distances[rows[0]], family)
    picks.loc[ranked.index, "phase"] = phases
    names = ["record_id", "source_file", "event_id", *_GEOMETRY, *_SOURCE]
    records, picks = picks.drop_duplicates("record_id")[names], picks.drop(columns="event_id")
    records = records.assign(
        status="ok", reason="", kind="record", snr=np.nan, source_files=records["source_file"]
    )
    return records.reset_index(drop=True), picks.reset_index(drop=True)
