"""Give each rank its share of the CPUs, and a GPU."""

import ctypes
import os
import sys
from collections.abc import Mapping, Sequence

import pyarrow
import threadpoolctl
import torch

from seisbatch.engine.parallel.ranks import World
from seisbatch.errors import SeisbatchError, one_line
from seisbatch.jobfile.keys import Compute

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8


def set_up_device(compute: Compute, world: World) -> torch.device:
    """Cap this rank's threads and choose its device. All ranks call it together."""
    threads = thread_count(compute, world)
    torch.set_num_threads(threads)
    threadpoolctl.threadpool_limits(threads)
    _keep_freed_memory()
    return world.on_all(lambda: choose_device(compute, world))


def thread_count(compute: Compute, world: World) -> int:
    cpus = os.sched_getaffinity(0) if sys.platform == "linux" else set(range(os.cpu_count() or 1))
    host = world.hosts[world.rank]
    masks = zip(world.hosts, world.allgather(cpus), strict=True)
    share = cpu_share(cpus, [mask for other, mask in masks if other == host])
    if compute.threads:
        return compute.threads
    if (asked := os.environ.get("OMP_NUM_THREADS", "")).isdigit() and int(asked):
        return int(asked)
    return min(share, int(os.environ.get("SLURM_CPUS_PER_TASK", share)))


def cpu_share(own: set[int], neighbours: Sequence[set[int]]) -> int:
    """Each CPU counts in equal parts for the ranks on the host that may run on it.

    >>> cpu_share({0, 1, 2, 3}, [{0, 1, 2, 3}] * 2), cpu_share({0, 1}, [{0, 1}, {2, 3}])
    (2, 2)
    """
    return max(1, int(sum(1 / sum(cpu in mask for mask in neighbours) for cpu in own) + 1e-9))


def gpu_index(local_rank: int, visible: int) -> int:
    """Under --gpus-per-task a rank sees only its own GPU; under --gpus-per-node, all of them.

    >>> [gpu_index(rank, 1) for rank in range(3)], [gpu_index(rank, 2) for rank in range(3)]
    ([0, 0, 0], [0, 1, 0])
    """
    return local_rank % visible


def assigned_gpu(world: World) -> str | None:
    """Which of the GPUs named in CUDA_VISIBLE_DEVICES this rank takes."""
    names = [name for name in os.environ.get("CUDA_VISIBLE_DEVICES", "").split(",") if name]
    return names[gpu_index(world.local_rank, len(names))] if names else None


def allocated_gpus(environment: Mapping[str, str] = os.environ) -> bool:
    """Whether SLURM has given this job GPUs, however they were asked for."""
    return any(
        environment.get(name) for name in ("SLURM_STEP_GPUS", "SLURM_JOB_GPUS")
    ) or environment.get("SLURM_GPUS_ON_NODE", "0") not in ("", "0")


def why_no_gpu() -> str:
    if not torch.version.cuda:
        return f"PyTorch {torch.__version__} is built for CPUs; use the CUDA image"
    return (
        f"PyTorch {torch.__version__} finds no GPU that works with CUDA {torch.version.cuda}; an "
        "image needs --nv, and an older driver an image for an older CUDA"
    )


def choose_device(compute: Compute, world: World) -> torch.device:
    """`auto` takes the CPU only where no GPU is being paid for."""
    if compute.device == "cpu":
        return torch.device("cpu")
    if not torch.cuda.is_available():
        if compute.device == "auto" and not allocated_gpus():
            return torch.device("cpu")
        asked = "compute.device is cuda" if compute.device == "cuda" else "SLURM gave this job GPUs"
        raise SeisbatchError(
            f"{asked}, but {why_no_gpu()}", "Or ask for no GPU, or set compute.device=cpu."
        )
    device = torch.device("cuda", gpu_index(world.local_rank, torch.cuda.device_count()))
    try:
        torch.cuda.set_device(device)
        torch.ones(1, device=device).add(1).item()
    except RuntimeError as error:
        raise SeisbatchError(
            f"PyTorch for CUDA {torch.version.cuda} cannot run on {device} "
            f"({one_line(error)[:100]})",
            "Build the image for a CUDA that supports this card, or set compute.device=cpu.",
        ) from error
    # TF32 keeps 10 bits, which would move picks by more than the scans are meant to differ.
    torch.backends.cuda.matmul.allow_tf32 = False
    torch.backends.cudnn.allow_tf32 = False
    return device


def release_memory() -> None:
    """Between two stages, give back what `_keep_freed_memory` holds, and keep less from now on."""
    pyarrow.default_memory_pool().release_unused()  # where pandas keeps its text
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
        ctypes.CDLL(None).mallopt(_M_MMAP_THRESHOLD, 1 << 20)
        ctypes.CDLL(None).mallopt(_M_TRIM_THRESHOLD, 16 << 20)


def _keep_freed_memory() -> None:
    """glibc returns large arrays to the kernel, and faulting them in again costs a scan a fifth."""
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mallopt(_M_MMAP_THRESHOLD, 32 << 20)
        mallopt(_M_TRIM_THRESHOLD, 256 << 20)
        mallopt(_M_ARENA_MAX, 1)  # a thread's own arena would not heed the others
