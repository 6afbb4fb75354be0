"""The report: one self-contained HTML page."""

import base64
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jinja2
import numpy as np
import pandas as pd

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Plot:
    """`draw` runs when the page is written, so that one figure is in memory at a time."""

    name: str
    caption: str
    draw: Callable[[], "Figure"]
    #: About how many it has, by which the drawing is shared out.
    panels: int = 1


@dataclass(frozen=True, kw_only=True)
class Card:
    """A small waveform in a gallery. `tags` are what the reader can filter by.

    `trace` and the fainter `overlay` lie within ±1. `mark` spans the pick, as shares of the width.
    """

    title: str
    caption: str
    tags: Mapping[str, str]
    trace: np.ndarray
    overlay: np.ndarray | tuple[()] = ()
    mark: tuple[float, float] = (0.5, 0.5)


@dataclass(frozen=True, kw_only=True)
class Section:
    title: str
    paragraphs: Sequence[str] = ()
    items: Sequence[str] = ()
    table: pd.DataFrame | None = None
    plots: Sequence[Plot] = ()
    cards: Sequence[Card] = ()

    @property
    def filters(self) -> dict[str, list[str]]:
        """Each tag of the cards, with its values."""
        names = self.cards[0].tags if self.cards else ()
        return {name: sorted({card.tags[name] for card in self.cards}) for name in names}


def drawn(plot: Plot, formats: Sequence[str] = ()) -> dict[str, bytes]:
    """By file name: as a PNG, and in the further formats."""
    from seisbatch.report import style  # imports matplotlib, which a scan never needs

    with style.styled():
        figure = plot.draw()
        return {f"{plot.name}.{own}": style.saved(figure, own) for own in ("png", *formats)}


def render(
    title: str, sections: Sequence[Section], files: Mapping[str, bytes] | None = None
) -> tuple[bytes, dict[str, bytes]]:
    """The page, and each figure as a PNG by its name. `files` are those that are `drawn`
    already."""
    plots = [plot for section in sections for plot in section.plots]
    images = {own.name: (files or drawn(own))[f"{own.name}.png"] for own in plots}
    return fill(__package__, "page.html", title=title, sections=sections, images=images), images


def fill(package: str, template: str, **values: Any) -> bytes:
    """A template of that package, with all values escaped."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(package, "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["cell"] = _cell
    environment.filters["points"] = _points
    # A PNG states its width in these bytes. At this scale its text is the size of the captions.
    environment.filters["width"] = lambda png: round(0.75 * int.from_bytes(png[16:20]))
    environment.filters["base64"] = lambda content: base64.b64encode(content).decode()
    return environment.get_template(template).render(**values).encode("utf-8", "backslashreplace")


def _points(trace: Sequence[float]) -> str:
    """An SVG polyline in a box of 240 by 100, without the samples that are NaN."""
    step = 240 / max(len(trace) - 1, 1)
    return " ".join(f"{i * step:.1f},{50 - 46 * y:.0f}" for i, y in enumerate(trace) if pd.notna(y))


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return "" if pd.isna(value) else f"{value:.4g}" if abs(value) < 1e4 else f"{value:,.0f}"
    return f"{value:,}" if isinstance(value, int) else "" if value is None else str(value)
