"""From picks to tables of caps, and from those to maps."""

from functools import partial

import numpy as np
import pandas as pd

from seisbatch.earth import caps, reflectors
from seisbatch.methods.ss.prepare import REFERENCE_DEG
from seisbatch.report.maps import Layer, world_maps
from seisbatch.report.page import Plot

PHASES = ("S410S", "S660S")


def reduced_s(picks: pd.DataFrame, phase: str) -> np.ndarray:
    """Times moved to 125° and a surface source along iasp91's curve."""
    source_km = picks["source_depth_km"].fillna(0)
    own = reflectors.model_offset_s("iasp91", phase, picks["distance_deg"], source_km)
    return (
        picks["offset_s"].to_numpy()
        - own
        + reflectors.model_offset_s("iasp91", phase, REFERENCE_DEG)
    )


def caps_of_records(picks: pd.DataFrame, radius_deg: float) -> pd.DataFrame:
    """The median of the picks that bounce within each cap."""
    table = pd.DataFrame()
    for phase in PHASES:
        own = picks[picks["phase"] == phase]
        place = own["bounce_latitude"].to_numpy(float), own["bounce_longitude"].to_numpy(float)
        found = caps.medians(*place, reduced_s(own, phase), radius_deg, radius_deg / 2)
        name = phase.lower()
        table[["latitude", "longitude"]] = found[["latitude", "longitude"]]
        table[[f"{name}_count", f"{name}_s", f"{name}_error_s"]] = found[
            ["count", "median", "error"]
        ]
    table.insert(0, "cap_deg", radius_deg)
    return table[table["s410s_count"] + table["s660s_count"] > 0]


def caps_of_stacks(records: pd.DataFrame, picks: pd.DataFrame) -> pd.DataFrame:
    """Ready-made stacks are caps already."""
    table = records.set_index("record_id")[["cap_deg", "bounce_latitude", "bounce_longitude"]]
    table = table.set_axis(["cap_deg", "latitude", "longitude"], axis=1).fillna({"cap_deg": 5.0})
    for phase in PHASES:
        own = picks[picks["phase"] == phase]
        table[f"{phase.lower()}_s"] = pd.Series(reduced_s(own, phase), own["record_id"])
    return table.reset_index()


def time_maps(table: pd.DataFrame, name: str, caption: str, reach_deg: float) -> Plot:
    layer = partial(
        Layer,
        latitude=table["latitude"].to_numpy(float),
        longitude=table["longitude"].to_numpy(float),
        reach_deg=reach_deg,
        label="s",
    )
    s410s, s660s = table["s410s_s"].to_numpy(float), table["s660s_s"].to_numpy(float)
    # Red is what heat does: a deep 410, a shallow 660, a thin transition zone.
    layers = [
        layer(title="S410S − SS at 125°", values=s410s),
        layer(title="S660S − SS at 125°", values=s660s, colours="RdBu_r"),
        layer(title="S410S − S660S", values=s410s - s660s),
    ]
    return Plot(name, caption, partial(world_maps, layers))
