"""`doctor`: check on every rank what a job will need, and say how to mend what is wrong."""

import os
import platform
import shutil
import socket
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Literal

import numpy as np
import torch
import torch.distributed as dist

import seisbatch
from seisbatch.engine.checks import rehearsal
from seisbatch.engine.job import Job, load_settings
from seisbatch.engine.parallel import devices, ranks
from seisbatch.engine.parallel.distributed import process_group
from seisbatch.engine.parallel.launch import find_mpiexec
from seisbatch.engine.parallel.progress import log_info
from seisbatch.engine.parallel.ranks import SharedError, World
from seisbatch.engine.workspace.cache import ResultCache
from seisbatch.errors import SeisbatchError, os_error
from seisbatch.jobfile import checking
from seisbatch.jobfile.keys import Compute
from seisbatch.methods.protocol import Learner

_LOW_SPACE_BYTES = 10**9


@dataclass(frozen=True)
class Finding:
    """One line of the report. A `note` limits what can be done; a `fault` would stop a job."""

    topic: str
    text: str
    level: Literal["ok", "note", "fault"] = "ok"


def examine(
    folder: Path, world: World, *, full: bool = False, archive: Path | None = None
) -> list[Finding]:
    """Run all checks, and return their findings. All ranks call it together.

    Args:
        folder: The folder whose file system is tried.
        world: The ranks.
        full: Whether to train and scan a little as well, and give the speeds.
        archive: Some of its records are scanned then. By default the records are simulated.
    """
    device_faults = []
    try:
        device = devices.set_up_device(Compute(), world)
    except SharedError as error:
        device_faults = [Finding("device", str(error), "fault")]
        device = devices.set_up_device(Compute(device="cpu"), world)
    findings = [Finding("seisbatch", f"{seisbatch.__version__}, PyTorch {torch.__version__}")]
    findings += [_mpi(), _launcher(world), _gpus(), *device_faults]
    findings += world.allgather(Finding(f"rank {world.rank}", _placement(device, world)))
    checks: dict[str, Callable[[], Finding]] = {"file system": partial(_file_system, folder)}
    for name in checking.bundled_names("jobs"):
        checks[f"job {name}"] = partial(_job, name, folder, device)
    findings += _run(checks, world)
    return findings + _rehearse(device, world, archive) if full else findings


def _run(checks: dict[str, Callable[[], Finding]], world: World) -> list[Finding]:
    """Run each check on all ranks. Keep the first finding that is not ok, or else rank 0's."""
    findings = []
    for topic, check in checks.items():
        by_rank = world.allgather(_guarded(topic, check, world))
        not_ok = [finding for finding in by_rank if finding.level != "ok"]
        findings.append(not_ok[0] if not_ok else by_rank[0])
    return findings


def _rehearse(device: torch.device, world: World, archive: Path | None) -> list[Finding]:
    """Train and scan a little with every network, and return the speeds.

    NCCL's faults show only in a process group, so each stage is logged before it begins.
    """

    def check_training(name: str, job: Job, learner: Learner) -> Finding:
        rate = rehearsal.training(job, learner, device, world)
        return Finding(
            f"train {name}", f"{rate:,.0f} examples a second on {world.size} × {device.type}"
        )

    def check_scanning(job: Job) -> Finding:
        on_gpu = device.type == "cuda"
        if on_gpu:
            rehearsal.scanning(job, device)  # this compares the picks with the CPU's
        cost = rehearsal.scan_cost(job, device, archive)
        if cost is None:
            text = f"not timed, since it can use none of the records that were tried in {archive}"
            return Finding(f"scan {job.name}", text, "note")
        records = "records" if archive else "simulated records"
        rate = f"{cost.rate(on_gpu):,.0f} {records} a second, from archive to picks"
        return Finding(f"scan {job.name}", f"{rate} on one rank; {cost.advice(on_gpu)}")

    machine = f"{platform.platform()}, Python {platform.python_version()}, {os.cpu_count()} CPUs"
    findings = [Finding("machine", machine)]
    log_info(world, "doctor: starting a process group, and training")
    with process_group(world, device):
        findings.append(_all_reduce(device, world))
        trainings: dict[str, Callable[[], Finding]] = {
            f"train {name}": partial(check_training, name, job, learner)
            for name, (job, learner) in rehearsal.networks().items()
        }
        findings += _run(trainings, world)
    log_info(world, "doctor: scanning")
    scans: dict[str, Callable[[], Finding]] = {
        f"scan {job.name}": partial(check_scanning, job) for job in rehearsal.jobs()
    }
    return findings + _run(scans, world)


