"""Time a scan of real records, and again with all work of a device replaced by nothing.

What is left stays with the host whatever the card, and so bounds what a card could gain.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any
from unittest import mock

from benchmarks import reporting
from benchmarks.copies import copies
from seisbatch.dsp import transforms
from seisbatch.engine.parallel.ranks import World
from seisbatch.engine.scanning.scan import scan
from seisbatch.methods.onset.picker import Picker
from seisbatch.methods.ss.picking.dense.picker import DensePicker
from tests import harness

#: These run on the device.
_ON_DEVICE = [(transforms, "filtered"), (DensePicker, "predict"), (Picker, "predict")]


@contextmanager
def _replaced(wrap: Callable[[Any], Any]) -> Iterator[None]:
    with ExitStack() as stack:
        for owner, name in _ON_DEVICE:
            stack.enter_context(mock.patch.object(owner, name, wrap(getattr(owner, name))))
        yield


def main(job: str, name: str, count: int) -> None:
    """Print the share of a scan that is left for the host."""
    outputs: list[Any] = []

    def recording(function: Any) -> Any:
        def recorded(*arguments: Any, **options: Any) -> Any:
            outputs.append(function(*arguments, **options))
            return outputs[-1]

        return recorded

    with harness.scratch() as folder:
        harness.seisbatch("ingest", copies(name, count), "--out", folder / "archive")

        def scan_s(out: str) -> float:
            started = time.perf_counter()
            scan(harness.job(job, archive=folder / "archive", out=folder / out), World())
            return time.perf_counter() - started

        with _replaced(recording):
            scan_s("first")  # this also builds the tables, and warms the caches
        whole_s = scan_s("whole")
        replay = iter(outputs)
        with _replaced(lambda _: lambda *_, **__: next(replay)):
            host_s = scan_s("host")
    print(
        f"{job} on {count} copies of {name}: {whole_s:.1f} s, of which the host keeps "
        f"{host_s:.1f} s ({host_s / whole_s:.0%}), so a card gains at most {whole_s / host_s:.1f}×"
    )


if __name__ == "__main__":
    reporting.require_real_data()
    harness.one_core()
    main("ss", "loyalty-2017", 4)
    main("pcp", "chile-2010", 2)
