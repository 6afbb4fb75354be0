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
    """Calls a function on windows in batches of up to `size`.

    It halves the batch when the device runs out of memory, and keeps the smaller size.
    """

    def __init__(self, function: Callable[[Windows], T], size: int) -> None:
        self.function = function
        self.size = size

    def __call__(self, windows: Windows) -> Iterator[tuple[int, T]]:
        """Yield for each batch the index of its first window, and the function's result."""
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
    """Run a detector on all windows, and join its batches so that `row` counts through them all."""
    batches = list(batcher(windows))
    return Detections(
        join_columns([shift_rows(batch.picks, first) for first, batch in batches]),
        join_columns([batch.records for _, batch in batches]),
        join_columns([shift_rows(batch.decoys, first) for first, batch in batches]),
    )


def on_cpu(job: Job) -> Callable[[Windows], Detections]:
    """Return the job's detector on the CPU. It is built when it is first called."""

    @cache
    def batcher() -> Batcher[Detections]:
        detector = job.method.detector(job.model, torch.device("cpu"))
        return Batcher(detector, job.settings.compute.batch_size)

    return lambda windows: detect(batcher(), windows)
