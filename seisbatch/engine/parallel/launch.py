"""`--ranks N`: start this command again as N ranks on this machine."""

import ctypes
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

from seisbatch.engine.parallel.ranks import load_mpi
from seisbatch.errors import SeisbatchError

_PR_SET_PDEATHSIG = 1


def loopback_name() -> str:
    """Linux calls it `lo`, and macOS `lo0`."""
    return next((name for _, name in socket.if_nameindex() if re.fullmatch(r"lo\d*", name)), "lo")


def _environment() -> dict[str, str]:
    """Ranks on one machine have no business on its outward interfaces, nor in a SLURM step's
    MPI."""
    local = dict.fromkeys(("UCX_NET_DEVICES", "GLOO_SOCKET_IFNAME", "HYDRA_IFACE"), loopback_name())
    local |= {
        "HYDRA_LAUNCHER": "fork",
        "HYDRA_RMK": "user",
        "MPIR_CVAR_SUPPRESS_ABORT_MESSAGE": "1",
    }
    return local | {k: v for k, v in os.environ.items() if not k.startswith(("PMI_", "PMIX_"))}


def find_mpiexec() -> str | None:
    """The one installed beside this Python belongs to its MPI library, so it comes first."""
    return shutil.which("mpiexec", path=Path(sys.executable).parent) or shutil.which("mpiexec")


def launch(ranks: int, arguments: Sequence[str]) -> int:
    """Run `seisbatch ARGUMENTS` under mpiexec, and return its exit status."""
    load_mpi()
    if not (mpiexec := find_mpiexec()):
        raise SeisbatchError(
            "--ranks needs mpiexec, and there is none on the PATH",
            "Install seisbatch with its [mpi] extra, or start the ranks with srun.",
        )
    child = subprocess.Popen(
        [mpiexec, "-n", str(ranks), sys.executable, "-m", "seisbatch", *arguments],
        env=_environment(),
        stdin=subprocess.DEVNULL,
        preexec_fn=_die_with_parent,
    )
    # mpiexec passes SIGTERM on to the ranks, but dies of SIGUSR2.
    for number in (signal.SIGTERM, signal.SIGUSR2, signal.SIGINT):
        signal.signal(number, lambda *_: child.terminate())
    status = child.wait()
    return status if status >= 0 else 128 - status


def _die_with_parent() -> None:
    """A killed command must not leave its ranks writing."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
