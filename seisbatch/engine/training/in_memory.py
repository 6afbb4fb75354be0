"""Trainings that fit in one process's memory: for comparisons and learning curves."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from seisbatch.core.columns import Columns, take
from seisbatch.engine.parallel.ranks import World
from seisbatch.engine.training.examples import Split
from seisbatch.engine.training.optimiser import Trainer, learning_rate
from seisbatch.jobfile.keys import Train
from seisbatch.methods.protocol import Fitter, Learner, Scored

_SCORED_EXAMPLES = 2000


def fit_weights(
    settings: Train, device: torch.device, learner: Learner | Fitter, examples: Columns
) -> dict[str, np.ndarray]:
    if isinstance(learner, Fitter):
        return learner.fit(examples, settings.seed)
    network = _train(settings, device, learner, examples).network
    return {name: value.cpu().numpy() for name, value in network.state_dict().items()}


def learning_curve(
    learner: Learner, split: Split, settings: Train, device: torch.device, world: World
) -> list[dict[str, Any]]:
    """Held-out scores after training on each of `settings.sizes` examples, a size to a rank."""

    def row(size: int) -> dict[str, Any]:
        order = np.random.default_rng(settings.seed).permutation(len(split.train))
        trainer = _train(settings, device, learner, split.train.read(order[:size]))
        return {"examples": size, **scores(trainer, split)}

    sizes: Sequence[int] = sorted(size for size in settings.sizes if size < len(split.train))
    return world.map(sizes, row)


@torch.no_grad()
def scores(trainer: Trainer, split: Split) -> dict[str, float]:
    """The learner's own measures on the first held-out examples, or else their mean loss."""
    learner, network = trainer.learner, trainer.network.eval()
    count = min(len(split.held_out), _SCORED_EXAMPLES)
    found: dict[str, list[torch.Tensor]] = {}
    for numbers in np.array_split(np.arange(count), -(-count // 100)):
        batch = trainer.tensors(split.held_out.read(numbers))
        output = network(batch["input"])
        own = (
            learner.scores(output, batch)
            if isinstance(learner, Scored)
            else {"loss": learner.loss(output, batch)}
        )
        for name, values in own.items():
            found.setdefault(name, []).append(values.float())
    return {name: float(torch.cat(parts).nanmean()) for name, parts in found.items()}


def _train(settings: Train, device: torch.device, learner: Learner, examples: Columns) -> Trainer:
    torch.manual_seed(settings.seed)
    trainer = Trainer(learner, learner.network(learner.architecture), settings, device, 1)
    rng, count = np.random.default_rng(settings.seed), len(examples["input"])
    # Smaller batches for few examples, so that an epoch still has some steps.
    size = min(settings.batch_size, max(count // 16, 8), count)
    steps = count // size
    for epoch in range(settings.epochs):
        for step, rows in enumerate(rng.permutation(count)[: steps * size].reshape(steps, size)):
            rate = learning_rate(settings, (epoch + step / steps) / settings.epochs)
            trainer.step(take(examples, rows), size, rate)
    return trainer
