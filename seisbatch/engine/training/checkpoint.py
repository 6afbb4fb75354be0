"""Where a training stands, saved so that it goes on exactly, on any number of ranks."""

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
from torch import Tensor

from seisbatch.engine.training.optimiser import with_prefix
from seisbatch.storage.files import write_bytes

FORMAT_VERSION = 1


@dataclass(kw_only=True)
class Checkpoint:
    """The state of a training.

    Attributes:
        key: The digest of the data and settings.
        seed: How many seeds are finished.
        epoch: How many epochs of the current seed are finished.
        step: How many steps of the current epoch are finished.
        loss_sum: The sum of the losses of those steps.
        pace: The batch size and the learning rate, which the GPUs of the first run may have raised.
        history: A row for each finished epoch of any seed.
        trainer: What `Trainer.state` gave. It is empty between two seeds.
        best: The weights that have had the lowest held-out loss so far.
    """

    key: str
    seed: int = 0
    epoch: int = 0
    step: int = 0
    loss_sum: float = 0.0
    pace: dict[str, float] = field(default_factory=dict)
    history: list[dict[str, Any]] = field(default_factory=list)
    trainer: dict[str, Tensor] = field(default_factory=dict)
    best: dict[str, Tensor] = field(default_factory=dict)

    def save(self, path: Path) -> None:
        """Write the checkpoint as one safetensors file, atomically."""
        position = {
            name: value for name, value in vars(self).items() if name not in ("trainer", "best")
        }
        tensors = {f"trainer/{name}": value for name, value in self.trainer.items()}
        tensors |= {f"best/{name}": value for name, value in self.best.items()}
        metadata = {"format_version": str(FORMAT_VERSION), "position": json.dumps(position)}
        stored = {name: value.cpu().contiguous() for name, value in tensors.items()}
        write_bytes(path, safetensors.torch.save(stored, metadata))


def resume(path: Path, key: str) -> Checkpoint:
    """Return the checkpoint at `path` if it has this key, and otherwise a fresh start."""
    try:
        with safetensors.safe_open(path, framework="pt") as file:
            position = json.loads(file.metadata()["position"])
            if position["key"] == key and int(file.metadata()["format_version"]) <= FORMAT_VERSION:
                tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
                return Checkpoint(
                    **position,
                    trainer=with_prefix(tensors, "trainer/"),
                    best=with_prefix(tensors, "best/"),
                )
    except (FileNotFoundError, safetensors.SafetensorError):
        pass
    return Checkpoint(key=key)
