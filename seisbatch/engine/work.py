"""OUT/work: each unit's result under its key, and the state of the last scan."""

import json
from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from seisbatch.files import sweep_partials, write_json
from seisbatch.hdf5 import Format, has, read_table, stored, write_table

FORMAT = Format("seisbatch-part", 2, "Run the job again, which computes it anew.")
STATE_VERSION = 1
#: Marks the result of a unit that could not be read. Gather lists it; a scan tries again.
RETRY = "-retry"

Tables = dict[str, dict[str, np.ndarray]]


def write_part(
    path: Path,
    tables: Mapping[str, Any],
    samples: np.ndarray | None = None,
    decoy_samples: np.ndarray | None = None,
) -> None:
    with FORMAT.create(path) as file:
        for name, columns in tables.items():
            if columns:
                write_table(file, name, columns)
        for name, array in (("samples", samples), ("decoy_samples", decoy_samples)):
            if array is not None:
                file[name] = array


def read_part(path: Path, *names: str) -> Tables:
    """The named tables, or else all; one that the part lacks has no columns."""
    with FORMAT.open(path) as file:
        return _tables(file, names or list(file))


def read_windows(path: Path, *, decoys: bool = False) -> tuple[Tables, np.ndarray, np.ndarray]:
    """The tables `windows`, `rejected` and `decoys`, the samples, and those of the decoys."""
    with FORMAT.open(path) as file:
        tables = _tables(file, ["windows", "rejected", *["decoys"] * decoys])
        tables.setdefault("decoys", {})
        others = stored(file, "decoy_samples")[:] if tables["decoys"] else np.empty(0, np.float32)
        return tables, stored(file, "samples")[:], others


def _tables(file: Any, names: Sequence[str]) -> Tables:
    return {name: read_table(file, name) if has(file, name) else {} for name in names}


@dataclass(frozen=True)
class Work:
    out: Path
    cache: Path | None = None

    @property
    def folder(self) -> Path:
        return self.out / "work"

    @property
    def checkpoint(self) -> Path:
        return self.folder / "checkpoint.safetensors"

    def windows(self, key: str) -> Path:
        return (self.cache or self.folder / "windows") / f"{key}.h5"

    def part(self, key: str) -> Path:
        return self.folder / "parts" / f"{key}.h5"

    def finished(self) -> set[str]:
        """Keys of the stored results, from one listing of the folder."""
        return {path.stem for path in (self.folder / "parts").glob("*.h5")}

    def sweep(self) -> None:
        """Remove what killed writers left."""
        for folder in (self.out, self.out / "figures", self.folder, *self.folder.glob("*/")):
            sweep_partials(folder)

    def prune(self, parts: Set[str], windows: Set[str]) -> None:
        """Remove results and windows that no unit owns. A shared cache is left alone."""
        for name, keys in (("parts", parts), ("windows", windows)):
            for path in (self.folder / name).glob("*.h5"):
                if path.stem not in keys:
                    path.unlink(missing_ok=True)

    def write_state(self, name: str, state: Mapping[str, Any]) -> None:
        write_json(self.folder / f"{name}.json", {**state, "format_version": STATE_VERSION})

    def read_state(self, name: str) -> dict[str, Any]:
        try:
            return json.loads((self.folder / f"{name}.json").read_text())
        except (FileNotFoundError, NotADirectoryError, ValueError):
            return {}
