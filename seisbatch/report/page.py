"""The report: one self-contained HTML page."""

import base64
import io
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import jinja2
import pandas as pd

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Plot:
    """`draw` runs when the page is written, so that one figure is in memory at a time."""

    name: str
    caption: str
    draw: Callable[[], "Figure"]


@dataclass(frozen=True, kw_only=True)
class Section:
    title: str
    paragraphs: Sequence[str] = ()
    table: pd.DataFrame | None = None
    plots: Sequence[Plot] = field(default_factory=list)


def render(title: str, sections: Sequence[Section]) -> tuple[bytes, dict[str, bytes]]:
    """The page, and each figure as a PNG by its name."""
    from seisbatch.report.style import styled  # imports matplotlib, which a scan never needs

    images = {}
    for plot in (plot for section in sections for plot in section.plots):
        with styled():
            buffer = io.BytesIO()
            plot.draw().savefig(buffer, format="png", metadata={"Software": None})
        images[plot.name] = buffer.getvalue()
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("seisbatch.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["cell"] = _cell
    environment.filters["base64"] = lambda content: base64.b64encode(content).decode()
    page = environment.get_template("page.html").render(
        title=title, sections=sections, images=images
    )
    return page.encode("utf-8", "backslashreplace"), images


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return "" if pd.isna(value) else f"{value:.4g}" if abs(value) < 1e4 else f"{value:,.0f}"
    return f"{value:,}" if isinstance(value, int) else "" if value is None else str(value)
