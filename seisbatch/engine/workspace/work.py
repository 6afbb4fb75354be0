"""OUT/work: where the units' windows and results lie, and the state of the last scan."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from seisbatch.storage.files import sweep_partials, write_json
from seisbatch.storage.retries import retry_io

STATE_VERSION = 1
#: Marks the result of a unit that could not be read. Gather lists it; a scan tries again.
RETRY = "-retry"
#: Marks the windows of a unit's decoys, which only a scan reads.
DECOYS = "-decoys"


@dataclass(frozen=True)
class Workspace:
    out: Path
    cache: Path | None = None

    @property
    def folder(self) -> Path:
        return self.out / "work"

    @property
    def checkpoint(self) -> Path:
        return self.folder / "checkpoint.safetensors"

    @property
    def windows(self) -> Path:
        return self.cache or self.folder / "windows"

    @property
    def parts(self) -> Path:
        return self.folder / "parts"

    @retry_io
    def sweep(self) -> None:
        """Remove what killed writers left."""
        outputs = (self.out / name for name in ("figures", "grids", "volumes"))
        for folder in (self.out, *outputs, self.folder, *self.folder.glob("*/")):
            sweep_partials(folder)

    def write_state(self, name: str, state: Mapping[str, Any]) -> None:
        write_json(self.folder / f"{name}.json", {**state, "format_version": STATE_VERSION})

    @retry_io
    def read_state(self, name: str) -> dict[str, Any]:
        try:
            return json.loads((self.folder / f"{name}.json").read_text())
        except (FileNotFoundError, NotADirectoryError, ValueError):
            return {}
