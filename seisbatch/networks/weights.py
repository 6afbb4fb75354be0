"""Trained models on disk: safetensors weights with a JSON description. Nothing is unpickled."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import safetensors.numpy

from seisbatch.errors import SeisbatchError, one_line
from seisbatch.storage import limits
from seisbatch.storage.files import digest, file_digest, write_bytes, write_json

FORMAT_VERSION = 1
WEIGHTS = "model.safetensors"
SHIPPED = Path(__file__).parents[1] / "shipped"
_REMEDY = "Give --model the folder that `seisbatch train` wrote, or leave it out."


@dataclass(frozen=True, kw_only=True)
class Model:
    """`name` says which network the weights fit, and `architecture` how to build it."""

    name: str
    architecture: dict[str, Any]
    weights: dict[str, np.ndarray]
    training: dict[str, Any]
    path: Path | None = None
    key: str = ""

    def save(self, folder: Path) -> None:
        """The description is also inside the weights, so that one rename replaces a model."""
        description = {
            "format_version": FORMAT_VERSION,
            "name": self.name,
            "architecture": self.architecture,
            "training": self.training,
        }
        metadata = {"seisbatch": json.dumps(description)}
        write_bytes(folder / WEIGHTS, safetensors.numpy.save(self.weights, metadata))
        readable = {key: value for key, value in self.training.items() if key != "groups"}
        write_json(folder / "model.json", {**description, "training": readable})

    def saw(self, groups: list[str]) -> np.ndarray:
        """Which of these events (or records without one) the model was trained on."""
        trained = set(self.training.get("groups", ()))
        return np.array([group_key(group) in trained for group in groups], dtype=bool)


def group_key(group: str) -> str:
    return digest(group)[:10]


def load_model(path: Path | None, name: str) -> Model:
    """The model at `path` (a folder or either of its files), or the shipped one called `name`.

    The path `shipped` also means the latter, for fine-tuning it.
    """
    if path is None or (path == Path("shipped") and not path.exists()):
        path = SHIPPED / name
    if path.is_dir():
        path = path / WEIGHTS
    elif path.suffix == ".json":
        path = path.with_suffix(".safetensors")
    if not path.is_file():
        raise SeisbatchError(f"There is no model at {path}", _REMEDY)
    if path.stat().st_size > limits.FILE_BYTES:
        raise SeisbatchError(f"{path} is larger than {limits.FILE_BYTES:,} bytes", _REMEDY)
    try:
        with safetensors.safe_open(path, framework="numpy") as file:
            description = json.loads(file.metadata()["seisbatch"])
            weights = {key: file.get_tensor(key) for key in file.keys()}  # noqa: SIM118
        version = description.pop("format_version")
        if version > FORMAT_VERSION:
            raise SeisbatchError(
                f"{path} has format version {version}; this release reads {FORMAT_VERSION}",
                "Upgrade seisbatch.",
            )
        model = Model(**description, weights=weights, path=path, key=file_digest(path))
    except (safetensors.SafetensorError, OSError, KeyError, TypeError, ValueError) as error:
        cause = f"{path} is not a seisbatch model ({one_line(error)})"
        raise SeisbatchError(cause, _REMEDY) from error
    if model.name != name:
        raise SeisbatchError(
            f"{path} holds a {model.name} model, but this job needs {name}",
            "Give the job and settings that it was trained with, or another model.",
        )
    if not all(np.isfinite(array).all() for array in weights.values()):
        raise SeisbatchError(f"{path} holds weights that are not finite", "Train it again.")
    return model
