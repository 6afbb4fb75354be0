"""Give each rank its share of the CPUs, and a GPU."""

import ctypes
import os
import sys
from collections.abc import Sequence

import threadpoolctl
import torch

from seisbatch.engine.ranks import World
from seisbatch.errors import SeisbatchError
from seisbatch.settings import Compute

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


def claim(compute: Compute, world: World) -> torch.device:
    """Cap this rank's threads and choose its device. All ranks call it together."""
    threads = thread_count(compute, world)
    torch.set_num_threads(threads)
    threadpoolctl.threadpool_limits(threads)
    _keep_freed_memory()
    return world.together(lambda: choose_device(compute, world))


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


def choose_device(compute: Compute, world: World) -> torch.device:
    if compute.device == "cpu" or (compute.device == "auto" and not torch.cuda.is_available()):
        return torch.device("cpu")
    if not torch.cuda.is_available():
        raise SeisbatchError(
            f"compute.device is cuda, but PyTorch {torch.__version__} finds no GPU",
            "Ask SLURM for GPUs and use the CUDA image with --nv, or set compute.device=cpu.",
        )
    device = torch.device("cuda", gpu_index(world.local_rank, torch.cuda.device_count()))
    torch.cuda.set_device(device)
    # TF32 keeps 10 bits, which would move picks by more than the scans are meant to differ.
    torch.backends.cuda.matmul.allow_tf32 = False
    torch.backends.cudnn.allow_tf32 = False
    return device


def _keep_freed_memory() -> None:
    """glibc returns large arrays to the kernel, and faulting them in again costs a scan a fifth."""
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_M_MMAP_THRESHOLD, 32 << 20)
        mallopt(_M_TRIM_THRESHOLD, 256 << 20)
