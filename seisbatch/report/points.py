"""Maps of scattered points: of their region if they are close together, or else of the globe."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from seisbatch.report.coasts import coasts, joined
from seisbatch.report.maps import Layer, draw_globe, project
from seisbatch.report.style import subplots

_REGIONAL_DEG = 70


def point_maps(
    latitude: np.ndarray, longitude: np.ndarray, layers: Sequence[Layer], note: str = ""
) -> Figure:
    """Draw a panel for each layer, with the `note` below them."""
    centre = np.degrees(np.angle(np.exp(1j * np.radians(longitude)).mean()))
    longitude = (longitude - centre + 180) % 360 - 180 + centre
    regional = 0 < max(np.ptp(latitude), np.ptp(longitude)) < _REGIONAL_DEG
    rows, columns = (1, len(layers)) if regional else (len(layers), 1)
    size = (5.5 * columns, 5.5) if regional else (9, 4.3 * rows)
    figure, axes = subplots(rows, columns, size=size, squeeze=False)
    for axis, layer in zip(axes.flat, layers, strict=True):
        if regional:
            _draw_region(axis, latitude, longitude)
        else:
            draw_globe(axis, "#eef1f4")
        low, high = layer.colour_limits()
        dots = axis.scatter(
            *((longitude, latitude) if regional else project(latitude, longitude)),
            c=layer.values,
            s=float(np.clip(12000 / len(latitude), 3, 36)),
            cmap=layer.colours,
            vmin=low,
            vmax=high,
            edgecolors="#444444",
            linewidths=0.3 * (len(latitude) < 2000),
            zorder=3,
        )
        axis.set_title(layer.title)
        figure.colorbar(dots, ax=axis, label=layer.label, shrink=0.7, pad=0.02)
    if note:
        figure.supxlabel(note, fontsize=9)
    return figure


def _draw_region(axis: Axes, latitude: np.ndarray, longitude: np.ndarray) -> None:
    margin = 0.1 * max(np.ptp(latitude), np.ptp(longitude), 2)
    low = np.array([longitude.min(), latitude.min()]) - margin
    high = np.array([longitude.max(), latitude.max()]) + margin
    lines = (
        line + turn
        for turn in np.array([[-360, 0], [0, 0], [360, 0]])
        for line in coasts("i" if margin < 1.5 else "l", within=np.array([low, high]) - turn)
    )
    axis.plot(*joined(lines), color="black", linewidth=0.5)
    axis.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), facecolor="#eef1f4")
    axis.set(xlabel="Longitude (°E)", ylabel="Latitude (°N)")
    axis.set_aspect(1 / max(np.cos(np.radians(latitude.mean())), 0.2))
    axis.locator_params(nbins=5)
    axis.spines[:].set_visible(True)
