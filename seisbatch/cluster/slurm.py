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
    # Inside a job, its SLURM_ variables would pass for the new job's own.
    dropped = ("SLURM_", "SBATCH_", "SQUEUE_", "SCANCEL_")
    environment = {k: v for k, v in os.environ.items() if not k.startswith(dropped) or k in _KEPT}
    try:
        done = subprocess.run(
            command, input=text or "", capture_output=True, text=True, env=environment
        )
    except FileNotFoundError as error:
        raise SeisbatchError(
            f"{command[0]} is not on the PATH",
            "Run this on a SLURM login node, outside any container, or add --dry-run.",
        ) from error
    if check and done.returncode:
        raise SeisbatchError(
            f"{command[0]} failed: {' '.join((done.stderr or done.stdout).split())}",
            "Check the profile's account, partitions and resources; --dry-run shows the scripts.",
        )
    return done


def sbatch(*arguments: str) -> str:
    """The new job's number."""
    return call("sbatch", "--parsable", *arguments).stdout.strip().partition(";")[0]


def scrontab_enabled() -> bool:
    settings = call("scontrol", "show", "config").stdout.splitlines()
    enabled = any(line.startswith("ScronParameters") and "enable" in line for line in settings)
    return enabled and bool(shutil.which("scrontab"))  # Debian 12 packages SLURM without it
