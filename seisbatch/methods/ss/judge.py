"""Accept or decline candidates, whether a scan made them or another program did."""

from pathlib import Path

import numpy as np
import pandas as pd

from seisbatch.core.times import NO_TIME
from seisbatch.earth import reflectors
from seisbatch.errors import SeisbatchError
from seisbatch.methods.common import decide, first_reason, from_records
from seisbatch.methods.ss.family import SS, Family
from seisbatch.methods.ss.physics import crossing, ellipticity
from seisbatch.methods.ss.physics.corrections import COLUMNS, RESONANCE, Corrections
from seisbatch.methods.ss.picking.candidates import name_phases
from seisbatch.methods.ss.prepare import REFERENCE_DEG
from seisbatch.methods.ss.settings import Gather, JobSettings
from seisbatch.text.tables import read_user_table

_GEOMETRY = ["distance_deg", "bounce_latitude", "bounce_longitude"]
_SOURCE = ["source_latitude_deg", "source_longitude_deg"]
AS_520 = "other phase: S520S"
#: A pick this close to the predicted peak of a phase of this height is taken to be that phase.
_CROSSING_S, _CROSSING_HEIGHT = 20.0, 0.05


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
    """Precursors count from SS, so they fall with it.

    SS is ranked by its height over the noise. A picker's score only says which swing it is.
    """
    own = from_records(picks[["record_id"]], records, ["snr", "radiation", "distance_deg", "kind"])
    snr, distance = own["snr"], own["distance_deg"].fillna(REFERENCE_DEG).to_numpy(float)
    single = (own["kind"] != "stack").to_numpy()
    is_ss, score = picks["phase"] == family.main, picks["probability"].fillna(picks["quality"])
    weak = first_reason(
        {
            "low quality": picks["quality"] < settings.min_quality,
            "low probability": picks["probability"] < settings.min_probability,
            f"{family.main} not above the noise": is_ss & (snr < settings.min_snr),
        }
    )
    veto = first_reason(
        {
            f"{family.main} declined": ~is_ss & _beside(picks, is_ss & (weak != "")),
            "nodal": ~is_ss & (own["radiation"] < settings.min_radiation),
            **{
                f"other phase: {name}": ~is_ss & single & crosses
                for name, crosses in _crossed(picks, distance, family).items()
            },
            as_520(family): _nearer_to_520(picks, distance, settings.model, family),
        }
    )
    return picks.assign(score=score.mask(is_ss, snr), veto=veto, weak=weak)


def as_520(family: Family) -> str:
    return f"other phase: {family.name(520)}"


def _crossed(
    picks: pd.DataFrame, distance_deg: np.ndarray, family: Family
) -> dict[str, np.ndarray]:
    """Only PP has such phases among its precursors."""
    found = {}
    for phase in (own for own in crossing.phases(family) if not own.is_echo and family != SS):
        time_s, height = phase.at(distance_deg)
        near = np.abs(picks["offset_s"].to_numpy(float) - time_s) < _CROSSING_S
        found[phase.name] = near & (height >= _CROSSING_HEIGHT)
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
    orphans = picks["accepted"] & _beside(
        picks, (picks["phase"] == family.main) & ~picks["accepted"]
    )
    return picks.assign(
        accepted=picks["accepted"] & ~orphans,
        declined=picks["declined"].mask(orphans, f"{family.main} declined"),
    )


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
    records = picks.drop_duplicates("record_id")[["record_id", "source_file", *_GEOMETRY, *_SOURCE]]
    records = records.assign(
        status="ok", reason="", kind="record", snr=np.nan, source_files=records["source_file"]
    )
    return records.reset_index(drop=True), picks.reset_index(drop=True)
