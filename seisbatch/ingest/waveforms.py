"""What every reader returns for a file: the headers of all its traces, and samples on demand."""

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
    """The content of one input file.

    Attributes:
        traces: Its traces. Unless the file is read whole, their samples are placeholder zeros.
        load: Yields the samples of the traces with the given indices. None if it is read whole.
        catalogues: The event catalogues that it holds.
        epochs: The station and channel epochs that it holds.
        companions: The paths of other files that hold its samples.
        digest: A hash of its content.
    """

    traces: list[Trace] = field(default_factory=list)
    load: Callable[[Sequence[int]], Iterator[np.ndarray]] | None = None
    catalogues: list[list[CatalogueEntry]] = field(default_factory=list)
    epochs: list[Epoch] = field(default_factory=list)
    companions: list[str] = field(default_factory=list)
    digest: str = ""

    def samples(self, numbers: Sequence[int]) -> Iterator[np.ndarray]:
        """Yield the samples of the traces with these indices."""
        if self.load:
            return self.load(numbers)
        return (self.traces[number].samples for number in numbers)


def placeholder(count: int) -> np.ndarray:
    """Return `count` zeros that take no memory. Raise `Rejected` if a trace may not be so long."""
    check_length(count)
    return np.broadcast_to(np.zeros(1), count)


def check_length(count: int) -> None:
    """Raise `Rejected` if a trace may not have this many samples."""
    if count > limits.TRACE_SAMPLES:
        detail = f"a trace has {count:,} samples, and the limit is {limits.TRACE_SAMPLES:,}"
        raise Rejected("too large", f"{detail}; cut it into shorter ones")


def require_numbers(dataset: h5py.Dataset) -> None:
    """Raise `Rejected` unless the dataset holds integers or floats."""
    if dataset.dtype.kind not in "iuf":
        raise Rejected("unreadable", f"{dataset.name} does not hold numbers")
