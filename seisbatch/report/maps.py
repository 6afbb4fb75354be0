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
_ROW_INCHES, _NOTE_INCHES = 2.65, 0.3
_HATCH = (125, 125, 125, 255)


@dataclass(frozen=True, kw_only=True)
class Layer:
    """One panel: a value for each point, NaN where it has none."""

    title: str
    label: str
    values: np.ndarray
    colours: str = "vik_r"
    limits: tuple[float, float] | None = None
    #: Without limits the colours reach at least so far from the median, so that noise stays pale.
    least: float = 0.5
    #: They also reach to twice the median of these errors, so that doubtful differences do.
    errors: np.ndarray | None = None

    def colour_limits(self) -> tuple[float, float]:
        errors = np.empty(0) if self.errors is None else self.errors[np.isfinite(self.errors)]
        least = 2 * float(np.median(errors)) if len(errors) else 0
        if self.limits is None:
            return symmetric_limits(self.values, max(self.least, least))
        wider = max(least - (self.limits[1] - self.limits[0]) / 2, 0)
        return self.limits[0] - wider, self.limits[1] + wider


def world_maps(
    points: np.ndarray, reach_deg: float, layers: Sequence[Layer], note: str = ""
) -> Figure:
    """Two panels to a row. Each point, a unit vector, colours the ground that is nearest to it.

    Where a point has no value, its ground is hatched. The `note` is written below the maps.
    """
    rows = -(-len(layers) // 2)
    height = _ROW_INCHES * rows + (_NOTE_INCHES if note else 0)
    figure, (inside, pixels), row = Figure(figsize=(11, height)), _pixels(), _ROW_INCHES / height
    figure.text(0.5, 0.08 / height, note, ha="center", va="bottom")
    nearest = np.full(inside.shape, len(points))
    nearest[inside] = geometry.nearest(points, pixels, reach_deg)
    stripes = np.indices(inside.shape).sum(axis=0) % 6 < 2
    for number, layer in enumerate(layers):
        # Placed by hand, since Matplotlib's own layout would take longer than the drawing.
        left, bottom = number % 2 / 2, 1 - (number // 2 + 1) * row
        axis = figure.add_axes((left + 0.005, bottom + 0.03 * row, 0.41, 0.87 * row))
        scale = ScalarMappable(Normalize(*layer.colour_limits()), layer.colours)
        colours = np.array([*scale.to_rgba(layer.values, bytes=True), (0, 0, 0, 0)], np.uint8)
        raster = colours[nearest]
        raster[np.isnan(np.append(layer.values, 0))[nearest] & stripes] = _HATCH
        extent = (*_PROJECTION.x_limits, *_PROJECTION.y_limits)
        axis.imshow(raster, extent=extent, origin="lower", interpolation="none")
        draw_globe(axis, "#c9cdd2")
        axis.set_title(layer.title)
        if np.isnan(layer.values).all():
            continue
        bar = figure.add_axes((left + 0.425, bottom + 0.1 * row, 0.011, 0.74 * row))
        figure.colorbar(scale, cax=bar, label=layer.label, extend="both")
    return figure


def draw_globe(axis: Axes, colour: str) -> None:
    outline = np.array(_PROJECTION.boundary.coords)
    axis.fill(*outline.T, facecolor=colour, zorder=-1)
    axis.plot(*outline.T, color="black", linewidth=0.6, clip_on=False)
    axis.plot(*_coastlines(), color="black", linewidth=0.35)
    axis.set(xlim=_PROJECTION.x_limits, ylim=_PROJECTION.y_limits, aspect="equal")
    axis.set_axis_off()


def project(latitude: np.ndarray, longitude: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    x, y, _ = _PROJECTION.transform_points(_PROJECTION.as_geodetic(), longitude, latitude).T
    return x, y


def symmetric_limits(values: np.ndarray, least: float = 0.5) -> tuple[float, float]:
    """Colour limits about the median that hold nearly all values."""
    values = values[np.isfinite(values)]
    if not len(values):
        return -1, 1
    centre = float(np.median(values))
    spread = max(float(np.percentile(np.abs(values - centre), 95)), least)
    return centre - spread, centre + spread


@cache
def _pixels() -> tuple[np.ndarray, np.ndarray]:
    """Which pixels lie on the globe, and their unit vectors."""
    (left, right), (bottom, top) = _PROJECTION.x_limits, _PROJECTION.y_limits
    x, y = np.meshgrid(np.linspace(left, right, _PIXELS[0]), np.linspace(bottom, top, _PIXELS[1]))
    edge = np.array(_PROJECTION.boundary.coords)
    east = edge[edge[:, 0] > 0]
    east = east[np.argsort(east[:, 1])]
    inside = np.abs(x) < 0.999 * np.interp(y, east[:, 1], east[:, 0])
    inside[[0, -1]] = False
    places = _PROJECTION.as_geodetic().transform_points(_PROJECTION, x[inside], y[inside])
    places = np.nan_to_num(places, posinf=0, neginf=0)
    return inside, geometry.unit_vectors(places[:, 1], places[:, 0])


@cache
def _coastlines() -> np.ndarray:
    """Projected lines, broken at the map's edge."""
    lines = []
    for coast in coasts("c", _MIN_ISLAND_KM2):
        line = np.column_stack(project(coast[:, 1], coast[:, 0]))
        jumps = np.abs(np.diff(line[:, 0])) > _PROJECTION.x_limits[1] / 2
        lines += np.split(line, np.flatnonzero(jumps) + 1)
    return joined(lines)
