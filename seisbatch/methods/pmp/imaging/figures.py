"""Draw the map of the Moho, the stacks against depth, and a section in reduced time."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from seisbatch.core.columns import Columns
from seisbatch.earth.layered import Layers
from seisbatch.earth.paths import KM_PER_DEG
from seisbatch.methods.pmp import moho
from seisbatch.methods.pmp.imaging import evidence
from seisbatch.methods.pmp.imaging.grid import Grid
from seisbatch.report import places
from seisbatch.report.maps import Layer
from seisbatch.report.points import draw_region
from seisbatch.report.style import BLUE, GREEN, GREY, ORANGE, RED, subplots

#: The section's times are reduced by this velocity.
REDUCING_KM_S = 6.5
#: The section has at most so many traces, each of which is the mean of a range of distances.
_TRACES = 40
#: At most so many other cells are drawn behind the best.
_OTHER_CELLS = 40


def moho_map(grid: Grid, accepted: pd.DataFrame, points: pd.DataFrame, note: str) -> Figure:
    """Draw the depth and its error, with the reflection `points` and the places of the cells."""
    depth_km, error_km = grid.values["moho_km"], grid.values["moho_error_km"]
    limits_km = float(accepted["moho_km"].min()), float(accepted["moho_km"].max())
    depth = Layer(
        title="Depth of the Moho", label="km", values=depth_km, limits=limits_km, errors=error_km
    )
    error = Layer(
        title="Its standard error",
        label="km",
        values=error_km,
        colours="oslo_r",
        limits=(0, 1.5 * float(accepted["moho_error_km"].max())),
    )
    middle = grid.longitude.mean()
    figure, axes = subplots(1, 2, size=(11, 5))
    for axis, layer, values in zip(axes, (depth, error), (depth_km, error_km), strict=True):
        draw_region(axis, grid.latitude, grid.longitude)
        low, high = layer.colour_limits()
        mesh = axis.pcolormesh(
            grid.longitude, grid.latitude, values, cmap=layer.colours, vmin=low, vmax=high, zorder=1
        )
        mesh.set_rasterized(True)
        for table, style in (
            (
                points,
                {"marker": ".", "markersize": 2 if len(points) < 2000 else 0.3, "color": GREY},
            ),
            (accepted, {"marker": "+", "markersize": 5, "color": "black"}),
        ):
            longitude = (table["longitude"] - middle + 180) % 360 - 180 + middle
            axis.plot(longitude, table["latitude"], linestyle="", rasterized=True, **style)
        # The cells were drawn last, so these are their longitudes.
        names = list(accepted.get("cell", ()))
        reach_deg = accepted["radius_km"].max() / KM_PER_DEG
        places.mark(figure, axis.transData, (longitude, accepted["latitude"]), names, reach_deg)
        axis.set_title(layer.title)
        figure.colorbar(mesh, ax=axis, label=layer.label, shrink=0.7, pad=0.02)
    figure.supxlabel(note, fontsize=9)
    return figure


def stacks(
    trials_km: np.ndarray, significance: np.ndarray, cells: pd.DataFrame, best: int
) -> Figure:
    """Draw each cell's `significance` (cell, trial depth), and the `best` of the `cells` on top."""
    figure, axis = subplots(size=(9, 4))
    axis.axhspan(-2, 2, color="#e8ebee", label="exchanged distances, ±2 standard deviations")
    others = cells.drop(index=best).dropna(subset="score").nlargest(_OTHER_CELLS, "records")
    for accepted, colour in ((False, GREY), (True, BLUE)):
        rows = others.index[others["accepted"] == accepted]
        for line in axis.plot(trials_km, significance[rows].T, color=colour, lw=0.4, alpha=0.6)[:1]:
            line.set_label("other accepted cells" if accepted else "declined cells")
    cell = cells.loc[best]
    label = "best cell" if cell["accepted"] else "fullest cell, declined"
    axis.plot(trials_km, significance[best], "k", label=f"{label}: {cell['records']:,} records")
    if cell["accepted"]:
        depth = f"{cell['moho_km']:.1f} ± {cell['moho_error_km']:.1f} km"
        label = f"its fit, over all velocities: {depth}"
        height = np.nanmax(significance[best]) + 0.7
        axis.errorbar(
            cell["moho_km"], height, xerr=cell["moho_error_km"], fmt="o", c=RED, label=label
        )
    axis.set(xlabel="Trial depth of the Moho (km)", ylabel="Stack (standard deviations)")
    axis.set_xlim(trials_km[0], trials_km[-1])
    figure.legend(loc="outside lower center", ncols=3)
    return figure


def section(records: Columns, crust: Layers, moho_km: float, *, fitted: bool) -> Figure:
    """Draw a cell's evidence in reduced time, with the curves for a Moho at `moho_km`.

    P is put at the model's first arrival. Each record is stretched, so that its P and its PmP
    would lie on the curves of a source at the median depth.
    """
    distance_km = records["distance_km"]
    source_km = records["source_depth_km"].clip(0, moho_km - 0.1)
    median_km = np.median(source_km)
    edges_km = np.linspace(distance_km.min(), distance_km.max() + 1e-6, _TRACES + 1)
    step_km = edges_km[1] - edges_km[0]
    bins = np.digitize(distance_km, edges_km) - 1
    middles_km = edges_km[:-1] + step_km / 2
    lag_s = moho.lag_s(crust, distance_km, source_km, moho_km)
    shown_lag_s = moho.lag_s(crust, middles_km, median_km, moho_km)
    time_s = evidence.TIME_S[max(shown_lag_s.max() + 2, 6) >= evidence.TIME_S]

    figure, axis = subplots(size=(9, 5.5))
    for number in np.unique(bins):
        stretched = [
            np.interp(
                time_s
                + np.interp(time_s, (0, shown_lag_s[number]), (0, lag - shown_lag_s[number])),
                evidence.TIME_S,
                np.nan_to_num(trace.astype(float), nan=1),
            )
            for trace, lag in zip(
                records["evidence"][bins == number], lag_s[bins == number], strict=True
            )
        ]
        at_km = middles_km[number]
        start_s = crust.first_s(at_km, median_km, moho_km) - at_km / REDUCING_KM_S
        wiggle_km = at_km + 0.8 * step_km * (np.mean(stretched, axis=0) - 1)
        axis.plot(wiggle_km, start_s + time_s, "k", linewidth=0.4)
        axis.fill_betweenx(start_s + time_s, at_km, np.maximum(wiggle_km, at_km), color="k", lw=0)

    path_km = edges_km, median_km, moho_km
    direct_s = crust.direct_s(*path_km)
    whose = "fitted" if fitted else "not found; the job's Moho"
    for label, colour, style, curve_s in (
        ("direct P", BLUE, "-", direct_s),
        ("Pn", GREEN, "-", crust.pn_s(*path_km)),
        ("sP", ORANGE, ":", direct_s + moho.sp_lag_s(crust, median_km)),
        (f"PmP ({whose} at {moho_km:.1f} km)", RED, "-" if fitted else "--", crust.pmp_s(*path_km)),
    ):
        reduced_s = curve_s - edges_km / REDUCING_KM_S
        axis.plot(edges_km, reduced_s, color=colour, linestyle=style, linewidth=1.2, label=label)
    axis.set(xlabel="Distance (km)", ylabel=f"Time − distance / {REDUCING_KM_S:g} km/s (s)")
    axis.set_title(f"{len(distance_km):,} records, as for a source at {median_km:.1f} km")
    figure.legend(loc="outside lower center", ncols=4)
    return figure
