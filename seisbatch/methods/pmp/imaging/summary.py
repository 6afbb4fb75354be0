"""Report the cells: the Moho or why there is none, moho.csv, the grid and the figures."""

from collections import Counter
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from seisbatch.earth.layered import Layers
from seisbatch.earth.paths import KM_PER_DEG
from seisbatch.errors import rejection_kind
from seisbatch.methods.claims import MapReliability
from seisbatch.methods.pmp import moho
from seisbatch.methods.pmp.imaging import figures, judge, report_views
from seisbatch.methods.pmp.imaging.cells import cell_at, exclusion_reasons, with_reflection_points
from seisbatch.methods.pmp.imaging.curves import curves_of
from seisbatch.methods.pmp.imaging.grid import Grid
from seisbatch.methods.pmp.settings import JobSettings
from seisbatch.methods.protocol import GatherResults, Summary
from seisbatch.report.page import Plot, Section

#: These are the columns of moho.csv.
COLUMNS = [
    *("latitude", "longitude", "radius_km", "moho_km", "moho_error_km", "records", "events"),
    *("stations", "q_value", "accepted", "declined", "score", "peak_km", "resampling_error_km"),
    *("lower_vp_km_s", "lower_vp_error_km_s", "centre_latitude", "centre_longitude"),
    *("cell", "reviewed"),
]
#: The report lists so many cells, and moho.csv all.
_LISTED = 100
#: A result is called marginal if at most so many cells are accepted, and all score below this.
_FEW_CELLS, _MARGINAL_SCORE = 3, 5.5
#: Depths seem fixed if at least so many events, and over half of all, state the same one.
_FIXED_EVENTS = 3
#: P's residuals are suspect if they change by this many seconds in 100 km.
_MAX_P_TREND_S = 1.0
_STACK_CAPTION = (
    "The records' evidence, summed along the moveout of PmP for each trial depth, less the same "
    "sum with exchanged distances. A Moho is a single peak that stands far above the rest. "
    "Each stack keeps one velocity of the lower crust. The fit weighs all velocities, and so may "
    "lie beside the peak."
)
_SECTION_CAPTION = (
    "The same cell's envelopes over the level of their coda, averaged by distance. Black is above "
    "that level. Each P is drawn at the model's first arrival, so only later arrivals test it."
)


