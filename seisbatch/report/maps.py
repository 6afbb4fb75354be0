"""Global maps in the Robinson projection."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import cartopy.crs as ccrs
import numpy as np
from matplotlib import rcParams
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Polygon
from matplotlib.transforms import Bbox, BboxTransform, Transform, TransformedBbox
from PIL import Image

from seisbatch.earth import geometry
from seisbatch.report import places, style  # noqa: F401 (style registers the colour maps)
from seisbatch.report.coasts import coasts, joined

_PROJECTION = ccrs.Robinson(central_longitude=180)
_MIN_ISLAND_KM2 = 8000
_PIXELS = (700, 355)
_ROW_INCHES = 2.65
_NOTE_INCHES = 0.3
_HATCH_RGBA = (125, 125, 125, 255)
_NO_COLOUR = (0, 0, 0, 0)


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
    points: np.ndarray,
    reach_deg: float,
    layers: Sequence[Layer],
    note: str = "",
    names: Sequence[str] = (),
) -> Figure:
    """Draw a world map for each layer, two to a row.

    Each point colours the ground that is nearest to it, or hatches it if the point has no value.

    Args:
        points: Unit vectors, of shape (point, 3).
        reach_deg: How far from a point its colour may extend.
        layers: The values at the points.
        note: A text to write below the maps.
        names: The name of each point's `Group`, which a click on it shows in the report.
    """
    rows = -(-len(layers) // 2)
    height = _ROW_INCHES * rows + (_NOTE_INCHES if note else 0)
    row_height = _ROW_INCHES / height  # as a share of the figure's height
    figure = Figure(figsize=(11, height))
    on_globe, pixels = _pixels()
    figure.text(0.5, 0.08 / height, note, ha="center", va="bottom")
    nearest = np.full(on_globe.shape, len(points))
    nearest[on_globe] = geometry.nearest(points, pixels, reach_deg)
    # Each pixel looks up its colour: that of its point, or on a stripe that of the hatching.
    stripes = np.indices(on_globe.shape).sum(axis=0) % 6 < 2
    entries = nearest + stripes * (len(points) + 1)
    projected = project(*geometry.coordinates(points))
    for number, layer in enumerate(layers):
        # All is placed by hand, since Matplotlib's layout would be slower than the drawing.
        left = number % 2 / 2
        bottom = 1 - (number // 2 + 1) * row_height
        scale = ScalarMappable(Normalize(*layer.colour_limits()), layer.colours)
        plain = np.vstack([scale.to_rgba(layer.values, bytes=True), _NO_COLOUR]).astype(np.uint8)
        hatched = plain.copy()
        hatched[:-1][np.isnan(layer.values)] = _HATCH_RGBA
        raster = np.vstack([plain, hatched]).view(np.uint32)[:, 0].take(entries)
        box = (left + 0.005, bottom + 0.03 * row_height, 0.41, 0.87 * row_height)
        rgba = raster.view(np.uint8).reshape(*raster.shape, 4)
        on_map = _draw_map(figure, box, rgba, layer.title)
        places.mark(figure, on_map, projected, names, reach_deg * _PROJECTION.x_limits[1] / 180)
        if np.isnan(layer.values).all():
            continue
        bar = figure.add_axes((left + 0.425, bottom + 0.1 * row_height, 0.011, 0.74 * row_height))
        figure.colorbar(scale, cax=bar, label=layer.label, extend="both")
    return figure


class _Raster(Artist):
    """RGBA pixels that fill a box, from the bottom up. Matplotlib's own images are far slower."""

    def __init__(self, pixels: np.ndarray, place: TransformedBbox) -> None:
        super().__init__()
        self._pixels, self._place = pixels, place

    def draw(self, renderer: Any) -> None:
        left, bottom, *size = self._place.bounds
        width, height = (round(side * renderer.get_image_magnification()) for side in size)
        image = Image.fromarray(self._pixels).resize((width, height), Image.Resampling.NEAREST)
        context = renderer.new_gc()
        renderer.draw_image(context, left, bottom, np.array(image))
        context.restore()


def _draw_map(figure: Figure, box: Sequence[float], raster: np.ndarray, title: str) -> Transform:
    """Draw one map in the middle of a box (left, bottom, width, height) of the figure.

    It needs no ticks, so it does without an `Axes`, which takes longer to make than all the rest.
    The transform from the projection to the figure's pixels is returned.
    """
    left, bottom, width, height = box
    globe = Bbox(np.transpose([_PROJECTION.x_limits, _PROJECTION.y_limits]))
    map_height = width * globe.height / globe.width * figure.get_figwidth() / figure.get_figheight()
    bottom += (height - map_height) / 2
    place = TransformedBbox(Bbox.from_bounds(left, bottom, width, map_height), figure.transFigure)
    on_map: dict[str, Any] = {"transform": BboxTransform(globe, place)}
    outline = np.array(_PROJECTION.boundary.coords)[:, :2]
    figure.add_artist(Polygon(outline, facecolor="#c9cdd2", zorder=-1, **on_map))
    figure.add_artist(_Raster(raster, place))
    figure.add_artist(Line2D(*outline.T, color="black", linewidth=0.6, **on_map))
    figure.add_artist(Line2D(*_coastlines(), color="black", linewidth=0.35, **on_map))
    top = bottom + map_height + 0.083 / figure.get_figheight()
    figure.text(left + width / 2, top, title, ha="center", size=rcParams["axes.titlesize"])
    return on_map["transform"]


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
    degrees = _PROJECTION.as_geodetic().transform_points(_PROJECTION, x[on_globe], y[on_globe])
    degrees = np.nan_to_num(degrees, posinf=0, neginf=0)
    return on_globe, geometry.unit_vectors(degrees[:, 1], degrees[:, 0])


@cache
def _coastlines() -> np.ndarray:
    """Return the projected coastlines as one line, which is broken at the map's edge."""
    lines = []
    for coast in coasts("c", _MIN_ISLAND_KM2):
        line = np.column_stack(project(coast[:, 1], coast[:, 0]))
        jumps = np.abs(np.diff(line[:, 0])) > _PROJECTION.x_limits[1] / 2
        lines += np.split(line, np.flatnonzero(jumps) + 1)
    return joined(lines)
