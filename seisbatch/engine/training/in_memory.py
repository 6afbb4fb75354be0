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
    """Train or fit a model on examples in memory, with one seed, and return its weights."""
    if isinstance(learner, Fitter):
        return learner.fit(examples, settings.seed)
    network = _train(settings, device, learner, examples).network
    return {name: value.cpu().numpy() for name, value in network.state_dict().items()}


def learning_curve(
    learner: Learner, split: Split, settings: Train, device: torch.device, world: World
) -> list[dict[str, Any]]:
    """Return the held-out scores after training on each of `settings.sizes` examples.

    All ranks call it together, and each size is trained by one rank. Only sizes below that of the
    whole training set are used.
    """

    def row(size: int) -> dict[str, Any]:
        order = np.random.default_rng(settings.seed).permutation(len(split.train))
        trainer = _train(settings, device, learner, split.train.read(order[:size]))
        return {"examples": size, **scores(trainer, split)}

    sizes: Sequence[int] = sorted(size for size in settings.sizes if size < len(split.train))
    return world.map(sizes, row)


@torch.no_grad()
def scores(trainer: Trainer, split: Split) -> dict[str, float]:
    """Return the held-out mean of each of the learner's measures, or else that of its loss.

    Only the first `_SCORED_EXAMPLES` of the held-out examples are scored.
    """
    learner, network = trainer.learner, trainer.network.eval()
    count = min(len(split.held_out), _SCORED_EXAMPLES)
    by_name: dict[str, list[torch.Tensor]] = {}
    for numbers in np.array_split(np.arange(count), -(-count // 100)):
        batch = trainer.tensors(split.held_out.read(numbers))
        output = network(batch["input"])
        if isinstance(learner, Scored):
            batch_scores = learner.scores(output, batch)
        else:
            batch_scores = {"loss": learner.loss(output, batch)}
        for name, values in batch_scores.items():
            by_name.setdefault(name, []).append(values.float())
    return {name: float(torch.cat(parts).nanmean()) for name, parts in by_name.items()}


def _train(settings: Train, device: torch.device, learner: Learner, examples: Columns) -> Trainer:
    torch.manual_seed(settings.seed)
    trainer = Trainer(learner, learner.network(learner.architecture), settings, device, 1)
    rng = np.random.default_rng(settings.seed)
    count = len(examples["input"])
    # Few examples get smaller batches, so that an epoch still has some steps.
    size = min(settings.batch_size, max(count // 16, 8), count)
    steps = count // size
    for epoch in range(settings.epochs):
        for step, rows in enumerate(rng.permutation(count)[: steps * size].reshape(steps, size)):
            rate = learning_rate(settings, (epoch + step / steps) / settings.epochs)
            trainer.step(take(examples, rows), size, rate)
    return trainer
