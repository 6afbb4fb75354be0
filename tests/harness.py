"""Jobs, archives and commands, as the tests and the benchmarks use them."""

import os
import subprocess
import sys
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import pandas as pd
import threadpoolctl
import torch

from seisbatch import api
from seisbatch.archive import read
from seisbatch.core.records import Record
from seisbatch.engine.job import Job, load_settings
from seisbatch.engine.parallel.devices import set_up_device
from seisbatch.engine.parallel.ranks import World
from seisbatch.jobfile.keys import Compute

BUILD = Path(__file__).parents[1] / "build"
#: The folder of the real data sets.
DATA = Path(os.environ.get("SEISBATCH_DATA", Path(__file__).parents[2] / "shared" / "data"))

#: The archives that `ingested` makes are removed when this closes.
RUN = ExitStack()

#: Measured figures by name. `make accuracy` prints them as JSON.
Measures = dict[str, Any]

#: This runs the command in its arguments and prints that command's peak memory. It stands between
#: us and the command because a child's peak memory starts from that of its parent.
_SMALL_PARENT = """
import resource, subprocess, sys
status = subprocess.call(sys.argv[1:], stdout=2)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
sys.exit(status)
"""


def megabytes(folder: Path) -> float:
    """Return the size of all files below a folder, following links."""
    walk = os.walk(folder, followlinks=True)
    return sum(Path(root, name).stat().st_size for root, _, names in walk for name in names) / 1e6


def one_core() -> torch.device:
    """Limit this process to one thread, and return the CPU as its device."""
    threadpoolctl.threadpool_limits(1)
    return set_up_device(Compute(device="cpu", threads=1), World())


def job(name: str, *assignments: str, **paths: Path) -> Job:
    """Return a bundled job, changed by `key=value` assignments as `--set` would change it."""
    return Job(name=name, settings=load_settings(name, assignments), **{"out": Path(), **paths})


def set_options(assignments: Iterable[str]) -> list[str]:
    """Return the words that pass these `key=value` assignments on a command line."""
    return [word for assignment in assignments for word in ("--set", assignment)]


def records(archive: Path) -> list[Record]:
    """Return all records of an archive. Their samples are read when they are used."""
    files = read.list_files(archive)
    return [record for path in files for record in read.read_records(path, defer=True)[0]]


def picked(job: Job, records: Sequence[Record]) -> pd.DataFrame:
    """Return the picks of records in memory, as `run` would write them."""
    return api.pick_records(job, records).picks


@cache
def ingested(name: str) -> Path:
    """Return the archive of one of the real data sets. It is made once in a process."""
    folder = RUN.enter_context(scratch())
    seisbatch("ingest", DATA / name, "--out", folder)
    return folder


@contextmanager
def scratch() -> Iterator[Path]:
    """Yield a temporary folder on the checkout's disk, since the system's may be held in memory."""
    BUILD.mkdir(exist_ok=True)
    with TemporaryDirectory(dir=BUILD) as folder:
        yield Path(folder)


@dataclass(frozen=True)
class Cost:
    """The elapsed time of a command, and the peak memory of its largest process."""

    seconds: float
    peak_gb: float


def start(*arguments: object, package: Path | None = None) -> subprocess.Popen[bytes]:
    """Start a seisbatch command with one thread to a rank. Pass the process to `finish`.

    `package` is a folder that holds another release, which then runs in place of this one.
    """
    command = [sys.executable, "-m", "seisbatch", *map(str, arguments)]
    return subprocess.Popen(
        [sys.executable, "-c", _SMALL_PARENT, *command],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        env=os.environ | {"OMP_NUM_THREADS": "1"},
        cwd=package,
    )


def finish(process: subprocess.Popen[bytes]) -> float:
    """Wait for a command that `start` began, and return its peak memory in GB."""
    peak, messages = process.communicate()
    if process.returncode:
        raise RuntimeError(messages.decode())
    return int(peak) * (1 if sys.platform == "darwin" else 1024) / 1e9


def seisbatch(*arguments: object, package: Path | None = None) -> Cost:
    """Run a command as `start` does, wait for it, and return what it cost."""
    started = time.perf_counter()
    peak_gb = finish(start(*arguments, package=package))
    return Cost(time.perf_counter() - started, peak_gb)
