"""Maps of scattered points: of their region if they are close together, or else of the globe."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from seisbatch.report import places
from seisbatch.report.coasts import coasts, joined
from seisbatch.report.maps import Layer, draw_globe, project
from seisbatch.report.style import subplots

_MAX_REGIONAL_SPAN_DEG = 70


def point_maps(
    latitude: np.ndarray,
    longitude: np.ndarray,
    layers: Sequence[Layer],
    note: str = "",
    names: Sequence[str] = (),
) -> Figure:
    """Draw the points as coloured dots, in a panel for each layer, with the `note` below.

    `latitude` and `longitude` are in degrees, of shape (point,). In the report, a click on a point
    shows the `Group` of its name.
    """
    # Longitudes are wrapped about their circular mean, so that a region may span the date line.
    centre = np.degrees(np.angle(np.exp(1j * np.radians(longitude)).mean()))
    longitude = (longitude - centre + 180) % 360 - 180 + centre
    regional = 0 < max(np.ptp(latitude), np.ptp(longitude)) < _MAX_REGIONAL_SPAN_DEG
    rows, columns = (1, len(layers)) if regional else (len(layers), 1)
    size = (5.5 * columns, 5.5) if regional else (9, 4.3 * rows)
    figure, axes = subplots(rows, columns, size=size, squeeze=False)
    for axis, layer in zip(axes.flat, layers, strict=True):
        if regional:
            draw_region(axis, latitude, longitude)
            x, y = longitude, latitude
        else:
            draw_globe(axis, "#eef1f4")
            x, y = project(latitude, longitude)
        low, high = layer.colour_limits()
        dots = axis.scatter(
            x,
            y,
            c=layer.values,
            s=float(np.clip(12000 / len(latitude), 3, 36)),
            cmap=layer.colours,
            vmin=low,
            vmax=high,
            edgecolors="#444444",
            linewidths=0.3 if len(latitude) < 2000 else 0.0,
            zorder=3,
        )
        places.mark(figure, axis.transData, (x, y), names)
        axis.set_title(layer.title)
        figure.colorbar(dots, ax=axis, label=layer.label, shrink=0.7, pad=0.02)
    if note:
        figure.supxlabel(note, fontsize=9)
    return figure


def draw_region(axis: Axes, latitude: np.ndarray, longitude: np.ndarray) -> None:
    """Set the axes to the region around some coordinates, and draw its coasts."""
    margin = 0.1 * max(np.ptp(latitude), np.ptp(longitude), 2)
    south_west = np.array([longitude.min(), latitude.min()]) - margin
    north_east = np.array([longitude.max(), latitude.max()]) + margin
    lines = []
    # The region's longitudes may run past ±180°, so coasts a full turn away are drawn too.
    for turn in np.array([[-360, 0], [0, 0], [360, 0]]):
        for line in coasts(
            "i" if margin < 1.5 else "l", within=np.array([south_west, north_east]) - turn
        ):
            lines.append(line + turn)
    axis.plot(*joined(lines), color="black", linewidth=0.5)
    axis.set(
        xlim=(south_west[0], north_east[0]),
        ylim=(south_west[1], north_east[1]),
        facecolor="#eef1f4",
    )
    axis.set(xlabel="Longitude (°E)", ylabel="Latitude (°N)")
    axis.set_aspect(1 / max(np.cos(np.radians(latitude.mean())), 0.2))
    axis.locator_params(nbins=5)
    axis.spines[:].set_visible(True)
