"""What `train` needs of a method's model."""

from collections.abc import Callable, Mapping
from typing import Any, Protocol, runtime_checkable

import numpy as np
import torch

from seisbatch.core.columns import Columns
from seisbatch.methods.windows import Windows


class Trainable(Protocol):
    """What `train` needs of any kind of model."""

    @property
    def name(self) -> str:
        """Names the model in its files, and the shipped one's folder."""

    @property
    def architecture(self) -> dict[str, Any]:
        """What is built when training starts from nothing."""

    @property
    def needs(self) -> str:
        """The labels that training needs and how to give them, as a sentence."""

    def examples(self, windows: Windows, rng: np.random.Generator | None) -> Columns:
        """Examples from the labelled windows, augmented if there is an `rng`.

        `input` is what the model is called with, and `row` the window that it came from. With a
        column `class`, training on one class alone is refused.
        """


class Learner(Trainable, Protocol):
    """A network, trained by gradient descent over all ranks."""

    def network(self, architecture: Mapping[str, Any]) -> torch.nn.Module: ...

    def loss(self, output: Any, batch: Mapping[str, torch.Tensor]) -> torch.Tensor:
        """One loss per example."""


@runtime_checkable
class Scored(Protocol):
    """A learner with measures that say more than its loss."""

    def scores(self, output: Any, batch: Mapping[str, torch.Tensor]) -> dict[str, torch.Tensor]:
        """One value per example, NaN where it does not apply."""


@runtime_checkable
class Fitter(Trainable, Protocol):
    """A model that is fitted in one go, on one rank."""

    def fit(self, examples: Columns, seed: int) -> dict[str, np.ndarray]:
        """The model as plain arrays."""


#: Trains on examples in memory under the job's `train` keys, and gives the weights.
Fit = Callable[[Learner | Fitter, Columns], dict[str, np.ndarray]]
