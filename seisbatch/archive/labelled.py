"""Back up each archive file's labels, which unlike its samples may exist nowhere else."""

import json
from pathlib import Path

from seisbatch.archive.contents import Contents
from seisbatch.storage.files import read_bytes, write_json

_FIELDS = ("labels", "grades", "picked")

#: The backups lie in this folder of the archive.
FOLDER = ".labels"


def copy_path(path: Path) -> Path:
    """Return the path of the backup of this archive file's labels."""
    return path.parent / FOLDER / f"{path.stem}.json"


def save_copy(path: Path, contents: Contents) -> None:
    """Back up the labels and grades of the archive file at `path`, if it has any."""
    if contents.labels or contents.grades:
        values = {name: getattr(contents, name) for name in _FIELDS}
        write_json(copy_path(path), {"format_version": 1, **values})


def load_copy(path: Path) -> Contents:
    """Return what a new or rebuilt archive file starts with: its backed-up labels, if any."""
    if not copy_path(path).exists():
        return Contents()
    backup = json.loads(read_bytes(copy_path(path)))
    return Contents(**{name: backup[name] for name in _FIELDS})
