"""Calls to SLURM's own commands."""

import os
import shutil
import subprocess

from seisbatch.errors import SeisbatchError

#: Any other SBATCH_ variable would overrule a script's own lines; see `scripts.site_options`.
KEPT_FOR_SBATCH = ("SBATCH_EXPORT", "SBATCH_CLUSTERS")
_KEPT = ("SLURM_CONF", "SLURM_CONF_SERVER", "SLURM_CLUSTERS", *KEPT_FOR_SBATCH)


def call(
    *command: str, text: str | None = None, check: bool = True
) -> subprocess.CompletedProcess[str]:
    """Run one of SLURM's commands with `text` as its input, and return the finished process.

    Raises:
        SeisbatchError: The command is not installed, or it failed and `check` is true.
    """
    # Inside a job, that job's SLURM_ variables would be taken for those of the new job.
    dropped_prefixes = ("SLURM_", "SBATCH_", "SQUEUE_", "SCANCEL_")
    environment = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith(dropped_prefixes) or name in _KEPT
    }
    try:
        process = subprocess.run(
            command, input=text or "", capture_output=True, text=True, env=environment
        )
    except FileNotFoundError as error:
        raise SeisbatchError(
            f"{command[0]} is not on the PATH",
            "Run this on a SLURM login node, outside any container, or add --dry-run.",
        ) from error
    if check and process.returncode:
        raise SeisbatchError(
            f"{command[0]} failed: {' '.join((process.stderr or process.stdout).split())}",
            "Check the profile's account, partitions and resources; --dry-run shows the scripts.",
        )
    return process


def sbatch(*arguments: str) -> str:
    """Submit a job with these arguments of sbatch, and return its job number."""
    return call("sbatch", "--parsable", *arguments).stdout.strip().partition(";")[0]


def scrontab_enabled() -> bool:
    """Return whether the cluster has scrontab turned on, and the command is installed."""
    settings = call("scontrol", "show", "config").stdout.splitlines()
    enabled = any(line.startswith("ScronParameters") and "enable" in line for line in settings)
    return enabled and bool(shutil.which("scrontab"))  # Debian 12 packages SLURM without it
