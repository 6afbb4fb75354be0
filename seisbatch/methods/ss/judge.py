"""Accept or decline SS candidates, whether a scan made them or another program did."""

from pathlib import Path

import numpy as np
import pandas as pd

from seisbatch.earth import reflectors
from seisbatch.errors import SeisbatchError
from seisbatch.methods.common import decide, first_reason, from_records
from seisbatch.methods.ss import ellipticity
from seisbatch.methods.ss.candidates import name_phases
from seisbatch.methods.ss.corrections import COLUMNS, Corrections
from seisbatch.methods.ss.prepare import REFERENCE_DEG
from seisbatch.methods.ss.settings import Gather, JobSettings
from seisbatch.tables import read_user_table
from seisbatch.times import NO_TIME

_GEOMETRY = ["distance_deg", "bounce_latitude", "bounce_longitude"]
_SOURCE = ["source_latitude_deg", "source_longitude_deg"]
AS_520 = "other phase: S520S"
_WITH_SS = "SS declined"
_NODES_DEG = np.arange(80.0, 179, 7)


def judge(
    records: pd.DataFrame, picks: pd.DataFrame, settings: JobSettings, corrections: Corrections
) -> tuple[pd.DataFrame, pd.DataFrame]:
    if corrections:
        records = records.assign(
            **dict(zip(COLUMNS, corrections.of_records(records).T, strict=True))
        )
    names = [name for name in ("source_file", *_GEOMETRY) if name not in picks]
    picks = accept(from_records(picks, records, names), records, settings.gather)
    if settings.corrections.ellipticity:
        records, picks = ellipticity.added(records, picks, settings.gather.model)
    if corrections:
        own = from_records(picks[["record_id"]], records, list(COLUMNS))
        picks["correction_s"] = corrections.of_picks(picks, own[list(COLUMNS)].to_numpy())
    return records, picks


def screen(records: pd.DataFrame, picks: pd.DataFrame, settings: Gather) -> pd.DataFrame:
    """Precursors count from SS, so they fall with it.

    SS is ranked by its height over the noise. A picker's score only says which swing it is.
    """
    snr = from_records(picks[["record_id"]], records, ["snr"])["snr"]
    is_ss, score = picks["phase"] == "SS", picks["probability"].fillna(picks["quality"])
    weak = first_reason(
        {
            "low quality": picks["quality"] < settings.min_quality,
            "low probability": picks["probability"] < settings.min_probability,
            "SS not above the noise": is_ss & (snr < settings.min_snr),
        }
    )
    veto = first_reason(
        {
            _WITH_SS: ~is_ss & _beside(picks, is_ss & (weak != "")),
            AS_520: _nearer_to_520(picks, records, settings.model),
        }
    )
    return picks.assign(score=score.mask(is_ss, snr), veto=veto, weak=weak)


def _nearer_to_520(picks: pd.DataFrame, records: pd.DataFrame, model: str) -> np.ndarray:
    """The ranges of S410S and S660S reach far enough to hold the reflector between them."""
    found = np.zeros(len(picks), bool)
    for phase, depth_km in reflectors.DEPTHS_KM[model].items():
        rows = ((picks["phase"] == phase) & picks["offset_s"].notna()).to_numpy()
        own = picks[rows]
        own = own if "distance_deg" in own else from_records(own, records, ["distance_deg"])
        distance = own["distance_deg"].fillna(REFERENCE_DEG).to_numpy(float)
        halfway_s = reflectors.offset_s(model, phase, _NODES_DEG, (depth_km + 520) / 2)
        early = own["offset_s"].to_numpy() < np.interp(distance, _NODES_DEG, halfway_s)
        found[rows] = early == (depth_km < 520)
    return found


def accept(picks: pd.DataFrame, records: pd.DataFrame, settings: Gather) -> pd.DataFrame:
    """With `accepted` and `declined`."""
    picks = decide(screen(records, picks, settings), settings)
    orphans = picks["accepted"] & _beside(picks, (picks["phase"] == "SS") & ~picks["accepted"])
    return picks.assign(
        accepted=picks["accepted"] & ~orphans, declined=picks["declined"].mask(orphans, _WITH_SS)
    )


def _beside(picks: pd.DataFrame, chosen: pd.Series) -> pd.Series:
    """The picks of the records that have a chosen one."""
    return picks["record_id"].isin(picks.loc[chosen, "record_id"])


def read_picks(path: Path, settings: JobSettings) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Needs `offset_s` (from SS) and `distance_deg`. All phases but SS are named anew."""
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
            "phase": np.where(table.text("phase").str.upper() == "SS", "SS", "SdS"),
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
    ranked = picks[picks["phase"] != "SS"].sort_values(
        ["probability", "quality"], ascending=False, kind="stable"
    )
    offsets, phases = ranked["offset_s"].to_numpy(), np.empty(len(ranked), object)
    for rows in ranked.groupby("record_id").indices.values():
        phases[rows] = name_phases(offsets[rows], settings.scan)
    picks.loc[ranked.index, "phase"] = phases
    records = picks.drop_duplicates("record_id")[["record_id", "source_file", *_GEOMETRY, *_SOURCE]]
    records = records.assign(
        status="ok", reason="", kind="record", snr=np.nan, source_files=records["source_file"]
    )
    return records.reset_index(drop=True), picks.reset_index(drop=True)
