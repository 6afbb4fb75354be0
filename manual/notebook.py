"""Run the manual's notebook, and turn it into a page."""

import os
import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from unittest import mock

import nbformat
from nbclient import NotebookClient
from traitlets.config import Config

NOTEBOOK = Path(__file__).parents[1] / "docs" / "from-files-to-a-figure.ipynb"
_ERASE_LINE = "\x1b[2K"


def executed() -> Any:
    """Return the notebook with its outputs. It is run in an empty folder, and any error raises."""
    notebook = nbformat.read(NOTEBOOK, as_version=4)
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    with TemporaryDirectory() as folder, mock.patch.dict(os.environ, PATH=path):
        # The kernel is reached through sockets in that folder, and opens no port.
        kernel = Config({"KernelManager": {"transport": "ipc", "ip": f"{folder}/kernel"}})
        NotebookClient(notebook, config=kernel, resources={"metadata": {"path": folder}}).execute()
    return notebook


def _without_progress(text: str) -> str:
    """Return what a terminal would still show once the progress bars are erased."""
    lines = (line.rpartition(_ERASE_LINE)[2] for line in text.splitlines())
    return "\n".join(line for line in lines if line and "\x1b" not in line)


def as_markdown(notebook: Any) -> str:
    """Return a notebook's cells, with their printed text and their figures."""
    parts = []
    for cell in notebook.cells:
        if cell.cell_type == "markdown":
            parts.append(cell.source)
            continue
        parts.append(f"```ipython3\n{cell.source}\n```")
        if printed := _without_progress("".join(output.get("text", "") for output in cell.outputs)):
            parts.append(f"```text\n{printed}\n```")
        for output in cell.outputs:
            if png := output.get("data", {}).get("image/png"):
                parts.append(f"![The cell's figure](data:image/png;base64,{png.strip()})")
    return "\n\n".join(parts)
