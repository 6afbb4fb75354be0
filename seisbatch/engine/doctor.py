"""`doctor`: check on every rank what a job will need, and say how to mend what is wrong."""

import os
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

import seisbatch
from seisbatch import config
from seisbatch.engine import devices, ranks, work
from seisbatch.engine.job import Job, load_settings
from seisbatch.engine.launch import find_mpiexec
from seisbatch.engine.ranks import World
from seisbatch.errors import SeisbatchError, os_error
from seisbatch.settings import Compute

_LOW_SPACE_BYTES = 10**9


@dataclass(frozen=True)
class Finding:
    """A `note` limits what can be done; a `fault` would stop a job."""

    topic: str
    text: str
    level: Literal["ok", "note", "fault"] = "ok"


def examine(folder: Path, world: World) -> list[Finding]:
    device = devices.claim(Compute(), world)
    findings = [Finding("seisbatch", f"{seisbatch.__version__}, PyTorch {torch.__version__}")]
    findings += [_mpi(), _launcher(world), _gpus()]
    findings += world.allgather(Finding(f"rank {world.rank}", _placement(device, world)))
    checks: dict[str, Callable[[], Finding]] = {"file system": partial(_file_system, folder)}
    for name in config.bundled_names("jobs"):
        checks[f"job {name}"] = partial(_job, name, folder, device)
    for topic, check in checks.items():
        own = world.allgather(_guarded(topic, check, world))
        findings.append(next((found for found in own if found.level != "ok"), own[0]))
    return findings


def _guarded(topic: str, check: Callable[[], Finding], world: World) -> Finding:
    try:
        return check()
    except (SeisbatchError, OSError) as error:
        cause = os_error(error) if isinstance(error, OSError) else error
        return Finding(topic, f"on rank {world.rank}: " * (world.size > 1) + str(cause), "fault")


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
    found = [name for name in ("srun", "sbatch", "apptainer") if shutil.which(name)]
    found += ["mpiexec"] * bool(find_mpiexec())
    if not found:
        return Finding(
            "launcher", "neither mpiexec nor srun is on the PATH, so --ranks cannot work", "note"
        )
    return Finding("launcher", f"one process now; at hand: {', '.join(found)}")


def _gpus() -> Finding:
    if torch.cuda.is_available():
        names = [torch.cuda.get_device_name(i) for i in range(torch.cuda.device_count())]
        return Finding("GPUs", f"{', '.join(names)}; CUDA {torch.version.cuda}")
    why = (
        "is built for CUDA but finds no GPU (in an image, add --nv)"
        if torch.version.cuda
        else "is built for CPUs"
    )
    unused = "; the GPUs in CUDA_VISIBLE_DEVICES would stay idle" * bool(
        os.environ.get("CUDA_VISIBLE_DEVICES")
    )
    return Finding("GPUs", f"none: this PyTorch {why}{unused}", "note")


def _placement(device: torch.device, world: World) -> str:
    node = os.environ.get("SLURMD_NODENAME") or socket.gethostname()
    gpu = devices.assigned_gpu(world)
    return (
        f"node {node}, local rank {world.local_rank}, threads {torch.get_num_threads()}, "
        f"device {device}" + f", assigned GPU {gpu}" * bool(gpu)
    )


def _file_system(folder: Path) -> Finding:
    """Write, rename and read back an HDF5 file, as a scan does."""
    folder = next(path for path in (folder.absolute(), *folder.absolute().parents) if path.is_dir())
    samples = np.arange(1000.0)
    with tempfile.TemporaryDirectory(dir=folder, prefix=".doctor-") as scratch:
        work.write_part(Path(scratch) / "part.h5", {}, samples)
        if not np.array_equal(work.read_windows(Path(scratch) / "part.h5")[1], samples):
            raise SeisbatchError(
                f"{folder} gave back other data than were written", "Use another folder."
            )
    free = shutil.disk_usage(folder).free
    text = f"{folder} takes atomic HDF5 writes; {free / 1e9:,.1f} GB free"
    return Finding("file system", text, "note" if free < _LOW_SPACE_BYTES else "ok")


def _job(name: str, folder: Path, device: torch.device) -> Finding:
    job = Job(name=name, settings=load_settings(name), out=folder)
    model = f"model {job.model.name}" if job.model else "no model"
    return Finding(f"job {name}", f"{model}; {job.method.check(job.model, device)}")
