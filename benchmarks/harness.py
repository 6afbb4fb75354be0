"""Timing on one core, and running the command line."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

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
DATA = Path(os.environ.get("SEISBATCH_DATA", Path(__file__).parents[2] / "shared" / "data"))

#: The archives that `ingested` makes are removed when this closes.
RUN = ExitStack()


def megabytes(folder: Path) -> float:
    walked = os.walk(folder, followlinks=True)
    return sum(Path(root, name).stat().st_size for root, _, own in walked for name in own) / 1e6


def one_core() -> torch.device:
    threadpoolctl.threadpool_limits(1)
    return set_up_device(Compute(device="cpu", threads=1), World())


def job(name: str, *assignments: str, **paths: Path) -> Job:
    return Job(name=name, settings=load_settings(name, assignments), **{"out": Path(), **paths})


def records(archive: Path) -> list[Record]:
    files = read.list_files(archive)
    return [record for path in files for record in read.read_records(path, defer=True)[0]]


def picked(task: Job, own: Sequence[Record]) -> pd.DataFrame:
    """The picks of records in memory, as `run` would write them."""
    return api.pick_records(task, own).picks


@cache
def ingested(name: str) -> Path:
    """The archive of one of the real sets, made once in a run."""
    folder = RUN.enter_context(scratch())
    seisbatch("ingest", DATA / name, "--out", folder)
    return folder


def report(measures: Mapping[str, Callable[[], object]], names: Sequence[str]) -> None:
    """Print the named measures, or all of them."""
    with RUN:
        for name in names or measures:
            text = json.dumps(measures[name](), default=lambda value: value.item())
            rounded = json.loads(text, parse_float=lambda number: round(float(number), 3))
            print(f"{name}: {json.dumps(rounded)}", flush=True)


def race(entrants: Mapping[str, Callable[[], object]], rounds: int = 3) -> dict[str, float]:
    """The best time of each, taking turns so that a busy moment hits all alike."""
    best = dict.fromkeys(entrants, float("inf"))
    for _ in range(rounds):
        for name, work in entrants.items():
            started = time.perf_counter()
            work()
            best[name] = min(best[name], time.perf_counter() - started)
    return best


def show(title: str, seconds: Mapping[str, float], baseline: str, per: int = 1) -> None:
    print(f"\n{title}")
    for name, own in seconds.items():
        print(f"  {name:<46}{1000 * own / per:>11.2f} ms{seconds[baseline] / own:>10.1f}×")


@contextmanager
def scratch() -> Iterator[Path]:
    """On the checkout's disk: a temporary folder may be held in memory."""
    BUILD.mkdir(exist_ok=True)
    with TemporaryDirectory(dir=BUILD) as folder:
        yield Path(folder)


@dataclass(frozen=True)
class Cost:
    """`peak_gb` is that of the largest process."""

    seconds: float
    peak_gb: float


def start(*arguments: object, package: Path | None = None) -> subprocess.Popen[bytes]:
    """`package` is a folder that holds another release."""
    # A small parent in between, since a child's peak memory starts from that of its parent.
    report = "import resource as r, subprocess as s, sys; c = s.call(sys.argv[1:], stdout=2); "
    report += "print(r.getrusage(r.RUSAGE_CHILDREN).ru_maxrss); sys.exit(c)"
    command = [
        sys.executable,
        "-c",
        report,
        sys.executable,
        "-m",
        "seisbatch",
        *map(str, arguments),
    ]
    environment = os.environ | {"OMP_NUM_THREADS": "1"}
    return subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, env=environment, cwd=package
    )


def finish(process: subprocess.Popen[bytes]) -> float:
    """Its peak memory in GB."""
    peak, messages = process.communicate()
    if process.returncode:
        raise RuntimeError(messages.decode())
    return int(peak) * (1 if sys.platform == "darwin" else 1024) / 1e9


def seisbatch(*arguments: object, package: Path | None = None) -> Cost:
    """Run a command with one thread to a rank."""
    started = time.perf_counter()
    peak_gb = finish(start(*arguments, package=package))
    return Cost(time.perf_counter() - started, peak_gb)
