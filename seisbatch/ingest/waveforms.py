"""What any reader gives for a file: all its traces' headers, and samples on demand."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

import h5py
import numpy as np

from seisbatch.core.records import Trace
from seisbatch.errors import Rejected
from seisbatch.ingest.events import CatalogueEntry
from seisbatch.ingest.stations import Epoch
from seisbatch.storage import limits


@dataclass(frozen=True, kw_only=True)
class Waveforms:
    """Unless the file is read whole, `traces` hold zeros, and `load` gives samples by number.

    `companions` are other files that hold its samples, and `digest` is that of its content.
    """

    traces: list[Trace] = field(default_factory=list)
    load: Callable[[Sequence[int]], Iterator[np.ndarray]] | None = None
    catalogues: list[list[CatalogueEntry]] = field(default_factory=list)
    epochs: list[Epoch] = field(default_factory=list)
    companions: list[str] = field(default_factory=list)
    digest: str = ""

    def samples(self, numbers: Sequence[int]) -> Iterator[np.ndarray]:
        return self.load(numbers) if self.load else (self.traces[n].samples for n in numbers)


def placeholder(count: int) -> np.ndarray:
    """Zeros of a trace's length that take no memory."""
    if count > limits.TRACE_SAMPLES:
        detail = f"a trace has {count:,} samples, and the limit is {limits.TRACE_SAMPLES:,}"
        raise Rejected("too large", f"{detail}; cut it into shorter ones")
    return np.broadcast_to(np.zeros(1), count)


def require_numbers(dataset: h5py.Dataset) -> None:
    if dataset.dtype.kind not in "iuf":
        raise Rejected("unreadable", f"{dataset.name} does not hold numbers")
