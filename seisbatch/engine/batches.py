"""Run a method's function over windows in batches that fit the device."""

from collections.abc import Callable, Iterator, Sequence
from typing import Generic, TypeVar

import numpy as np
import torch

from seisbatch.errors import SeisbatchError
from seisbatch.methods.protocol import Columns, Windows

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


def join_columns(parts: Sequence[Columns]) -> Columns:
    """Tables end to end. Columns that some lack, such as a marker's, are filled with NaN."""
    parts = [part for part in parts if part]
    sizes = [len(next(iter(part.values()))) for part in parts]
    return {
        name: np.concatenate(
            [
                p[name] if name in p else np.full(n, np.nan)
                for p, n in zip(parts, sizes, strict=True)
            ]
        )
        for name in dict.fromkeys(name for part in parts for name in part)
    }


def shift_rows(columns: Columns, first: int) -> Columns:
    """`row` counted from the start of the whole instead of from that of a batch."""
    return {**columns, "row": columns["row"] + first} if columns else {}
