"""Find the two files of a SeisBench model, without importing SeisBench or using the network."""

import glob
import os
import re
from pathlib import Path

from seisbatch.errors import SeisbatchError

#: SeisBench saves NAME.pt and NAME.json, and adds an ending such as .v2 if they have a version.
_FILE_NAME = re.compile(r"(?P<name>.+)\.(pt|json)(?P<version>\.v[\w.]+)?")
REMEDY = (
    "Give --model the .pt file that SeisBench's `save` wrote, or the name of a model in its cache. "
    "To put one there, run this once on a machine with a network: python -c "
    "'import seisbench.models as m; m.PhaseNet.from_pretrained(\"instance\")'"
)


def cache_folder() -> Path:
    """Return the folder in which SeisBench keeps the pretrained models that it has downloaded."""
    root = os.environ.get("SEISBENCH_CACHE_ROOT", "~/.seisbench")
    return Path(root).expanduser() / "models" / "v3"


def companion(path: Path, suffix: str) -> Path:
    """Return the file with this suffix that belongs to the same model as `path`.

    >>> companion(Path("instance.pt.v2"), "json").name, companion(Path("mine"), "pt").name
    ('instance.json.v2', 'mine.pt')
    """
    parts = _FILE_NAME.fullmatch(path.name)
    name, version = (parts["name"], parts["version"] or "") if parts else (path.name, "")
    return path.parent / f"{name}.{suffix}{version}"


def locate(path: Path, architecture: str | None) -> Path:
    """Return the file of weights that `--model` means.

    Args:
        path: Either file of a model, their common name, or the name of a pretrained model, such as
            `instance` or `PhaseNet/instance`. The newest version that exists is taken.
        architecture: The model's class, if the job names it.

    Raises:
        SeisbatchError: There is no such model, or the cache has the name for several classes.
    """
    path = path.expanduser()
    if weights := _newest(path):
        return weights
    named = []
    if not path.is_absolute() and len(path.parts) in (1, 2):
        wanted = (path.parent.name or architecture or "").lower()
        folders = sorted(cache_folder().glob(glob.escape(wanted) or "*"))
        named = [weights for folder in folders if (weights := _newest(folder / path.name))]
    if not named:
        raise SeisbatchError(
            f"There is no SeisBench model {path}, as a file or in {cache_folder()}", REMEDY
        )
    if len(named) > 1:
        choices = " or ".join(f"{weights.parent.name}/{path.name}" for weights in named)
        raise SeisbatchError(
            f"{cache_folder()} has {len(named)} models named {path}", f"Give --model {choices}."
        )
    return named[0]


def _newest(path: Path) -> Path | None:
    """Return the weights that belong to `path`, or else their highest version, if any exist."""
    weights = companion(path, "pt")
    if weights.is_file():
        return weights
    versions = weights.parent.glob(f"{glob.escape(weights.name)}.v*")
    return max(
        (version for version in versions if not version.name.endswith(".partial")),
        key=lambda version: [int(number) for number in re.findall(r"\d+", version.name)],
        default=None,
    )
