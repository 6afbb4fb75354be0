"""Figures of reflectivity against depth: of one stack, and along a line."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from seisbatch.earth import geometry
from seisbatch.methods.ss.imaging.measure import CLEAR
from seisbatch.methods.ss.report.volume import REACH, Volume
from seisbatch.report.maps import draw_globe, project
from seisbatch.report.style import BLUE, GREY, RED, subplots

#: The latitude and longitude of one end, and of the other.
Line = tuple[float, float, float, float]

#: A cross-section is sampled at this many points along its line.
_POINTS = 400
#: Its colours saturate at this reflectivity, in % of the main phase.
_FULL_SCALE = 5.0
_MOST_PANELS = 4


def profile(volume: Volume, main: str) -> Figure:
    """Draw the reflectivity of a volume's first stack against depth, with its reflectors."""
    figure, axis = subplots(size=(10, 3.6))
    depth = volume.depth_km
    noise = 200 * volume.noise[0]
    reflectivity = 100 * volume.reflectivity[0]
    axis.fill_between(depth, -noise, noise, color="#e3e6ea", linewidth=0, label="twice the noise")
    axis.plot(depth, 100 * volume.trace[0], color=GREY, linewidth=0.8, label="as stacked")
    cleaned = f"without the side lobes of peaks over {CLEAR:g} times the noise"
    axis.plot(depth, reflectivity, "k", linewidth=1.3, label=cleaned)
    for row in volume.reflectors.itertuples():
        place = row.depth_km, 100 * row.amplitude
        colour = RED if row.sign > 0 else BLUE
        axis.errorbar(*place, xerr=2 * row.depth_error_km, fmt="o", color=colour, ms=4)
        axis.annotate(f"  {row.depth_km:.0f} km", place, color=colour, va="center")
    axis.set(xlabel="Depth (km)", ylabel=f"Reflectivity (% of {main})", xlim=depth[[0, -1]])
    figure.legend(loc="outside upper center", ncols=3)
    return figure


def through_fullest(volumes: Sequence[Volume]) -> list[Line]:
    """Return a line through the fullest cap, and the fullest that lies well apart from it.

    The caps are those of the last volume. If it has no such pair, the list is empty.
    """
    if not volumes or len(volumes[-1].stacks) < 4:
        return []
    stacks, points = volumes[-1].stacks, volumes[-1].points
    order = np.argsort(-stacks["count"].fillna(0).to_numpy(), kind="stable")
    apart = geometry.distance_deg(points[order], points[order[0]])
    far = order[(apart > 30) & (apart < 150)]
    if not len(far):
        return []
    azimuth = geometry.azimuth_deg(points[order[0]], points[far[0]])
    latitude, longitude = geometry.coordinates(
        geometry.travel(points[order[0]], azimuth, [-50, 90])
    )
    return [(latitude[0], longitude[0], latitude[1], longitude[1])]


def cross_section(volumes: Sequence[Volume], line: Line, main: str) -> Figure:
    """Draw the reflectivity along a line: a panel for each size of cap, below a map."""
    volumes = volumes[-_MOST_PANELS:]
    start, end = geometry.unit_vectors(line[::2], line[1::2])
    arc = np.linspace(0, max(float(geometry.distance_deg(start, end)), 0.1), _POINTS)
    along = geometry.travel(start, geometry.azimuth_deg(start, end), arc)
    heights = [1.8, *[2.6] * len(volumes)]
    figure, (globe, *axes) = subplots(len(heights), size=(10, sum(heights)), height_ratios=heights)
    draw_globe(globe, "white")
    x, y = project(*geometry.coordinates(along))
    globe.plot(x, y, ".", color=RED, ms=1.5)
    for name, at in (("A", 0), ("B", -1)):
        globe.annotate(name, (x[at], y[at]), color=RED, weight="bold", ha="center", va="bottom")
    globe.set_title("A: {:.1f}°N, {:.1f}°E. B: {:.1f}°N, {:.1f}°E".format(*line))
    for axis, volume in zip(axes, volumes, strict=True):
        nearest = geometry.nearest(volume.points, along, REACH * volume.radius_deg)
        shown, noise = (
            np.pad(values, ((0, 1), (0, 0)), constant_values=np.nan)[nearest].T
            for values in (volume.reflectivity, volume.noise)
        )
        faded = 100 * shown * np.interp(np.abs(shown) / noise, (1, 2), (0.25, 1))
        extent = (0, arc[-1], *volume.depth_km[[-1, 0]])
        style = {"cmap": "vik", "vmin": -_FULL_SCALE, "vmax": _FULL_SCALE, "aspect": "auto"}
        image = axis.imshow(faded, extent=extent, interpolation="nearest", **style)
        for number in np.setdiff1d(nearest, len(volume.stacks)):
            name = volume.stacks["stack"].iloc[number]
            reflectors = volume.reflectors[volume.reflectors["stack"] == name]
            middle = np.full(len(reflectors), np.median(arc[nearest == number]))
            axis.errorbar(
                middle, reflectors["depth_km"], 2 * reflectors["depth_error_km"], fmt="k_", lw=0.8
            )
        axis.set(title=f"Caps of {volume.radius_deg:g}°", ylabel="Depth (km)", facecolor="#c9cdd2")
        figure.colorbar(image, ax=axis, label=f"% of {main}", extend="both", pad=0.01)
    axes[-1].set_xlabel("Distance from A (°)")
    return figure
