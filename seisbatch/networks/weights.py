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
    """A trained model: its weights, and all that is needed to build its network.

    Attributes:
        name: Which network the weights fit, such as `ss-dense`.
        architecture: The keyword arguments with which that network is built, as JSON values.
        weights: The arrays, by their names in the network.
        training: How it was trained, as JSON values. Under `groups` it lists the `group_key` of
            each event that it was trained on.
        path: The file that it was loaded from, if any.
        key: A hash of that file, by which the results of different models are told apart.

    >>> model = Model(
    ...     name="example", architecture={"channels": 4}, weights={"bias": np.zeros(4)},
    ...     training={"groups": [group_key("first event")]},
    ... )
    >>> model.was_trained_on(["first event", "second event"]).tolist()
    [True, False]
    """

    name: str
    architecture: dict[str, Any]
    weights: dict[str, np.ndarray]
    training: dict[str, Any]
    path: Path | None = None
    key: str = ""

    def save(self, folder: Path) -> None:
        """Write the model as model.safetensors, and its description as model.json.

        The JSON file is only for people to read. The description is also stored with the weights,
        so that one atomic rename replaces a whole model.

        Args:
            folder: Where both files go. It is made if it does not exist.
        """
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

    def was_trained_on(self, groups: list[str]) -> np.ndarray:
        """Return which events the model was trained on.

        Args:
            groups: The names of events. A record without an event is a group of its own.

        Returns:
            A boolean array with an element for each name.
        """
        trained = set(self.training.get("groups", ()))
        return np.array([group_key(group) in trained for group in groups], dtype=bool)


def group_key(group: str) -> str:
    """Return the short hash under which a model lists an event that it was trained on."""
    return digest(group)[:10]


def load_model(path: Path | None, name: str) -> Model:
    """Load a model, and check that it is one for the network called `name`.

    Args:
        path: The model's folder, or either of its files. None means the shipped model called
            `name`. So does the path `shipped` if there is no such file, which serves to fine-tune
            it.
        name: The name that the model must have.

    Raises:
        SeisbatchError: The model is missing, damaged, too new, or for another network.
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
