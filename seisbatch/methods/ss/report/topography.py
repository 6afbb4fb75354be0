"""Turn picks into tables of caps: times at 125°, depths, and the thickness, with their errors."""

import numpy as np
import pandas as pd

from seisbatch.earth import caps, reflectors
from seisbatch.methods.ss.family import FAMILIES, SS, column
from seisbatch.methods.ss.physics import ellipticity
from seisbatch.methods.ss.physics.depths import Depths
from seisbatch.methods.ss.prepare import REFERENCE_DEG

PHASES = SS.named
#: Depth ranges in which weaker, regional reflectors are sought.
OTHERS_KM = {"300": (250, 350), "520": (470, 570)}
#: Their picks cluster where they scatter less than this; at random they would scatter 37 km.
_CLUSTERED_KM = 15.0
_CLUSTERED_PICKS = 5
_PLACE = ["cap_deg", "latitude", "longitude"]


def reduced_s(picks: pd.DataFrame, phase: str, model: str) -> np.ndarray:
    """Return the picks' times, moved to 125° and a surface source along the curve of `phase`."""
    predicted_s = reflectors.model_offset_s(
        model, phase, picks["distance_deg"], picks["source_depth_km"].fillna(0)
    )
    return (
        picks["offset_s"].to_numpy(float)
        - predicted_s
        + reflectors.model_offset_s(model, phase, REFERENCE_DEG)
    )


def caps_of_records(picks: pd.DataFrame, radius_deg: float, model: str | Depths) -> pd.DataFrame:
    """Return a row for each cap, with the medians of the picks that bounce within it."""
    table = pd.DataFrame()
    model = Depths.coerce(model)
    for phase in FAMILIES[2 * model.wave].named:
        of_phase = picks[picks["phase"] == phase]
        medians = caps.medians(
            *_bounce(of_phase), reduced_s(of_phase, phase, model.model), radius_deg, radius_deg / 2
        )
        name = column(phase)
        flattening = of_phase.get("ellipticity_from_ss_s")
        if flattening is not None and flattening.notna().any():
            values = flattening.fillna(0).to_numpy(float)
            table[f"{name}_ellipticity_s"] = caps.medians(
                *_bounce(of_phase), values, radius_deg, radius_deg / 2
            )["median"]
        table[["latitude", "longitude"]] = medians[["latitude", "longitude"]]
        table[[f"{name}_count", f"{name}_s", f"{name}_error_s"]] = medians[
            ["count", "median", "error"]
        ]
    table.insert(0, "cap_deg", radius_deg)
    table.insert(3, "count", table["s410s_count"] + table["s660s_count"])
    period_s = picks.reindex(columns=["period_s"])["period_s"].median()
    table = _with_depths(table, model, np.nan_to_num(period_s, nan=model.period_s))
    for name in OTHERS_KM:
        of_phase, depth = other_reflector(picks, name, model)
        medians = caps.medians(*_bounce(of_phase), depth, radius_deg, radius_deg / 2)
        clustered = (medians["count"] >= _CLUSTERED_PICKS) & (medians["spread"] < _CLUSTERED_KM)
        table[f"depth_{name}_km"] = medians["median"].where(clustered)
    return table[table["count"] > 0]


def caps_of_stacks(stacks: pd.DataFrame, picks: pd.DataFrame, model: str | Depths) -> pd.DataFrame:
    """Return a row for each stack, with its picks of the 410 and 660. All must be of one size."""
    model = Depths.coerce(model)
    table = stacks.rename(columns={"bounce_latitude": "latitude", "bounce_longitude": "longitude"})
    period_s = table.reindex(columns=["period_s"])["period_s"].fillna(model.period_s).to_numpy()
    table = table.set_index("record_id").reindex(columns=[*_PLACE, "count", *ellipticity.COLUMNS])
    picks = picks[picks["record_id"].isin(table.index)]
    for phase in FAMILIES[2 * model.wave].named:
        of_phase = picks[picks["phase"] == phase]
        table[f"{column(phase)}_s"] = pd.Series(
            reduced_s(of_phase, phase, model.model), of_phase["record_id"]
        )
        table[f"{column(phase)}_error_s"] = of_phase.set_index("record_id")["error_s"]
    table = _with_depths(table, model, period_s)
    return table.assign(**{f"depth_{name}_km": np.nan for name in OTHERS_KM}).reset_index(
        names="stack"
    )


def _bounce(picks: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    return picks["bounce_latitude"].to_numpy(float), picks["bounce_longitude"].to_numpy(float)


def _with_depths(
    table: pd.DataFrame, model: Depths, period_s: np.ndarray | None = None
) -> pd.DataFrame:
    """Return the table with the depths of the 410 and 660, and the thickness between them.

    Times stay as they were measured. Depths are corrected for ellipticity where it is known.
    """
    other_columns = [name for name in table if name not in ellipticity.COLUMNS]
    table = table.reindex(columns=[*other_columns, *ellipticity.COLUMNS])
    for phase, flattening in zip(PHASES, ellipticity.COLUMNS, strict=True):
        time_s, error_s = (
            table[f"{phase.lower()}{end}"].to_numpy(float) for end in ("_s", "_error_s")
        )
        time_s = time_s - np.nan_to_num(table[flattening].to_numpy(float))
        with_errors = model.with_error_km(time_s, error_s, period_s)
        table[f"depth_{phase[1:4]}_km"], table[f"depth_{phase[1:4]}_error_km"] = with_errors
    table["thickness_km"] = table["depth_660_km"] - table["depth_410_km"]
    table["thickness_error_km"] = np.hypot(table["depth_410_error_km"], table["depth_660_error_km"])
    return table


def other_reflector(
    picks: pd.DataFrame, name: str, model: Depths
) -> tuple[pd.DataFrame, np.ndarray]:
    """Return the unnamed picks within the range `OTHERS_KM[name]`, and their depths in km."""
    picks = picks[picks["phase"] == FAMILIES[2 * model.wave].other]
    middle_km = np.mean(OTHERS_KM[name])
    moveout_s = model.time_s(middle_km, picks["distance_deg"]) - model.time_s(middle_km)
    depth = model.depth_km(picks["offset_s"].to_numpy(float) - moveout_s)
    inside = (depth >= OTHERS_KM[name][0]) & (depth <= OTHERS_KM[name][1])
    return picks[inside], depth[inside]
