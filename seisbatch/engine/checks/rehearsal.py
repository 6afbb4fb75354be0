"""A few steps of training and a short scan for every network, on simulated records."""

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import torch

from seisbatch.archive import read
from seisbatch.archive.contents import Contents
from seisbatch.archive.write import write_file
from seisbatch.core.columns import Columns, take
from seisbatch.engine.job import Job, load_settings
from seisbatch.engine.parallel.ranks import World
from seisbatch.engine.scanning import feed
from seisbatch.engine.scanning.batches import Batcher, detect
from seisbatch.engine.scanning.prepare import Prepared, prepare_records
from seisbatch.engine.training.optimiser import Trainer
from seisbatch.errors import SeisbatchError
from seisbatch.jobfile import checking
from seisbatch.methods.protocol import Fitter, Learner, Windows

#: This many records are simulated for each job.
RECORDS = 8
#: This many training steps are timed, after one that warms up.
_STEPS = 3
#: The median difference between the picks on a device and on the CPU may be this large.
_AGREEMENT_S = 1e-3
#: A scan is timed on these rows of so many archive files.
_TIMED_ROWS, _TIMED_FILES = slice(64), 2
#: They are the first that the job can use, among at most so many that span the archive.
_TRIED_FILES = 30
#: A card is advised only if it makes a rank at least this many times as fast.
_WORTH_A_CARD = 1.5
#: Each rank keeps about half a gigabyte on its card, and they take turns on it.
_MOST_RANKS_ON_A_CARD = 16


def jobs() -> Iterator[Job]:
    """Yield every bundled job.

    A job that is named after its method is yielded again for each of that method's other networks.
    """
    for name in checking.bundled_names("jobs"):
        settings = load_settings(name)
        yield Job(name=name, settings=settings, out=Path())
        if name == settings.method:
            for assignment in settings.other_networks:
                changed = load_settings(name, [assignment])
                yield Job(name=f"{name} {assignment}", settings=changed, out=Path())


def networks() -> dict[str, tuple[Job, Learner]]:
    """Return, by the name of each network, the first of `jobs` that uses it, and its learner."""
    by_name: dict[str, tuple[Job, Learner]] = {}
    for job in reversed(list(jobs())):
        learner = job.learner
        if learner and not isinstance(learner, Fitter):
            by_name[learner.name] = (job, learner)
    return by_name


def _windows(job: Job, count: int) -> Windows:
    """Return `count` windows of simulated records, which are repeated as often as needed."""
    records = job.method.simulate(RECORDS, np.random.default_rng(0))
    windows = prepare_records(job, records, "").windows
    return windows[np.arange(count) % len(windows)]


def batch_of(job: Job, learner: Learner, count: int) -> Columns:
    """Return `count` training examples from simulated records, repeated as often as needed."""
    examples = learner.examples(_windows(job, RECORDS), None)
    return take(examples, np.arange(count) % len(examples["row"]))


def training(job: Job, learner: Learner, device: torch.device, world: World) -> float:
    """Train for a few steps, and return the examples learnt in a second by all ranks.

    All ranks call it together, inside a process group. It raises `SeisbatchError` if a loss is not
    finite, or if the ranks end with different weights.
    """
    size = 64 if device.type == "cuda" else RECORDS
    torch.manual_seed(0)
    trainer = Trainer(
        learner, learner.network(learner.architecture), job.settings.train, device, world.size
    )
    batch = batch_of(job, learner, size + world.rank)
    batch = take(batch, slice(world.rank, None))  # so that the ranks' gradients differ
    step = partial(trainer.step, batch, size * world.size, 1e-4)
    losses = [float(step())]
    started = time.perf_counter()
    losses += [float(step()) for _ in range(_STEPS)]
    seconds = time.perf_counter() - started
    weight_sums = world.allgather(
        sum(float(weight.detach().double().sum()) for weight in trainer.network.parameters())
    )
    all_finite = all(world.allgather(bool(np.isfinite(losses).all())))
    if not all_finite or np.ptp(weight_sums) > 1e-6 * (1 + abs(weight_sums[0])):
        raise SeisbatchError(
            "Its loss is not finite, or the ranks' weights have drifted apart",
            "Try NCCL_DEBUG=INFO, and report this.",
        )
    return _STEPS * size * world.size / max(world.allgather(seconds))


