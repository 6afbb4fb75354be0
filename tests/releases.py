"""Earlier releases, taken from the repository's history. They are the truth for compatibility."""

import io
import subprocess
import tarfile
from pathlib import Path

COMMITS = {"0.1.0": "12ad3b3", "0.2.0": "ac40891"}


def checkout(folder: Path, version: str = "0.1.0") -> Path:
    """Write a release's package and the folders beside it into a folder, and return that."""
    command = ["git", "archive", COMMITS[version], "seisbatch", "jobs", "slurm", "recipes"]
    packed = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, check=True)
    with tarfile.open(fileobj=io.BytesIO(packed.stdout)) as archive:
        for member in archive:
            if content := archive.extractfile(member):
                (path := folder / member.name).parent.mkdir(parents=True, exist_ok=True)
                path.write_bytes(content.read())
    return folder
