"""The review page: one HTML file on which picks are judged by key, and saved as a table."""

from collections.abc import Mapping, Sequence
from typing import Any

from seisbatch.report.page import fill


def review_page(
    items: Sequence[Mapping[str, Any]],
    *,
    title: str,
    note: str,
    storage_key: str,
    archive: str = "",
    audit: bool = False,
) -> bytes:
    """Return the page.

    Args:
        items: What is to be judged, in order. Each has a `title`, a `caption`, a packed `view`, the
            `position` of its pick, and the cells that `name` it in the saved table. A pick that
            can be moved also has its `reference_ms`.
        title: The page's heading.
        note: A sentence that says how the items were chosen.
        storage_key: The browser keeps the verdicts under this name. Pages of one job share it.
        archive: The archive's path, which goes into the saved table.
        audit: Whether the page is a blind audit, in which picks are only accepted or rejected.
    """
    data = {"items": items, "storage_key": storage_key, "archive": archive, "audit": audit}
    return fill(__package__, "review.html", title=title, note=note, audit=audit, data=data)
