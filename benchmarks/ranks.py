"""Time two MPI ranks on one archive, against two independent processes on a half each.

The two ranks are then timed again with one of them slowed.
"""

import os
import shutil
import time
from contextlib import suppress
from pathlib import Path

import psutil

from benchmarks import timing
from seisbatch.archive.read import list_files
from tests import harness

_RECORDS = 4096


def main(folder: Path) -> None:
    """Simulate an archive in `folder`, and print the times of its scan."""
    harness.seisbatch(
        "simulate", "ss", "--records", _RECORDS, "--out", folder / "all", "--ranks", 2
    )
    for number, path in enumerate(list_files(folder / "all")):
        half = folder / f"half-{number % 2}"
        half.mkdir(exist_ok=True)
        os.link(path, half / path.name)

    def scan(*runs: tuple[object, ...]) -> None:
        shutil.rmtree(folder / "out", ignore_errors=True)
        started = [
            harness.start("scan", "ss", "--out", folder / "out" / str(number), "--archive", *run)
            for number, run in enumerate(runs)
        ]
        for process in started:
            harness.finish(process)

    seconds = timing.best_times(
        {
            "two independent processes": lambda: scan((folder / "half-0",), (folder / "half-1",)),
            "two ranks": lambda: scan((folder / "all", "--ranks", 2)),
        },
        rounds=2,
    )
    timing.show("`scan ss`, per record, with start-up", seconds, next(iter(seconds)), _RECORDS)

    even_s, start_s = _slowed(folder, 1)
    slowed_s, _ = _slowed(folder, 1 / 3)
    # Ranks of speeds 1 and 1/3 need 1.5 times as long as two of speed 1, and twice that again
    # if each must do half.
    ideal_s = start_s + 1.5 * (even_s - start_s)
    print(f"  One rank slowed threefold: {slowed_s:.1f} s, {slowed_s / ideal_s:.2f}× the ideal")


def _slowed(folder: Path, share: float) -> tuple[float, float]:
    """Return a scan's seconds in all, and those of its start-up.

    After the start-up, the second rank runs only for a `share` of the time.
    """
    shutil.rmtree(folder / "out", ignore_errors=True)
    started = time.perf_counter()
    options = "--archive", folder / "all", "--out", folder / "out", "--ranks", 2
    process = harness.start("scan", "ss", *options)
    assert process.stderr and b"units to compute" in process.stderr.readline()
    start_s = time.perf_counter() - started
    children = psutil.Process(process.pid).children(recursive=True)
    rank = next(child for child in children if child.environ().get("PMI_RANK") == "1")
    with suppress(psutil.NoSuchProcess):
        while share < 1 and process.poll() is None:
            rank.suspend()
            time.sleep(0.03 * (1 - share))
            rank.resume()
            time.sleep(0.03 * share)
    harness.finish(process)
    return time.perf_counter() - started, start_s


if __name__ == "__main__":
    with harness.scratch() as scratch:
        main(scratch)
