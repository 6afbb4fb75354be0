"""Release 0.1.0, taken from the repository's history: the baseline of speed and of
compatibility."""

import io
import subprocess
import tarfile
from pathlib import Path

COMMIT = "12ad3b3"


def checkout(folder: Path) -> Path:
    """Its package and the folders beside it, to be put on PYTHONPATH."""
    command = ["git", "archive", COMMIT, "seisbatch", "jobs", "slurm", "recipes"]
    packed = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, check=True)
    with tarfile.open(fileobj=io.BytesIO(packed.stdout)) as archive:
        for member in (own for own in archive if own.isfile()):
            (path := folder / member.name).parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes((archive.extractfile(member) or io.BytesIO()).read())
    return folder
