"""Start torch.distributed from the MPI world: NCCL between GPUs, and Gloo otherwise."""

import os
import socket
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import timedelta

import torch
import torch.distributed as dist

from seisbatch.engine.parallel.launch import loopback_name
from seisbatch.engine.parallel.ranks import World

_TIMEOUT = timedelta(minutes=30)


def backend_for(gpus: Sequence[str | None]) -> str:
    """Return the backend of torch.distributed, given each rank's GPU or None for a CPU.

    NCCL needs a GPU of its own for every rank. Gloo serves all other cases, GPU tensors included.

    >>> backend_for(["a", "b"]), backend_for(["a", "a"]), backend_for(["a", None])
    ('nccl', 'gloo', 'gloo')
    """
    return "nccl" if None not in gpus and len(set(gpus)) == len(gpus) else "gloo"


@contextmanager
def process_group(world: World, device: torch.device) -> Iterator[None]:
    """Keep a process group of all ranks while the block runs. All ranks call it together.

    The first rank listens on a free port, and tells the others its number through MPI. One rank
    alone needs no group.
    """
    if world.size == 1:
        yield
        return
    one_host = len(set(world.hosts)) == 1
    if one_host:
        for variable in ("GLOO_SOCKET_IFNAME", "NCCL_SOCKET_IFNAME"):
            os.environ.setdefault(variable, loopback_name())
    address = os.environ.get("MASTER_ADDR") or ("127.0.0.1" if one_host else world.hosts[0])
    listener = socket.create_server(("127.0.0.1" if one_host else "", 0)) if world.is_root else None
    port = world.on_root(lambda: listener.getsockname()[1] if listener else 0)
    store = dist.TCPStore(
        "127.0.0.1" if one_host else address,
        port,
        world.size,
        is_master=world.is_root,
        timeout=_TIMEOUT,
        master_listen_fd=listener.detach() if listener else None,
        use_libuv=torch.__version__ >= "2.8",  # before that, only the older store takes a socket
    )
    gpu = str(torch.cuda.get_device_properties(device).uuid) if device.type == "cuda" else None
    backend = backend_for(world.allgather(gpu))
    dist.init_process_group(
        backend, store=store, rank=world.rank, world_size=world.size, timeout=_TIMEOUT
    )
    yield
    # Not on failure: the other ranks may be inside a collective, and the abort ends them.
    dist.destroy_process_group()
