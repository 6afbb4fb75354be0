"""Write a summary's files, and remove those of an earlier one that no longer apply."""

import json
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

import pandas as pd

from seisbatch.methods.protocol import Summary
from seisbatch.report.page import render
from seisbatch.storage.files import remove, write_bytes, write_json
from seisbatch.storage.retries import retry_io
from seisbatch.text.tables import csv_bytes

FORMAT_VERSION = 1
#: So many rows of a table are formatted at a time.
_CSV_ROWS = 20_000


def publish(
    out: Path,
    summary: Summary,
    *,
    page: str,
    values: str,
    figures: Mapping[str, bytes] | None = None,
) -> Path:
    """Write a summary's page, figures, tables and values, and return the path of the page.

    The JSON is written last, and lists the other files.

    Args:
        out: The folder.
        summary: What to write.
        page: The name of the HTML file.
        values: The name of the JSON file.
        figures: The figures that are already drawn, by file name.
    """
    html, images = render(summary.title, summary.sections, figures, summary.details)
    files = {
        **{f"figures/{name}.png": image for name, image in images.items()},
        **{f"figures/{name}": content for name, content in (figures or {}).items()},
        **{f"{name}.csv": _csv(table) for name, table in summary.tables.items()},
        **summary.files,
        page: html,
    }
    for name, content in files.items():
        write_bytes(out / name, content)
    with suppress(FileNotFoundError, ValueError, KeyError, TypeError):
        earlier = json.loads(retry_io((out / values).read_bytes)())
        for name in set(earlier["files"]) - files.keys():
            if (out / name).resolve().is_relative_to(out.resolve()):
                remove(out / name)
    write_json(
        out / values, {"format_version": FORMAT_VERSION, **summary.values, "files": sorted(files)}
    )
    return out / page


def _csv(table: pd.DataFrame) -> bytes:
    """Return a table as CSV. Its cells take ten times as much memory while they are formatted."""
    return b"".join(
        csv_bytes(table.iloc[first : first + _CSV_ROWS], header=not first)
        for first in range(0, max(len(table), 1), _CSV_ROWS)
    )
