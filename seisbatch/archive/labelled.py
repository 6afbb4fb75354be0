"""A second copy of each archive file's labels, which unlike samples may exist nowhere else."""

import json
from pathlib import Path

from seisbatch.archive.contents import Contents
from seisbatch.storage.files import read_bytes, write_json

_FIELDS = ("labels", "grades", "picked")


def copy_path(path: Path) -> Path:
    return path.parent / ".labels" / f"{path.stem}.json"


def keep(path: Path, contents: Contents) -> None:
    if contents.labels or contents.grades:
        write_json(
            copy_path(path), {"format_version": 1, **{n: getattr(contents, n) for n in _FIELDS}}
        )


def restored(path: Path) -> Contents:
    """What a file that has to be built anew starts with."""
    if not copy_path(path).exists():
        return Contents()
    kept = json.loads(read_bytes(copy_path(path)))
    return Contents(**{name: kept[name] for name in _FIELDS})
