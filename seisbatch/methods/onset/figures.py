"""Draw residuals against distance, and maps at the points of reflection."""

from functools import partial

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from seisbatch.methods.claims import MapReliability, control_pattern
from seisbatch.methods.protocol import GatherResults
from seisbatch.report.maps import Layer
from seisbatch.report.page import Plot
from seisbatch.report.points import point_maps
from seisbatch.report.style import BLUE, GREEN, GREY, ORANGE, subplots

#: The colour of each grade. Picks by STA/LTA have no grade.
COLOURS = {"good": GREEN, "fair": ORANGE, "poor": GREY, "": BLUE}
_BOUNCE = ["bounce_latitude", "bounce_longitude"]
#: A wave of 1 Hz senses about this much of the core at once.
_REGION_DEG = 3.0
#: Points within this distance of each other are neighbours, and should agree.
_NEIGHBOURS_DEG = 10.0
_CAPTION = "At the points of reflection, or halfway for a phase that has none."


def has_pattern(
    results: GatherResults, claim: str, table: pd.DataFrame, column: str, error_column: str
) -> bool:
    """Run the control of a map of one column, and return whether it may be drawn."""
    placed = table.dropna(subset=[*_BOUNCE, column])
    if not len(placed):
        return False
    values, errors = (placed[name].to_numpy(float) for name in (column, error_column))
    return not control_pattern(
        results, claim, placed[_BOUNCE], values, errors, _NEIGHBOURS_DEG
    ).failed


def residual_map(
    name: str,
    table: pd.DataFrame,
    column: str,
    title: str,
    error_column: str = "error_s",
    false_share: float = np.nan,
) -> list[Plot]:
    """Return the map of a column of residuals in a list, which is empty if no row has a place.

    `name` names the figure's file. `false_share` is the estimated share of false picks, of which
    the caption warns.
    """
    placed = table.dropna(subset=_BOUNCE)
    limit = max(placed[column].abs().quantile(0.95), 0.5)
    values, errors = placed.reindex(columns=[column, error_column]).to_numpy(float).T
    layer = Layer(
        title=title, label="s", values=values, colours="vik", limits=(-limit, limit), errors=errors
    )
    return _map(name, placed, [layer], false_share)


def depth_map(
    name: str, table: pd.DataFrame, stem: str, title: str, false_share: float = np.nan
) -> list[Plot]:
    """Return the map of the columns `{stem}_km` and `{stem}_error_km`, as `residual_map` does."""
    placed = table.dropna(subset=[*_BOUNCE, f"{stem}_km"])
    depth, error = (placed[stem + end].to_numpy(float) for end in ("_km", "_error_km"))
    layers = [Layer(title=title, label="km", values=depth, colours="broc_r", errors=error)]
    if np.isfinite(error).any():
        limits = 0, max(np.nanpercentile(error, 95), 0.1)
        layers.append(
            Layer(title="Its error", label="km", values=error, colours="viridis", limits=limits)
        )
    return _map(name, placed, layers, false_share)


def _map(name: str, placed: pd.DataFrame, layers: list[Layer], false_share: float) -> list[Plot]:
    if not len(placed):
        return []
    latitude, longitude = placed[_BOUNCE].to_numpy(float).T
    caveat = MapReliability.of(placed[_BOUNCE], _REGION_DEG, false_share).sentence
    # A map of beams can be clicked. Its table, unlike one of records, has no `record_id`.
    beams = [] if "record_id" in placed else list(placed.get("beam_id", ()))
    draw = partial(point_maps, latitude, longitude, layers, caveat, beams)
    return [Plot(name, f"{_CAPTION} {caveat}", draw)]


def residuals(table: pd.DataFrame, column: str) -> Figure:
    """Draw a column of residuals, in seconds, against distance and as a histogram."""
    figure, (axis, histogram) = subplots(1, 2, size=(9, 3.6), sharey=True, width_ratios=[4, 1])
    colours = list(table["grade"].map(COLOURS)) if "grade" in table else BLUE
    size = float(np.clip(8000 / len(table), 1, 16))
    axis.scatter(table["distance_deg"], table[column], s=size, c=colours, linewidths=0)
    axis.axhline(0, color="black", linewidth=0.6)
    axis.set(xlabel="Distance (°)", ylabel="Residual (s)")
    histogram.hist(table[column], 30, orientation="horizontal", color=GREY)
    histogram.set(xlabel="Records")
    return figure
