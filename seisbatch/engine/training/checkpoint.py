"""Where a training stands, saved so that it goes on exactly, on any number of ranks."""

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
from torch import Tensor

from seisbatch.engine.training.optimiser import under
from seisbatch.storage.files import write_bytes

FORMAT_VERSION = 1


@dataclass(kw_only=True)
class Checkpoint:
    """`key` stands for the data and settings. `history` has a row for each finished epoch."""

    key: str
    seed: int = 0
    epoch: int = 0
    step: int = 0
    loss_sum: float = 0.0
    history: list[dict[str, Any]] = field(default_factory=list)
    trainer: dict[str, Tensor] = field(default_factory=dict)
    best: dict[str, Tensor] = field(default_factory=dict)

    def save(self, path: Path) -> None:
        position = {k: v for k, v in vars(self).items() if k not in ("trainer", "best")}
        tensors = {f"trainer/{name}": value for name, value in self.trainer.items()}
        tensors |= {f"best/{name}": value for name, value in self.best.items()}
        metadata = {"format_version": str(FORMAT_VERSION), "position": json.dumps(position)}
        stored = {name: value.cpu().contiguous() for name, value in tensors.items()}
        write_bytes(path, safetensors.torch.save(stored, metadata))


def resume(path: Path, key: str) -> Checkpoint:
    """The checkpoint at `path` if it is of this very training, and otherwise a fresh start."""
    try:
        with safetensors.safe_open(path, framework="pt") as file:
            position = json.loads(file.metadata()["position"])
            if position["key"] == key and int(file.metadata()["format_version"]) <= FORMAT_VERSION:
                tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
                return Checkpoint(
                    **position, trainer=under(tensors, "trainer/"), best=under(tensors, "best/")
                )
    except (FileNotFoundError, safetensors.SafetensorError):
        pass
    return Checkpoint(key=key)