def scanning(job: Job, device: torch.device) -> tuple[float, float]:
    """Return how many prepared records are picked in a second on the device, and on the CPU.

    It raises `SeisbatchError` if their picks do not agree.
    """
    count = job.settings.compute.batch_size_on("cuda") if device.type == "cuda" else RECORDS
    windows = _windows(job, count)
    rates, times_s = [], []
    for scan_device in (device, torch.device("cpu")):
        batcher = Batcher(job.method.detector(job.model, scan_device), count)
        detect(batcher, windows[:1])  # to warm up
        started = time.perf_counter()
        picks = detect(batcher, windows).picks
        rates.append(count / (time.perf_counter() - started))
        times_s.append(picks["time_s"])
    if (
        len(times_s[0]) != len(times_s[1])
        or np.nanmedian(np.abs(np.subtract(*times_s))) > _AGREEMENT_S
    ):
        raise SeisbatchError(
            f"Its picks on {device} are not those on the CPU",
            "Set compute.device=cpu, and report this.",
        )
    return rates[0], rates[1]


@dataclass(frozen=True)
class ScanCost:
    """The seconds that one rank needs for each record of an archive, with its decoys.

    Attributes:
        preparing_s: To read, decode and prepare it.
        picking_s: To pick it on the rank's device.
        picking_on_cpu_s: To pick it on the CPU.
    """

    preparing_s: float
    picking_s: float
    picking_on_cpu_s: float

    def rate(self, on_gpu: bool) -> float:
        """Return the records in a second. On a GPU, preparing and picking go on side by side."""
        if on_gpu:
            return 1 / max(self.preparing_s, self.picking_s)
        return 1 / (self.preparing_s + self.picking_on_cpu_s)

    def advice(self, on_gpu: bool) -> str:
        """Return how many ranks keep a card busy, or that a card would be of little use.

        >>> ScanCost(0.004, 0.0005, 0.006).advice(on_gpu=True)
        'give each card 8 ranks, which then do the work of 20 on CPUs'
        >>> ScanCost(0.004, 0.0005, 0.001).advice(on_gpu=True)
        'use CPUs: a card makes a rank only 1.2 times as fast'
        """
        if not on_gpu:
            most = 1 + self.picking_on_cpu_s / self.preparing_s
            return f"a card could make a rank at most {most:.1f} times as fast"
        gain = self.rate(on_gpu=True) / self.rate(on_gpu=False)
        if gain < _WORTH_A_CARD:
            return f"use CPUs: a card makes a rank only {gain:.1f} times as fast"
        ranks = min(math.ceil(self.preparing_s / self.picking_s), _MOST_RANKS_ON_A_CARD)
        return f"give each card {ranks} ranks, which then do the work of {ranks * gain:.0f} on CPUs"


def scan_cost(job: Job, device: torch.device, archive: Path | None) -> ScanCost | None:
    """Time a scan of some records of an archive, or else of simulated ones that are stored first.

    The result is None if the job can use none of those that were tried.
    """
    with TemporaryDirectory(prefix="seisbatch-") as scratch:
        if archive:
            paths = read.require_files(archive)
        else:
            records = job.method.simulate(RECORDS, np.random.default_rng(0))
            paths = [Path(scratch, "simulated.h5")]
            traces = [trace for record in records for trace in record.traces]
            write_file(paths[0], Contents(traces=traces))

        def prepared(path: Path) -> Prepared:
            records = read.read_records(path, _TIMED_ROWS, defer=True)[0]
            return prepare_records(job, records, "", device)

        # This first pass also builds tables, which a scan does only once.
        tried = paths[:: math.ceil(len(paths) / _TRIED_FILES)]
        usable = list(islice((path for path in tried if len(prepared(path).windows)), _TIMED_FILES))
        if not usable:
            return None
        started = time.perf_counter()
        units = [prepared(path) for path in usable]
        preparing_s = time.perf_counter() - started
    window_count = sum(len(unit.windows) for unit in units)
    count = window_count + sum(len(unit.rejected.get("reason", ())) for unit in units)
    picking_s = {}
    for kind, scan_device in {"cpu": torch.device("cpu"), device.type: device}.items():
        size = job.settings.compute.batch_size_on(kind)
        repeats = max(size // window_count, 1) if kind == "cuda" else 1
        batcher = Batcher(job.method.detector(job.model, scan_device), size)
        for _ in range(2):
            started = time.perf_counter()
            feed.detect_parts(batcher, units * repeats)
            picking_s[kind] = (time.perf_counter() - started) / repeats
    return ScanCost(preparing_s / count, picking_s[device.type] / count, picking_s["cpu"] / count)
