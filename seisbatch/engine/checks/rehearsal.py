"""A few steps of training and a short scan for every network, on simulated records."""

import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import torch

from seisbatch.core.columns import Columns, take
from seisbatch.engine.job import Job, load_settings
from seisbatch.engine.parallel.ranks import World
from seisbatch.engine.scanning.batches import Batcher, detect
from seisbatch.engine.scanning.prepare import prepare_records
from seisbatch.engine.training.optimiser import Trainer
from seisbatch.errors import SeisbatchError
from seisbatch.jobfile import checking
from seisbatch.methods.protocol import Fitter, Learner, Windows

RECORDS, _STEPS = 8, 3
_AGREEMENT = 1e-3


def jobs() -> Iterator[Job]:
    """Yield every bundled job, and each method's other networks in the job that has its name."""
    for name in checking.bundled_names("jobs"):
        settings = load_settings(name)
        yield Job(name=name, settings=settings, out=Path())
        for key in settings.other_networks if name == settings.method else ():
            yield Job(name=f"{name} {key}", settings=load_settings(name, [key]), out=Path())


def networks() -> dict[str, tuple[Job, Learner]]:
    """By the model's name."""
    learners = ((job, job.learner) for job in reversed(list(jobs())))
    return {own.name: (job, own) for job, own in learners if own and not isinstance(own, Fitter)}


def _windows(job: Job, count: int) -> Windows:
    records = job.method.simulate(RECORDS, np.random.default_rng(0))
    windows = prepare_records(job, records, "").windows
    return windows[np.arange(count) % len(windows)]


def batch_of(job: Job, learner: Learner, count: int) -> Columns:
    examples = learner.examples(_windows(job, RECORDS), None)
    return take(examples, np.arange(count) % len(examples["row"]))


def training(job: Job, learner: Learner, device: torch.device, world: World) -> float:
    """Examples a second over all ranks, which call it together inside a process group."""
    size = 64 if device.type == "cuda" else RECORDS
    torch.manual_seed(0)
    trainer = Trainer(
        learner, learner.network(learner.architecture), job.settings.train, device, world.size
    )
    batch = batch_of(job, learner, size + world.rank)
    batch = take(batch, slice(world.rank, None))  # so that the ranks' gradients differ
    step = partial(trainer.step, batch, size * world.size, 1e-4)
    losses, started = [float(step())], time.perf_counter()
    losses += [float(step()) for _ in range(_STEPS)]
    seconds = time.perf_counter() - started
    sums = world.allgather(
        sum(float(own.detach().double().sum()) for own in trainer.network.parameters())
    )
    if not all(world.allgather(bool(np.isfinite(losses).all()))) or np.ptp(sums) > 1e-6 * (
        1 + abs(sums[0])
    ):
        raise SeisbatchError(
            "Its loss is not finite, or the ranks' weights have drifted apart",
            "Try NCCL_DEBUG=INFO, and report this.",
        )
    return _STEPS * size * world.size / max(world.allgather(seconds))


def scanning(job: Job, device: torch.device) -> tuple[float, float]:
    """Prepared records a second on the device and on the CPU, whose picks must agree."""
    count = job.settings.compute.batch_size if device.type == "cuda" else RECORDS
    windows, rates, times_s = _windows(job, count), [], []
    for own in (device, torch.device("cpu")):
        batcher = Batcher(job.method.detector(job.model, own), count)
        detect(batcher, windows[:1])
        started = time.perf_counter()
        picks = detect(batcher, windows).picks
        rates.append(count / (time.perf_counter() - started))
        times_s.append(picks["time_s"])
    if (
        len(times_s[0]) != len(times_s[1])
        or np.nanmedian(np.abs(np.subtract(*times_s))) > _AGREEMENT
    ):
        raise SeisbatchError(
            f"Its picks on {device} are not those on the CPU",
            "Set compute.device=cpu, and report this.",
        )
    return rates[0], rates[1]
