"""The report: one self-contained HTML page."""

import base64
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jinja2
import numpy as np
import pandas as pd

from seisbatch.report import places

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: The report shows so many rows of a table at most.
MAX_ROWS = 200


@dataclass(frozen=True)
class Plot:
    """A figure of the report. It is drawn late, so that only one figure is in memory at a time.

    Attributes:
        name: The name of its files, without a suffix. It must be unique within the report.
        caption: The text below it.
        draw: A function that returns the Matplotlib figure. It is called when the page is written.
        panels: Roughly how many panels it has. The ranks share out the drawing by this number.
        key: If given, it stands for all that the figure shows. The figure is then drawn only once
            for a job's folder, until the key changes.

    >>> def draw():
    ...     from seisbatch.report.style import subplots
    ...     figure, axis = subplots(size=(6, 3))
    ...     axis.hist([0.1, -0.2, 0.3])
    ...     return figure
    >>> Plot("residuals", "The residuals of the accepted picks.", draw).name
    'residuals'
    """

    name: str
    caption: str
    draw: Callable[[], "Figure"]
    panels: int = 1
    key: str = ""


@dataclass(frozen=True, kw_only=True)
class Card:
    """A small waveform in a gallery of picks.

    Attributes:
        title: The second line below it, such as the record's name.
        caption: The first line below it, in bold.
        tags: The values by which the reader can filter the gallery. All cards of a section have the
            same keys. The mark is green if `status` is `accepted`.
        trace: The samples, of shape (time,), scaled to lie within ±1. Those that are NaN are
            skipped.
        overlay: A fainter waveform behind it, scaled in the same way.
        mark: Where the pick's mark begins and ends, as shares of the width.

    >>> wave = np.sin(np.linspace(0, 20, 200))
    >>> card = Card(title="IU.ANMO", caption="P", tags={"status": "accepted"}, trace=wave)
    >>> Section(title="Picks", cards=[card]).filters
    {'status': ['accepted']}
    """

    title: str
    caption: str
    tags: Mapping[str, str]
    trace: np.ndarray
    overlay: np.ndarray | tuple[()] = ()
    mark: tuple[float, float] = (0.5, 0.5)


@dataclass(frozen=True, kw_only=True)
class Section:
    """One section of the report. Its parts appear in this order, and all their text is escaped.

    Attributes:
        title: Its heading.
        paragraphs: Plain text, a string for each paragraph.
        items: The entries of a bulleted list.
        table: A table, which is shown without its index. The reader can sort and unfold it.
        plots: Figures.
        cards: The waveforms of a gallery that the reader can filter and page through.

    >>> section = Section(title="Residuals", paragraphs=["The median is 0.2 s."])
    >>> page, images = render("Example", [section])
    >>> b"<p>The median is 0.2 s.</p>" in page
    True
    """

    title: str
    paragraphs: Sequence[str] = ()
    items: Sequence[str] = ()
    table: pd.DataFrame | None = None
    plots: Sequence[Plot] = ()
    cards: Sequence[Card] = ()

    @property
    def filters(self) -> dict[str, list[str]]:
        """Return the sorted values that each tag has among the cards, for the gallery's menus."""
        names = self.cards[0].tags if self.cards else ()
        return {name: sorted({card.tags[name] for card in self.cards}) for name in names}


def draw_files(plot: Plot, formats: Sequence[str] = ()) -> dict[str, bytes]:
    """Draw a plot, and return it by file name as a PNG and in each of the further `formats`."""
    from seisbatch.report import style  # imports matplotlib, which a scan never needs

    with style.styled():
        figure = plot.draw()
        return {
            f"{plot.name}.{kind}": style.figure_bytes(figure, kind) for kind in ("png", *formats)
        }


def render(
    title: str,
    sections: Sequence[Section],
    files: Mapping[str, bytes] | None = None,
    details: Sequence[Mapping[str, Any]] = (),
) -> tuple[bytes, dict[str, bytes]]:
    """Return the HTML page, and the PNG of each plot by the plot's name.

    `files` holds what `draw_files` has returned for all the plots. Without it, they are drawn
    here. `details` is what a click on each cap, cell or beam shows.
    """
    plots = [plot for section in sections for plot in section.plots]
    images = {plot.name: (files or draw_files(plot))[f"{plot.name}.png"] for plot in plots}
    values = {"title": title, "sections": sections, "images": images, "details": list(details)}
    return fill(__package__, "page.html", max_rows=MAX_ROWS, **values), images


def fill(package: str, template: str, **values: Any) -> bytes:
    """Return a Jinja template of that package, filled with the values, which are all escaped."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(package, "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    environment.filters["places"] = places.of_png
    environment.filters["cell"] = _format_cell
    environment.filters["points"] = _polyline_points
    # A PNG states its width in these bytes. At this scale its text is the size of the captions.
    environment.filters["width"] = lambda png: round(0.75 * int.from_bytes(png[16:20]))
    environment.filters["base64"] = lambda content: base64.b64encode(content).decode()
    return environment.get_template(template).render(**values).encode("utf-8", "backslashreplace")


def _polyline_points(trace: Sequence[float]) -> str:
    """Return the points of an SVG polyline in a box of 240 by 100, without NaN samples."""
    step = 240 / max(len(trace) - 1, 1)
    return " ".join(f"{i * step:.1f},{50 - 46 * y:.0f}" for i, y in enumerate(trace) if pd.notna(y))


def _format_cell(value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, float):
        if pd.isna(value):
            return ""
        return f"{value:.4g}" if abs(value) < 1e4 else f"{value:,.0f}"
    return f"{value:,}" if isinstance(value, int) else str(value)
