"""Tell from the sizes and times of files, without opening any, that an ingest has nothing to do."""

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
    """Return a hash of the release, the request's repr, and the path and stamp of each input."""
    hasher = hashlib.sha256(ascii((seisbatch.__version__, request)).encode())
    for path_and_stamp in stamped:
        hasher.update(ascii(path_and_stamp).encode())
    return hasher.hexdigest()


@retry_io
def _key(archive: Path, inputs: str) -> str:
    """Return a hash of the inputs' key and of the stamps of the archive's files."""
    return digest(
        inputs,
        nearby.FORMAT_VERSION,
        stamps([*sorted(archive.glob("*.h5*")), archive / nearby.FILE]),
    )


def remember(archive: Path, inputs: str, lines: list[str]) -> None:
    """Store the summary to show for as long as neither the inputs nor the archive change.

    `inputs` is the result of `key_of`.
    """
    state = {"format_version": 1, "key": _key(archive, inputs), "lines": lines}
    write_json(archive / FOLDER / "settled.json", state)


@retry_io
def recall(archive: Path, inputs: str) -> list[str]:
    """Return the stored summary, or an empty list if the inputs or the archive have changed.

    If they have not, partial files that a killed run left in the archive are removed.
    """
    with suppress(FileNotFoundError, ValueError, KeyError, TypeError):
        state = json.loads((archive / FOLDER / "settled.json").read_bytes())
        if state["key"] == _key(archive, inputs):
            sweep_partials(archive)
            return list(state["lines"])
    return []
