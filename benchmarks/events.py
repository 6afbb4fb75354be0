"""Time a real event from its folder to the report, on one core.

The baseline is an ObsPy loop that only prepares the windows.
"""

import os
import shutil
import subprocess
import sys
from functools import partial
from pathlib import Path

from benchmarks import timing
from tests import harness

#: No program that uses these libraries can be quicker than this one.
_FLOOR = """
import pathlib, sys
import h5py, matplotlib.figure, obspy.taup, pandas, scipy.fft, torch
for path in pathlib.Path(sys.argv[1], "waveforms").iterdir():
    obspy.read(path, "MSEED")
"""


def _python(*arguments: object) -> None:
    subprocess.run([sys.executable, *map(str, arguments)], capture_output=True, check=True)


def _ingest_and_run(job: str, source: Path, folder: Path) -> None:
    shutil.rmtree(folder, ignore_errors=True)
    _python("-m", "seisbatch", "ingest", source, "--out", folder / "archive")
    _python("-m", "seisbatch", "run", job, "--archive", folder / "archive", "--out", folder / "out")


def main(folder: Path) -> None:
    """Print the times of two jobs, whose results go into `folder`."""
    for job, name in (("pcp", "chile-2010"), ("ss", "loyalty-2017")):
        source = harness.DATA / name
        variants = {
            "ObsPy loop, which only prepares": partial(
                _python, "-m", "benchmarks.loop", job, source
            ),
            "seisbatch ingest and run": partial(_ingest_and_run, job, source, folder / name),
            "the floor: importing and decoding": partial(_python, "-c", _FLOOR, source),
        }
        seconds = timing.best_times(variants, rounds=2)
        timing.show(f"{name} to the {job} report", seconds, next(iter(variants)))


if __name__ == "__main__":
    os.environ["OMP_NUM_THREADS"] = "1"
    if sys.platform == "linux":
        os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])
    with harness.scratch() as scratch:
        main(scratch)
