"""Know an ingest that has nothing to do from the sizes and times of files, without opening any."""

import hashlib
import json
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import seisbatch
from seisbatch.archive import nearby
from seisbatch.engine.workspace.staleness import stamps
from seisbatch.ingest.metadata_cache import FOLDER
from seisbatch.storage.files import digest, sweep_partials, write_json
from seisbatch.storage.retries import retry_io


def key_of(request: str, stamped: Iterable[tuple[str, Any]]) -> str:
    found = hashlib.sha256(ascii((seisbatch.__version__, request)).encode())
    for own in stamped:
        found.update(ascii(own).encode())
    return found.hexdigest()


@retry_io
def _key(archive: Path, inputs: str) -> str:
    return digest(
        inputs,
        nearby.FORMAT_VERSION,
        stamps([*sorted(archive.glob("*.h5*")), archive / nearby.FILE]),
    )


def remember(archive: Path, inputs: str, lines: list[str]) -> None:
    state = {"format_version": 1, "key": _key(archive, inputs), "lines": lines}
    write_json(archive / FOLDER / "settled.json", state)


@retry_io
def recall(archive: Path, inputs: str) -> list[str]:
    """What to say if neither the inputs nor the archive have changed, and otherwise nothing."""
    with suppress(FileNotFoundError, ValueError, KeyError):
        state = json.loads((archive / FOLDER / "settled.json").read_bytes())
        if state["key"] == _key(archive, inputs):
            sweep_partials(archive)
            return list(state["lines"])
    return []
