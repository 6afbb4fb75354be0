"""The descriptions of the files and columns that jobs write, which lie beside the code."""

from pathlib import Path
from typing import Any

import yaml

import seisbatch

_PACKAGE = Path(seisbatch.__file__).parent


def described(method: str | None = None) -> dict[str, dict[str, Any]]:
    """Return what a method adds to the outputs or, without one, the outputs of every job.

    Each key holds one or more names of files, joined by commas. Its value may have a sentence
    `about` them, and their `columns`, whose keys are lists of names in the same way.
    """
    folder = _PACKAGE / "methods" / method if method else _PACKAGE / "engine"
    return yaml.safe_load((folder / "outputs.yaml").read_text(encoding="utf-8"))


def names_in(key: str) -> list[str]:
    """Return the names of the files or columns that a key lists."""
    return key.split(", ")