def summarise(results: GatherResults, crust: Layers, settings: JobSettings) -> Summary:
    """Return what the stacks say. Its `values` become the entry `moho` of summary.json."""
    points = with_reflection_points(results.records, results.picks)
    measured = results.combined.get("cells", {})
    cells = judge.as_table(measured).rename(columns={"name": "cell"})
    cells = cells.reindex(columns=[*COLUMNS, "vp_change_km_s", "fitted", "picker_accepted"])
    cells = cells.astype({"accepted": bool})
    accepted = cells[cells["accepted"]]
    counts = {name: int(column[0]) for name, column in results.combined.get("counts", {}).items()}
    exclusions = exclusion_reasons(points, settings)
    omitted = Counter(reason for reason in exclusions if reason)
    values: dict[str, Any] = {
        "median_km": accepted["moho_km"].median(),
        "error_km": accepted["moho_error_km"].median(),
        "count": counts.get("accepted_records", 0),
        "cells": len(cells),
        "accepted_cells": len(accepted),
        "cells_computed": counts.get("computed", 0),
        "declined_by_reason": dict(
            Counter(map(rejection_kind, cells.loc[~cells["accepted"], "declined"])).most_common()
        ),
        "not_stacked": {rejection_kind(reason): count for reason, count in omitted.most_common()},
        "reason": None,
    }
    results.controls.explain(results.controls.keep(judge.control(cells, measured)))

    plots, files = [], {}
    if len(accepted):
        lines = _depth_lines(accepted, len(cells), values)
        stacked = points[exclusions == ""]
        warnings = (
            _fixed_depth_warning(stacked),
            _p_trend_warning(stacked, crust, values["median_km"]),
        )
        lines += filter(None, warnings)
        planted_km = _planted_error_km(results.records, points, accepted)
        if np.isfinite(planted_km):
            values["planted_median_error_km"] = planted_km
            lines.append(f"Against the planted Moho: median error {planted_km:.1f} km")
        on_map = accepted.dropna(subset="latitude")
        if len(on_map):
            located = points.dropna(subset="latitude")
            grid = Grid.of(on_map, located, min(settings.cells.radii_km))
            files["moho.nc"] = grid.netcdf()
            plots.append(_map(grid, on_map, located))
    else:
        values["reason"] = _why_none(cells, len(points), omitted, settings.cells.min_records)
        lines = [f"Moho: no depth is given ({values['reason']})"]
    if "unreviewed" in results.combined:
        depths_km = pd.Series(results.combined["unreviewed"]["moho_km"], dtype=float)
        values["unreviewed_median_km"] = depths_km.median()
        found = f"a median of {depths_km.median():.1f} km in {len(depths_km):,} cells"
        lines.append(
            f"Without the review, the stacks give {found if len(depths_km) else 'no depth'}"
        )
    if omitted:
        kinds = ", ".join(f"{kind} {count:,}" for kind, count in values["not_stacked"].items())
        lines.append(f"Not stacked: {omitted.total():,} of {len(points):,} records ({kinds})")
    if cells["score"].notna().any():
        plots += _stack_plots(results, cells, crust, settings)

    listed = cells.sort_values(["accepted", "score"], ascending=False)[:_LISTED]
    section = Section(
        title="The Moho by stacking",
        paragraphs=[f"{line}." for line in lines],
        table=listed[["cell", *COLUMNS[3:7], "q_value", "declined"]] if len(cells) else None,
        plots=plots,
    )
    groups = []
    if len(cells):
        trials_km = curves_of(crust, settings)[0].moho_km
        groups = report_views.of_cells(cells, results.combined, trials_km)
    return Summary(
        values=values,
        lines=lines,
        tables={"moho": cells[COLUMNS]},
        files=files,
        sections=[section],
        groups=groups,
    )


def _depth_lines(accepted: pd.DataFrame, cell_count: int, values: dict[str, Any]) -> list[str]:
    line = (
        f"Moho: median {values['median_km']:.1f} ± {values['error_km']:.1f} km, in "
        f"{len(accepted):,} of {cell_count:,} cells, from {values['count']:,} records"
    )
    shallowest_km, deepest_km = accepted["moho_km"].agg(["min", "max"])
    if len(accepted) > 1:
        line += f"; the cells range from {shallowest_km:.1f} to {deepest_km:.1f} km"
    if len(accepted) <= _FEW_CELLS and accepted["score"].max() < _MARGINAL_SCORE:
        line += ". That is marginal, since few cells pass and none by much"
    fitted = accepted.dropna(subset="lower_vp_km_s")
    if not len(fitted):
        return [
            line,
            "The distances do not fix the lower crust's velocity; its doubt is in the error",
        ]
    velocity, error = fitted[["lower_vp_km_s", "lower_vp_error_km_s"]].median()
    return [
        line,
        f"Lower crust: {velocity:.2f} ± {error:.2f} km/s, fitted in {len(fitted):,} cells",
    ]


def _fixed_depth_warning(records: pd.DataFrame) -> str:
    """Return a warning if the catalogue seems to have fixed most depths, or else empty text."""
    events_by_depth = records.groupby("event_id")["source_depth_km"].first().value_counts()
    count, total = events_by_depth.max(), events_by_depth.sum()
    if not total or count < _FIXED_EVENTS or count <= total / 2:
        return ""
    return (
        f"Doubtful depths: {count:,} of {total:,} events lie at exactly "
        f"{events_by_depth.idxmax():g} km. If the catalogue has fixed them there, raise "
        "cells.source_depth_error_km; the Moho is off by about half of their error"
    )


