"""OUT/work: where the units' windows and results lie, and the state of the last scan."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from seisbatch.storage.files import sweep_partials, write_json
from seisbatch.storage.retries import retry_io

STATE_VERSION = 1
#: This ends the key of a unit that could not be read. A gather lists it, and a scan tries again.
RETRY = "-retry"
#: This ends the key of the windows of a unit's decoys, which only a scan reads.
DECOYS = "-decoys"


@dataclass(frozen=True)
class Workspace:
    """The paths under `out/work`. If a shared `cache` is given, the windows lie there."""

    out: Path
    cache: Path | None = None

    @property
    def folder(self) -> Path:
        """Return the folder `out/work`."""
        return self.out / "work"

    @property
    def checkpoint(self) -> Path:
        """Return the file from which a training resumes."""
        return self.folder / "checkpoint.safetensors"

    @property
    def windows(self) -> Path:
        """Return the folder of the prepared windows."""
        return self.cache or self.folder / "windows"

    @property
    def parts(self) -> Path:
        """Return the folder of the scan's results, which has one for each unit."""
        return self.folder / "parts"

    @property
    def verdicts(self) -> Path:
        """Return the file of the verdicts. It lies outside `work`, which may be deleted."""
        return self.out / "review" / "verdicts.json"

    @retry_io
    def sweep(self) -> None:
        """Remove the partial files that killed writers left."""
        outputs = (self.out / name for name in ("figures", "grids", "volumes", "review"))
        for folder in (self.out, *outputs, self.folder, *self.folder.glob("*/")):
            sweep_partials(folder)

    def write_state(self, name: str, state: Mapping[str, Any]) -> None:
        """Write a small state as the file `name.json`."""
        write_json(self.folder / f"{name}.json", {**state, "format_version": STATE_VERSION})

    @retry_io
    def read_state(self, name: str) -> dict[str, Any]:
        """Return what `write_state` wrote, or an empty dict if it is missing or is not JSON."""
        try:
            return json.loads((self.folder / f"{name}.json").read_text())
        except (FileNotFoundError, NotADirectoryError, ValueError):
            return {}
