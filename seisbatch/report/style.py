"""One look for all figures, without touching pyplot's global state."""

import io
from contextlib import AbstractContextManager
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler
from matplotlib.ticker import LogLocator
from PIL import Image
from PIL.PngImagePlugin import PngInfo

from seisbatch.report import places

# These are Okabe and Ito's colours, which stay distinct to colour-blind readers.
BLUE = "#0072b2"
ORANGE = "#e69f00"
GREEN = "#009e73"
RED = "#d55e00"
PURPLE = "#cc79a7"
GREY = "#8a929b"


def _register_colour_maps() -> None:
    """Register three of Crameri's perceptually uniform colour maps. Importing them all is slow."""
    spec = find_spec("cmcrameri")
    assert spec and spec.origin
    for name in {"vik", "broc", "oslo"} - set(mpl.colormaps):
        colours = np.loadtxt(Path(spec.origin).parent / "cmaps" / f"{name}.txt")
        # The two ends of a diverging map are both nearly black, and would hide the sign.
        colour_map = ListedColormap(colours if name == "oslo" else colours[32:-32], name)
        mpl.colormaps.register(colour_map)
        mpl.colormaps.register(colour_map.reversed())


_register_colour_maps()


def styled() -> AbstractContextManager[None]:
    """Return a context within which figures get the report's style."""
    return mpl.rc_context(
        {
            "axes.prop_cycle": cycler(color=[BLUE, RED, GREEN, ORANGE, PURPLE, GREY]),
            "axes.spines.right": False,
            "axes.spines.top": False,
            "axes.titlesize": 10,
            "axes.titley": 1.0,  # placing it would measure all ticks at every drawing
            "font.size": 9,
            "legend.frameon": False,
            "figure.dpi": 150,
            "pdf.fonttype": 42,  # which journals ask for
            "svg.hashsalt": "seisbatch",
            "text.parse_math": False,  # users' names may hold $
        }
    )


def figure_bytes(figure: Figure, kind: str) -> bytes:
    """Return a figure as a `png`, `pdf` or `svg` file, with no date in it."""
    buffer = io.BytesIO()
    if kind == "png":  # `savefig` would walk through the figure twice
        canvas = FigureCanvasAgg(figure)
        canvas.draw()
        image = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
        notes = PngInfo()
        if named_places := places.of_figure(figure):
            notes.add_text(places.CHUNK, named_places, zip=True)
        image.save(buffer, "png", compress_level=1, pnginfo=notes)
    else:
        metadata = {"CreationDate" if kind == "pdf" else "Date": None}
        figure.savefig(buffer, format=kind, dpi=300, metadata=metadata)
    return buffer.getvalue()


def subplots(
    rows: int = 1, columns: int = 1, *, size: tuple[float, float], **options: Any
) -> tuple[Figure, Any]:
    """Return a new figure of `size` inches and its axes, as `pyplot.subplots` would."""
    figure = Figure(figsize=size, layout="constrained")
    return figure, figure.subplots(rows, columns, **options)


def log_axis(axis: Any) -> None:
    """Make an x or y axis logarithmic, with plain numbers: mathematical text is turned off."""
    axis.axes.set(**{f"{axis.axis_name}scale": "log"})
    axis.set_major_formatter("{x:,g}")
    axis.set_minor_formatter("")
    axis.set_minor_locator(LogLocator(subs=(2, 5)))  # each tick is slow to draw
