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

#: These are parameters of glibc's `mallopt`, as <malloc.h> numbers them.
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8


def set_up_device(compute: Compute, world: World) -> torch.device:
    """Cap this rank's threads and choose its device. All ranks call it together."""
    threads = thread_count(compute, world)
    torch.set_num_threads(threads)
    threadpoolctl.threadpool_limits(threads)
    _keep_freed_memory()
    return world.on_all(lambda: choose_device(compute, world))


def thread_count(compute: Compute, world: World) -> int:
    """Return how many threads this rank may use. All ranks call it together.

    `compute.threads` counts first, and then OMP_NUM_THREADS. Without either it is the rank's share
    of its host's CPUs, up to SLURM_CPUS_PER_TASK.
    """
    cpus = os.sched_getaffinity(0) if sys.platform == "linux" else set(range(os.cpu_count() or 1))
    host = world.hosts[world.rank]
    masks = zip(world.hosts, world.allgather(cpus), strict=True)
    share = cpu_share(cpus, [mask for mask_host, mask in masks if mask_host == host])
    if compute.threads:
        return compute.threads
    omp_threads = os.environ.get("OMP_NUM_THREADS", "")
    if omp_threads.isdigit() and int(omp_threads):
        return int(omp_threads)
    return min(share, int(os.environ.get("SLURM_CPUS_PER_TASK", share)))


def cpu_share(cpus: set[int], neighbours: Sequence[set[int]]) -> int:
    """Return a rank's share of its host's CPUs, which is at least 1.

    Each CPU is divided equally among the ranks that may run on it.

    Args:
        cpus: The CPUs on which this rank may run.
        neighbours: The same for every rank on the host, this one included.

    >>> cpu_share({0, 1, 2, 3}, [{0, 1, 2, 3}] * 2), cpu_share({0, 1}, [{0, 1}, {2, 3}])
    (2, 2)
    """
    ranks_per_cpu = [sum(cpu in mask for mask in neighbours) for cpu in cpus]
    return max(1, int(sum(1 / count for count in ranks_per_cpu) + 1e-9))


def gpu_index(local_rank: int, visible: int) -> int:
    """Return which of the `visible` GPUs a rank takes.

    Under --gpus-per-task a rank sees only its own GPU; under --gpus-per-node it sees all of them.

    >>> [gpu_index(rank, 1) for rank in range(3)], [gpu_index(rank, 2) for rank in range(3)]
    ([0, 0, 0], [0, 1, 0])
    """
    return local_rank % visible


def assigned_gpu(world: World) -> str | None:
    """Return which of the GPUs named in CUDA_VISIBLE_DEVICES this rank takes, if any are named."""
    names = [name for name in os.environ.get("CUDA_VISIBLE_DEVICES", "").split(",") if name]
    return names[gpu_index(world.local_rank, len(names))] if names else None


def allocated_gpus(environment: Mapping[str, str] = os.environ) -> bool:
    """Return whether SLURM has given this job GPUs, however they were asked for."""
    if any(environment.get(name) for name in ("SLURM_STEP_GPUS", "SLURM_JOB_GPUS")):
        return True
    return environment.get("SLURM_GPUS_ON_NODE", "0") not in ("", "0")


def why_no_gpu() -> str:
    """Return a phrase that says why PyTorch can use no GPU, and what to do about it."""
    if not torch.version.cuda:
        return f"PyTorch {torch.__version__} is built for CPUs; use the CUDA image"
    return (
        f"PyTorch {torch.__version__} finds no GPU that works with CUDA {torch.version.cuda}; an "
        "image needs --nv, and an older driver an image for an older CUDA"
    )


def choose_device(compute: Compute, world: World) -> torch.device:
    """Return this rank's device, after checking that a GPU really works.

    `auto` falls back to the CPU only if SLURM has given the job no GPU, which would be paid for and
    stay idle.
    """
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
    """Give freed memory back to the system, and keep less of it from now on.

    Call it between two stages. It undoes most of `_keep_freed_memory`.
    """
    pyarrow.default_memory_pool().release_unused()  # where pandas keeps its text
    pyarrow.set_memory_pool(pyarrow.system_memory_pool())  # Arrow's own holds on to what is freed
    if sys.platform == "linux":
        libc = ctypes.CDLL(None)
        if hasattr(libc, "malloc_trim"):
            libc.malloc_trim(0)
            libc.mallopt(_M_MMAP_THRESHOLD, 1 << 20)
            libc.mallopt(_M_TRIM_THRESHOLD, 16 << 20)


def _keep_freed_memory() -> None:
    """Make glibc keep freed memory for reuse.

    It would return large arrays to the kernel, and faulting them in again costs a fifth of a scan.
    """
    if sys.platform == "linux":
        libc = ctypes.CDLL(None)
        if hasattr(libc, "mallopt"):
            libc.mallopt(_M_MMAP_THRESHOLD, 32 << 20)
            libc.mallopt(_M_TRIM_THRESHOLD, 256 << 20)
            libc.mallopt(_M_ARENA_MAX, 1)  # a thread's own arena would ignore those two settings
