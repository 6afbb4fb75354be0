"""Time real events from their folder to the report, as whole commands on one core.

`python -m benchmarks.events [one] [many] [growth]`. The baselines are release 0.2.0, an ObsPy loop
that only prepares the windows, and the floor of importing the libraries and decoding the files.
"""

import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

from benchmarks import reporting
from benchmarks.copies import copies
from tests import harness, releases

#: For each job: its real event, and how many copies of that are many.
_EVENTS = {"ss": ("loyalty-2017", 24), "pcp": ("chile-2010", 12)}
_FLOOR = """
import pathlib, sys
import h5py, matplotlib.figure, obspy.taup, pandas, scipy.fft, torch
for path in pathlib.Path(sys.argv[1]).glob("**/waveforms/*"):
    obspy.read(path, "MSEED")
"""


def _python_s(*arguments: object) -> float:
    started = time.perf_counter()
    subprocess.run([sys.executable, *map(str, arguments)], capture_output=True, check=True)
    return time.perf_counter() - started


def _warm(source: Path) -> None:
    """Read all inputs, so that each variant finds them in the system's cache alike."""
    for path in source.rglob("*"):
        if path.is_file():
            path.read_bytes()


def _whole_job(job: str, source: Path, package: Path | None = None) -> tuple[float, str]:
    """Return the seconds of an ingest and a run, and a text with their parts and their sizes."""
    with harness.scratch() as folder:
        archive = folder / "archive"
        _warm(source)
        ingest = harness.seisbatch("ingest", source, "--out", archive, package=package)
        paths = "--archive", archive, "--out", folder / "out"
        run = harness.seisbatch("run", job, *paths, package=package)
        miniseed_mb = sum(map(harness.megabytes, source.glob("**/waveforms")))
        share = harness.megabytes(archive) / miniseed_mb
        shutil.rmtree(archive)
    peak_gb = max(ingest.peak_gb, run.peak_gb)
    parts = f"ingest {ingest.seconds:.1f} s, run {run.seconds:.1f} s, {peak_gb:.2f} GB"
    return ingest.seconds + run.seconds, f"{parts}; the archive is {share:.2f} × its miniSEED"


def compare(job: str, source: Path, old: Path) -> None:
    """Print the time of each variant, and how many times as long as the present code it takes."""
    timed = {"seisbatch": _whole_job(job, source), "release 0.2.0": _whole_job(job, source, old)}
    _warm(source)
    timed["ObsPy loop, which only prepares"] = _python_s("-m", "benchmarks.loop", job, source), ""
    _warm(source)
    timed["the floor: importing and decoding"] = _python_s("-c", _FLOOR, source), ""
    print(f"\n{source.name} to the {job} report")
    for name, (seconds, note) in timed.items():
        ratio = seconds / timed["seisbatch"][0]
        print(f"  {name:<36}{seconds:>7.1f} s{ratio:>7.2f}×   {note}", flush=True)


def one(old: Path) -> None:
    """Time one event of each job."""
    for job, (name, _) in _EVENTS.items():
        compare(job, harness.DATA / name, old)


def many(old: Path) -> None:
    """Time many copies of each job's event."""
    for job, (name, count) in _EVENTS.items():
        compare(job, copies(name, count), old)


def growth(_: Path) -> None:
    """Time ten times as many events."""
    print("\nCopies of loyalty-2017 to the ss report")
    for count in (4, 40):
        seconds, note = _whole_job("ss", copies("loyalty-2017", count))
        print(f"  {count:>3} events{seconds:>7.1f} s   {note}", flush=True)


if __name__ == "__main__":
    reporting.require_real_data()
    os.environ["OMP_NUM_THREADS"] = "1"
    if sys.platform == "linux":
        os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])
    parts = {"one": one, "many": many, "growth": growth}
    with harness.scratch() as scratch:
        release = releases.checkout(scratch, "0.2.0")
        subprocess.run([sys.executable, "-m", "compileall", "-q", release], check=True)
        for part in sys.argv[1:] or parts:
            parts[part](release)
