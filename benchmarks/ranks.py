"""Two MPI ranks on one archive, against two independent processes on a half each."""

import os
import shutil
from pathlib import Path

from benchmarks import harness
from seisbatch.archive.read import list_files

_RECORDS = 4096


def main(folder: Path) -> None:
    harness.seisbatch(
        "simulate", "ss", "--records", _RECORDS, "--out", folder / "all", "--ranks", 2
    )
    for number, path in enumerate(list_files(folder / "all")):
        (half := folder / f"half-{number % 2}").mkdir(exist_ok=True)
        os.link(path, half / path.name)

    def scan(*runs: tuple[object, ...]) -> None:
        shutil.rmtree(folder / "out", ignore_errors=True)
        started = [
            harness.start("scan", "ss", "--out", folder / "out" / str(number), "--archive", *run)
            for number, run in enumerate(runs)
        ]
        for process in started:
            harness.finish(process)

    seconds = harness.race(
        {
            "two independent processes": lambda: scan((folder / "half-0",), (folder / "half-1",)),
            "two ranks": lambda: scan((folder / "all", "--ranks", 2)),
        },
        rounds=2,
    )
    harness.show("`scan ss`, per record, with start-up", seconds, next(iter(seconds)), _RECORDS)


if __name__ == "__main__":
    with harness.scratch() as scratch:
        main(scratch)