def _p_trend_warning(records: pd.DataFrame, crust: Layers, moho_km: float) -> str:
    """Return a warning if P's residual changes with distance, or else empty text."""
    timed = records[["distance_km", "source_depth_km", "p_residual_s"]].astype(float).dropna()
    distance_km, source_km, residual_s = timed.to_numpy().T
    if len(np.unique(distance_km)) <= 2:
        return ""
    # An early P counts from the Pn of the job's guess at the Moho, which may be too deep.
    guessed_s, measured_s = (
        crust.first_s(distance_km, source_km.clip(0, depth_km - 0.1), depth_km)
        for depth_km in (crust.moho_km, moho_km)
    )
    early_s = np.minimum(residual_s + guessed_s - measured_s, 0)
    trend_s = 100 * np.polyfit(distance_km, np.where(residual_s < 0, early_s, residual_s), 1)[0]
    if abs(trend_s) > _MAX_P_TREND_S:
        return (
            f"Doubtful crust: P's residual changes by {trend_s:+.1f} s in 100 km. The "
            "velocities or the distances are wrong, and the Moho's error does not allow for it"
        )
    return ""


def _why_none(cells: pd.DataFrame, count: int, omitted: Counter[str], min_records: int) -> str:
    """Return why no cell is accepted, given `count` prepared records of which some were `omitted`.

    If the cells have different reasons, it is that of the fullest.
    """
    if not count:
        return "too few records: none could be prepared"
    left = count - omitted.total()
    if not left or left < min_records <= count:
        return omitted.most_common(1)[0][0]
    if not len(cells):
        return "too few records: none could be read again; run `seisbatch verify` on the archive"
    return cells["declined"][judge.best_cell(cells)]


def _planted_error_km(records: pd.DataFrame, points: pd.DataFrame, accepted: pd.DataFrame) -> float:
    """Return the median error of the map at the reflection points of simulated records, or NaN."""
    planted_km = records.reindex(index=points.index, columns=["planted_moho_km"]).iloc[:, 0]
    rows = cell_at(accepted, points["latitude"].to_numpy(), points["longitude"].to_numpy())
    errors_km = (planted_km - np.append(accepted["moho_km"], np.nan)[rows]).abs().dropna()
    return errors_km.median()


def _map(grid: Grid, accepted: pd.DataFrame, points: pd.DataFrame) -> Plot:
    apart_deg = 2 * accepted["radius_km"].median() / KM_PER_DEG
    places = accepted[["latitude", "longitude"]]
    note = MapReliability.of(places, apart_deg, accepted["q_value"].max()).sentence
    caption = (
        "Each place near a reflection point (dots) has the depth of the smallest accepted cell "
        f"(crosses) that holds it. {note}"
    )
    return Plot("map-moho", caption, partial(figures.moho_map, grid, accepted, points, note), 2)


def _stack_plots(
    results: GatherResults, cells: pd.DataFrame, crust: Layers, settings: JobSettings
) -> list[Plot]:
    """Return the figure of the stacks, and the section of the best cell."""
    best = judge.best_cell(cells)
    trials_km = curves_of(crust, settings)[0].moho_km
    significance = results.combined["cells"]["significance"]
    fitted, moho_km = cells.loc[best, "accepted"], crust.moho_km
    if fitted:
        crust = moho.changed_crust(crust, cells.loc[best, "vp_change_km_s"])
        moho_km = cells.loc[best, "moho_km"]
    section = partial(
        figures.section, results.combined["best_cell_records"], crust, moho_km, fitted=fitted
    )
    return [
        Plot(
            "moho-stack",
            _STACK_CAPTION,
            partial(figures.stacks, trials_km, significance, cells, best),
        ),
        Plot("moho-section", _SECTION_CAPTION, section),
    ]
