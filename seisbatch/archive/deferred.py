"""Samples that are read only if they are used: most jobs need one channel of some records."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from seisbatch.archive.columns import checksum
from seisbatch.errors import DamagedFileError


@dataclass(frozen=True, kw_only=True)
class Deferred:
    """Stands in for a trace's array, as far as its length and its slices go."""

    path: Path
    byte: int
    count: int
    dtype: np.dtype
    crc32: int

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, part: slice) -> np.ndarray:
        return self.array[part]

    @cached_property
    def array(self) -> np.ndarray:
        try:
            samples = np.fromfile(self.path, self.dtype, self.count, offset=self.byte)
        except (OSError, ValueError, MemoryError):  # the checksum then fails
            samples = np.empty(0)
        if len(samples) != self.count or checksum(samples) != self.crc32:
            raise DamagedFileError(
                f"{self.path} holds samples that fail their checksum",
                "Delete it and ingest its source files again, which rebuilds it.",
            )
        return samples
