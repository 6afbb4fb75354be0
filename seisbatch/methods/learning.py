"""What `train` needs of a method's model."""

from collections.abc import Callable, Mapping
from typing import Any, Protocol, runtime_checkable

import numpy as np
import torch

from seisbatch.core.columns import Columns
from seisbatch.methods.windows import Windows


class Trainable(Protocol):
    """The members that every kind of model has, be it a `Learner` or a `Fitter`."""

    @property
    def name(self) -> str:
        """The model's name in its files, which is also that of the shipped model's folder."""

    @property
    def architecture(self) -> dict[str, Any]:
        """The description of the model that is built when training starts from nothing."""

    @property
    def needs(self) -> str:
        """A sentence that tells the user which labels training needs, and how to give them."""

    def examples(self, windows: Windows, rng: np.random.Generator | None) -> Columns:
        """Return training examples made from those of the windows that are labelled.

        Args:
            windows: A batch of prepared records, with their marks and grades.
            rng: The source of random augmentation, or None if there is to be none.

        Returns:
            A table with one row for each example. `input` is what the model is called with, and
            `row` is the index of the window that it came from. If there is a column `class`,
            training on one class alone is refused.
        """


class Learner(Trainable, Protocol):
    """A network that is trained by gradient descent over all ranks.

    >>> class OnsetRegression:
    ...     name = "onset-regression"
    ...     architecture = {"samples": 600}
    ...     needs = "Give P times with --labels TABLE."
    ...
    ...     def examples(self, windows, rng):
    ...         time_s = windows.mark_s("P").astype(np.float32)
    ...         rows = np.flatnonzero(np.isfinite(time_s))
    ...         return {"row": rows, "input": windows.samples[rows], "time_s": time_s[rows]}
    ...
    ...     def network(self, architecture):
    ...         return torch.nn.Linear(architecture["samples"], 1)
    ...
    ...     def loss(self, output, batch):
    ...         return (output[:, 0] - batch["time_s"]) ** 2
    >>> OnsetRegression().loss(torch.tensor([[3.0]]), {"time_s": torch.tensor([1.0])})
    tensor([4.])
    """

    def network(self, architecture: Mapping[str, Any]) -> torch.nn.Module:
        """Return an untrained network of this architecture."""

    def loss(self, output: Any, batch: Mapping[str, torch.Tensor]) -> torch.Tensor:
        """Return one loss for each example.

        Args:
            output: What the network returned for `batch["input"]`.
            batch: Some rows of the table that `examples` returned, as tensors.
        """


@runtime_checkable
class Scored(Protocol):
    """A learner that also reports measures which say more than its loss, such as accuracy.

    >>> class Classifier:
    ...     def scores(self, output, batch):
    ...         return {"accuracy": ((output > 0) == batch["class"].bool()).float()}
    >>> isinstance(Classifier(), Scored)
    True
    """

    def scores(self, output: Any, batch: Mapping[str, torch.Tensor]) -> dict[str, torch.Tensor]:
        """Return each measure by name, with a value for each example, or NaN where none applies.

        The arguments are those of `Learner.loss`.
        """


@runtime_checkable
class Fitter(Trainable, Protocol):
    """A model that is fitted in one go, on one rank.

    >>> class MeanWaveform:  # its other members are as in the example of `Learner`
    ...     def fit(self, examples, seed):
    ...         return {"template": examples["input"].mean(axis=0)}
    >>> MeanWaveform().fit({"input": np.array([[0.0, 1.0], [2.0, 3.0]])}, seed=0)
    {'template': array([1., 2.])}
    """

    def fit(self, examples: Columns, seed: int) -> dict[str, np.ndarray]:
        """Fit the model.

        Args:
            examples: All training examples, as `examples` returned them.
            seed: The seed of any random choice.

        Returns:
            The model's weights as plain arrays, by name.
        """


#: A function that trains on examples in memory, under the job's `train` keys, and returns the
#: weights.
Fit = Callable[[Learner | Fitter, Columns], dict[str, np.ndarray]]
