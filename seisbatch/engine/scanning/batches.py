"""Run a method's function over windows in batches that fit the device."""

from collections.abc import Callable, Iterator
from functools import cache
from typing import Generic, TypeVar

import torch

from seisbatch.core.columns import join_columns, shift_rows
from seisbatch.engine.job import Job
from seisbatch.errors import SeisbatchError
from seisbatch.methods.protocol import Detections, Windows

T = TypeVar("T")


class Batcher(Generic[T]):
    """Halves the batch when the device runs out of memory, and keeps the smaller size."""

    def __init__(self, function: Callable[[Windows], T], size: int) -> None:
        self.function, self.size = function, size

    def __call__(self, windows: Windows) -> Iterator[tuple[int, T]]:
        """Each batch's first row, and its result."""
        first = 0
        while first < len(windows):
            batch = windows[first : first + self.size]
            try:
                result = self.function(batch)
            except (torch.OutOfMemoryError, MemoryError) as error:
                if len(batch) == 1:
                    raise SeisbatchError(
                        f"Record {batch.table['record_id'][0]} alone does not fit in memory",
                        "Put fewer ranks on each GPU or node, or set compute.device=cpu.",
                    ) from error
                self.size = len(batch) // 2
            else:
                yield first, result
                first += len(batch)
                continue
            torch.cuda.empty_cache()  # only now has the traceback let go of the tensors


def detect(batcher: Batcher[Detections], windows: Windows) -> Detections:
    found = list(batcher(windows))
    return Detections(
        join_columns([shift_rows(own.picks, first) for first, own in found]),
        join_columns([own.records for _, own in found]),
        join_columns([shift_rows(own.decoys, first) for first, own in found]),
    )


def on_cpu(job: Job) -> Callable[[Windows], Detections]:
    """The job's detector, which is built when it is first used."""

    @cache
    def batcher() -> Batcher[Detections]:
        detector = job.method.detector(job.model, torch.device("cpu"))
        return Batcher(detector, job.settings.compute.batch_size)

    return lambda windows: detect(batcher(), windows)