def _all_reduce(device: torch.device, world: World) -> Finding:
    """Check the process group, by summing a 1 from every rank."""
    if world.size == 1:
        return Finding("process group", "one rank needs none; try it under srun", "note")
    total = torch.ones(1, device=device)
    dist.all_reduce(total)
    text = f"{dist.get_backend()} summed {total.item():g} of {world.size} ranks"
    return Finding("process group", text, "ok" if total.item() == world.size else "fault")


def _guarded(topic: str, check: Callable[[], Finding], world: World) -> Finding:
    """Run a check, and turn its error into a finding."""
    try:
        return check()
    except (SeisbatchError, OSError) as error:
        cause = os_error(error) if isinstance(error, OSError) else error
        text = f"on rank {world.rank}: {cause}" if world.size > 1 else str(cause)
        return Finding(topic, text, "fault")


def _mpi() -> Finding:
    try:
        name, version = ranks.load_mpi().get_vendor()
    except SeisbatchError as error:
        return Finding("MPI", f"{error} Until then jobs run as one rank.", "note")
    return Finding("MPI", f"{name} {'.'.join(map(str, version))}")


def _launcher(world: World) -> Finding:
    if world.size > 1:
        return Finding(
            "launcher", f"{world.size} ranks on {', '.join(world.nodes)}, as MPI also sees"
        )
    programs = [name for name in ("srun", "sbatch", "apptainer") if shutil.which(name)]
    if find_mpiexec():
        programs.append("mpiexec")
    if not programs:
        return Finding(
            "launcher", "neither mpiexec nor srun is on the PATH, so --ranks cannot work", "note"
        )
    return Finding("launcher", f"one process now; at hand: {', '.join(programs)}")


def _gpus() -> Finding:
    if torch.cuda.is_available():
        names = [torch.cuda.get_device_name(index) for index in range(torch.cuda.device_count())]
        return Finding("GPUs", f"{', '.join(names)}; CUDA {torch.version.cuda}")
    text = f"none: {devices.why_no_gpu()}"
    if os.environ.get("CUDA_VISIBLE_DEVICES"):
        text += "; the GPUs in CUDA_VISIBLE_DEVICES would stay idle"
    return Finding("GPUs", text, "note")


def _placement(device: torch.device, world: World) -> str:
    node = os.environ.get("SLURMD_NODENAME") or socket.gethostname()
    gpu = devices.assigned_gpu(world)
    text = (
        f"node {node}, local rank {world.local_rank}, threads {torch.get_num_threads()}, "
        f"device {device}"
    )
    if gpu:
        text += f", assigned GPU {gpu}"
    return text


def _file_system(folder: Path) -> Finding:
    """Write, rename and read back an HDF5 file, as a scan does."""
    folder = next(path for path in (folder.absolute(), *folder.absolute().parents) if path.is_dir())
    samples = np.arange(1000.0)
    with tempfile.TemporaryDirectory(dir=folder, prefix=".doctor-") as scratch:
        with ResultCache(Path(scratch)).writing() as cache:
            cache.put("key", {"table": {"samples": samples}})
        if not np.array_equal(ResultCache(Path(scratch)).read("key")["table"]["samples"], samples):
            raise SeisbatchError(
                f"{folder} gave back other data than were written", "Use another folder."
            )
    free_bytes = shutil.disk_usage(folder).free
    text = f"{folder} takes atomic HDF5 writes; {free_bytes / 1e9:,.1f} GB free"
    return Finding("file system", text, "note" if free_bytes < _LOW_SPACE_BYTES else "ok")


def _job(name: str, folder: Path, device: torch.device) -> Finding:
    job = Job(name=name, settings=load_settings(name), out=folder)
    model = f"model {job.model.name}" if job.model else "no model"
    return Finding(f"job {name}", f"{model}; {job.method.check(job.model, device)}")
