"""The named places of a map, which travel in its PNG so that the report can make them clickable."""

import io
import json
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary

import numpy as np

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from matplotlib.transforms import Transform

#: The name of the PNG's text chunk.
CHUNK = "seisbatch places"
#: A map with more places than this is not clickable.
MAX_PLACES = 4000

_marked: "WeakKeyDictionary[Figure, list[Any]]" = WeakKeyDictionary()


def mark(
    figure: "Figure", transform: "Transform", points: Any, names: Sequence[str], reach: float = 0
) -> None:
    """Note where the named places of one panel lie. All panels of a figure have the same names.

    Args:
        figure: The figure.
        transform: It takes the panel's coordinates to the figure's pixels.
        points: The places in the panel's coordinates, as (2, place).
        names: The name of each place's `Group`. If there are none, nothing is noted.
        reach: A click counts up to this far from a place, in the panel's units of x.
    """
    if 0 < len(names) <= MAX_PLACES:
        _marked.setdefault(figure, []).append((transform, np.transpose(points), names, reach))


def of_figure(figure: "Figure") -> str:
    """Return the places of a figure that has been drawn, as JSON, or empty text if it has none."""
    marked = _marked.pop(figure, [])
    panels = []
    for transform, points, _, reach in marked:
        x, y = (transform.transform(points) / figure.bbox.size).T
        near, far = transform.transform([(0, 0), (reach, 0)])[:, 0] / figure.bbox.width
        shares = {"x": x, "y": 1 - y, "reach": abs(far - near)}
        panels.append({name: np.round(share, 4).tolist() for name, share in shares.items()})
    if not panels:
        return ""
    return json.dumps({"names": list(marked[0][2]), "panels": panels}, separators=(",", ":"))


def of_png(png: bytes) -> str:
    """Return what `of_figure` gave for the figure of this PNG."""
    from PIL import Image

    return Image.open(io.BytesIO(png)).info.get(CHUNK, "")
