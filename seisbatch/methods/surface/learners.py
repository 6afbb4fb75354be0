"""The labelled examples, and the paper's network. Its other learners are in classical.py."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from seisbatch.core.columns import Columns
from seisbatch.methods.protocol import Windows
from seisbatch.methods.surface.features import NAMES
from seisbatch.methods.surface.prepare import WAVES, WindowParts
from seisbatch.networks.layers import BatchNorm


def squash(features: np.ndarray) -> np.ndarray:
    """Return the features' inverse hyperbolic sine, in 32 bits.

    Ratios span many decades and both signs. This leaves them all of a size that suits any learner.
    """
    return np.arcsinh(features).astype(np.float32)


@dataclass(frozen=True)
class Labelled:
    """The part that all learners share: how graded components become examples."""

    needs: str = (
        "It needs both accepted and rejected waveforms: give --labels TABLE with the columns "
        "record_id or source_file, and grade."
    )

    def examples(self, windows: Windows, rng: np.random.Generator | None) -> Columns:
        """Return one example for each graded component. Its class is 1 if it is fair or good."""
        features = WindowParts.of(windows.samples).features
        grades = np.column_stack(
            [
                windows.grade(wave, list(windows.table[f"files_{component}"]))
                for component, wave in WAVES.items()
            ]
        )
        known = np.isfinite(grades + features[..., 0])
        rows, components = np.nonzero(known)
        return {
            "row": rows,
            "component": components,
            "input": squash(features[known]),
            "class": (grades[known] > 0).astype(np.int64),
        }


class QualityNet(nn.Sequential):
    """A network from squashed features to the logit of acceptance. It standardises them first."""

    def __init__(self, width: int, layers: int, dropout: float) -> None:
        sizes = [len(NAMES), *[width] * (layers - 1)]
        hidden = [(nn.Linear(size, width), nn.ReLU(), nn.Dropout(dropout)) for size in sizes]
        super().__init__(
            nn.Unflatten(1, (len(NAMES), 1)),
            BatchNorm(len(NAMES), centred=True),
            nn.Flatten(),
            *(part for layer in hidden for part in layer),
            nn.Linear(width, 1),
            nn.Flatten(0),
        )


@dataclass(frozen=True)
class NetworkLearner(Labelled):
    """The `Learner` of `QualityNet`."""

    name: str = "surface-network"

    @property
    def architecture(self) -> dict[str, Any]:
        return {"width": 256, "layers": 3, "dropout": 0.1}

    def network(self, architecture: Mapping[str, Any]) -> QualityNet:
        return QualityNet(**architecture)

    def loss(self, output: Tensor, batch: Mapping[str, Tensor]) -> Tensor:
        target = batch["class"].float()
        return nn.functional.binary_cross_entropy_with_logits(
            output.float(), target, reduction="none"
        )

    def scores(self, output: Tensor, batch: Mapping[str, Tensor]) -> dict[str, torch.Tensor]:
        return {"accuracy": ((output > 0) == batch["class"].bool()).float()}
