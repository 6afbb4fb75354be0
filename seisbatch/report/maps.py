"""Global maps in the Robinson projection."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import cartopy.crs as ccrs
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from seisbatch.earth import geometry
from seisbatch.report import style  # noqa: F401 (it registers the colour maps)
from seisbatch.report.coasts import coasts, joined

_PROJECTION = ccrs.Robinson(central_longitude=180)
_MIN_ISLAND_KM2 = 8000
_PIXELS = (700, 355)
_ROW_INCHES = 2.65
_NOTE_INCHES = 0.3
_HATCH_RGBA = (125, 125, 125, 255)


@dataclass(frozen=True, kw_only=True)
class Layer:
    """One panel of a map.

    Attributes:
        title: The panel's title.
        label: The label of its colour bar.
        values: A value for each point, or NaN where it has none.
        colours: The name of the colour map.
        limits: The values at the two ends of the colour scale. By default they follow the values.
        least: Without `limits`, the scale reaches at least this far from the median, so that noise
            stays pale.
        errors: The errors of the values. The scale reaches at least twice their median from its
            centre, even with `limits`, so that doubtful differences stay pale too.
    """

    title: str
    label: str
    values: np.ndarray
    colours: str = "vik_r"
    limits: tuple[float, float] | None = None
    least: float = 0.5
    errors: np.ndarray | None = None

    def colour_limits(self) -> tuple[float, float]:
        """Return the values at the two ends of the colour scale."""
        errors = np.empty(0) if self.errors is None else self.errors[np.isfinite(self.errors)]
        twice_error = 2 * float(np.median(errors)) if len(errors) else 0
        if self.limits is None:
            return symmetric_limits(self.values, max(self.least, twice_error))
        widening = max(twice_error - (self.limits[1] - self.limits[0]) / 2, 0)
        return self.limits[0] - widening, self.limits[1] + widening


def world_maps(
    points: np.ndarray, reach_deg: float, layers: Sequence[Layer], note: str = ""
) -> Figure:
    """Draw a world map for each layer, two to a row.

    Each point colours the ground that is nearest to it, or hatches it if the point has no value.

    Args:
        points: Unit vectors, of shape (point, 3).
        reach_deg: How far from a point its colour may extend.
        layers: The values at the points.
        note: A text to write below the maps.
    """
    rows = -(-len(layers) // 2)
    height = _ROW_INCHES * rows + (_NOTE_INCHES if note else 0)
    row_height = _ROW_INCHES / height  # as a share of the figure's height
    figure = Figure(figsize=(11, height))
    on_globe, pixels = _pixels()
    figure.text(0.5, 0.08 / height, note, ha="center", va="bottom")
    nearest = np.full(on_globe.shape, len(points))
    nearest[on_globe] = geometry.nearest(points, pixels, reach_deg)
    stripes = np.indices(on_globe.shape).sum(axis=0) % 6 < 2
    for number, layer in enumerate(layers):
        # The axes are placed by hand, since Matplotlib's layout would be slower than the drawing.
        left = number % 2 / 2
        bottom = 1 - (number // 2 + 1) * row_height
        axis = figure.add_axes((left + 0.005, bottom + 0.03 * row_height, 0.41, 0.87 * row_height))
        scale = ScalarMappable(Normalize(*layer.colour_limits()), layer.colours)
        colours = np.array([*scale.to_rgba(layer.values, bytes=True), (0, 0, 0, 0)], np.uint8)
        raster = colours[nearest]
        raster[np.isnan(np.append(layer.values, 0))[nearest] & stripes] = _HATCH_RGBA
        extent = (*_PROJECTION.x_limits, *_PROJECTION.y_limits)
        axis.imshow(raster, extent=extent, origin="lower", interpolation="none")
        draw_globe(axis, "#c9cdd2")
        axis.set_title(layer.title)
        if np.isnan(layer.values).all():
            continue
        bar = figure.add_axes((left + 0.425, bottom + 0.1 * row_height, 0.011, 0.74 * row_height))
        figure.colorbar(scale, cax=bar, label=layer.label, extend="both")
    return figure


def draw_globe(axis: Axes, colour: str) -> None:
    """Draw the globe's outline and coastlines, on a background of this colour."""
    outline = np.array(_PROJECTION.boundary.coords)
    axis.fill(*outline.T, facecolor=colour, zorder=-1)
    axis.plot(*outline.T, color="black", linewidth=0.6, clip_on=False)
    axis.plot(*_coastlines(), color="black", linewidth=0.35)
    axis.set(xlim=_PROJECTION.x_limits, ylim=_PROJECTION.y_limits, aspect="equal")
    axis.set_axis_off()


def project(latitude: np.ndarray, longitude: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the map's x and y for latitudes and longitudes in degrees."""
    x, y, _ = _PROJECTION.transform_points(_PROJECTION.as_geodetic(), longitude, latitude).T
    return x, y


def symmetric_limits(values: np.ndarray, least: float = 0.5) -> tuple[float, float]:
    """Return colour limits that hold 95% of the values, centred on their median.

    Each lies at least `least` from the median.
    """
    values = values[np.isfinite(values)]
    if not len(values):
        return -1, 1
    centre = float(np.median(values))
    spread = max(float(np.percentile(np.abs(values - centre), 95)), least)
    return centre - spread, centre + spread


@cache
def _pixels() -> tuple[np.ndarray, np.ndarray]:
    """Return a mask of the pixels that lie on the globe, and the unit vectors of those pixels."""
    left, right = _PROJECTION.x_limits
    bottom, top = _PROJECTION.y_limits
    x, y = np.meshgrid(np.linspace(left, right, _PIXELS[0]), np.linspace(bottom, top, _PIXELS[1]))
    edge = np.array(_PROJECTION.boundary.coords)
    east = edge[edge[:, 0] > 0]
    east = east[np.argsort(east[:, 1])]
    on_globe = np.abs(x) < 0.999 * np.interp(y, east[:, 1], east[:, 0])
    on_globe[[0, -1]] = False
    places = _PROJECTION.as_geodetic().transform_points(_PROJECTION, x[on_globe], y[on_globe])
    places = np.nan_to_num(places, posinf=0, neginf=0)
    return on_globe, geometry.unit_vectors(places[:, 1], places[:, 0])


@cache
def _coastlines() -> np.ndarray:
    """Return the projected coastlines as one line, which is broken at the map's edge."""
    lines = []
    for coast in coasts("c", _MIN_ISLAND_KM2):
        line = np.column_stack(project(coast[:, 1], coast[:, 0]))
        jumps = np.abs(np.diff(line[:, 0])) > _PROJECTION.x_limits[1] / 2
        lines += np.split(line, np.flatnonzero(jumps) + 1)
    return joined(lines)
