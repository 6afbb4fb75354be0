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
    """Return the name of the loopback interface, which is `lo` on Linux and `lo0` on macOS."""
    return next((name for _, name in socket.if_nameindex() if re.fullmatch(r"lo\d*", name)), "lo")


def _environment() -> dict[str, str]:
    """Return the environment for mpiexec.

    Ranks on one machine keep to its loopback interface, unless the user's own variables say
    otherwise. They never join the MPI of a SLURM step.
    """
    interface_variables = ("UCX_NET_DEVICES", "GLOO_SOCKET_IFNAME", "HYDRA_IFACE")
    defaults = dict.fromkeys(interface_variables, loopback_name())
    defaults |= {
        "HYDRA_LAUNCHER": "fork",
        "HYDRA_RMK": "user",
        "MPIR_CVAR_SUPPRESS_ABORT_MESSAGE": "1",
    }
    inherited = {
        name: value for name, value in os.environ.items() if not name.startswith(("PMI_", "PMIX_"))
    }
    return defaults | inherited


def find_mpiexec() -> str | None:
    """Return the path of mpiexec, or None if there is none.

    The one installed beside this Python belongs to its MPI library, so it comes before the PATH.
    """
    return shutil.which("mpiexec", path=Path(sys.executable).parent) or shutil.which("mpiexec")


def launch(ranks: int, arguments: Sequence[str]) -> int:
    """Run `seisbatch ARGUMENTS` under mpiexec, and return its exit status."""
    load_mpi()
    mpiexec = find_mpiexec()
    if not mpiexec:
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
    for signal_number in (signal.SIGTERM, signal.SIGUSR2, signal.SIGINT):
        signal.signal(signal_number, lambda *_: child.terminate())
    status = child.wait()
    return status if status >= 0 else 128 - status


def _die_with_parent() -> None:
    """Have Linux kill this process when its parent dies, so that no ranks are left writing."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
