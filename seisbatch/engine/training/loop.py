"""The training loop: seeds, epochs, early stopping and checkpoints.

Every batch is a function of the seed, the epoch and the step alone, and ranks take slices of it.
So the number of ranks, and any break, change the result only by rounding.
"""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch

from seisbatch.engine.parallel import stop
from seisbatch.engine.parallel.progress import duration, log_info
from seisbatch.engine.parallel.ranks import SharedError, World
from seisbatch.engine.scanning.feed import prefetch
from seisbatch.engine.training.checkpoint import Checkpoint
from seisbatch.engine.training.examples import Split
from seisbatch.engine.training.optimiser import Trainer, learning_rate
from seisbatch.errors import Stopped
from seisbatch.jobfile.keys import Train


@dataclass(frozen=True, kw_only=True)
class TrainingLoop:
    """Trains a network once for each seed, and keeps the best weights in `state`.

    Attributes:
        new_trainer: It returns the trainer with which a seed starts.
        split: The examples.
        settings: The job's `train` keys.
        world: The ranks, which must be in a process group.
        state: Where the training stands. It is changed in place.
        path: The file in which `state` is saved.
    """

    new_trainer: Callable[[], Trainer]
    split: Split
    settings: Train
    world: World
    state: Checkpoint
    path: Path

    def run(self) -> None:
        """Go on from `state` to the end of the last seed. All ranks call it together."""
        state = self.state
        while state.seed < self.settings.seeds:
            torch.manual_seed(self.settings.seed + state.seed)
            trainer = self.new_trainer()
            if state.trainer:
                trainer.restore(state.trainer)
            finished = False
            while not finished:
                with stop.deferred() as request:
                    finished = self._epoch(trainer, request)
                    if finished:
                        state.seed += 1
                        state.epoch = 0
                    self._save(None if finished else trainer)

    def _epoch(self, trainer: Trainer, request: stop.StopRequest) -> bool:
        """Train and score one epoch, and return whether this seed is finished."""
        state, settings = self.state, self.settings
        started = time.monotonic()
        row = {
            "seed": settings.seed + state.seed,
            "epoch": state.epoch + 1,
            "train_loss": self._learn(trainer, request),
            "held_out_loss": self._score(trainer),
        }
        if not math.isfinite(row["train_loss"] + row["held_out_loss"]):
            raise SharedError(
                f"Training diverged in epoch {row['epoch']}", "Lower train.learning_rate."
            )
        if all(row["held_out_loss"] < earlier["held_out_loss"] for earlier in state.history):
            state.best = {
                name: tensor.detach().cpu().clone()
                for name, tensor in trainer.network.state_dict().items()
            }
        state.history.append(row)
        state.epoch += 1
        state.step = 0
        state.loss_sum = 0.0
        log_info(
            self.world,
            f"train: seed {state.seed + 1} of {settings.seeds}, epoch {state.epoch} of "
            f"{settings.epochs}: loss {row['train_loss']:.4g}, "
            f"held out {row['held_out_loss']:.4g}, in {duration(time.monotonic() - started)}",
        )
        losses = [earlier["held_out_loss"] for earlier in state.history[-state.epoch :]]
        epochs_since_best = len(losses) - 1 - int(np.argmin(losses))
        return state.epoch >= settings.epochs or epochs_since_best >= (
            settings.patience or math.inf
        )

    def _learn(self, trainer: Trainer, request: stop.StopRequest) -> float:
        """Take the remaining steps of the epoch, and return its mean loss for one example."""
        state, settings, world = self.state, self.settings, self.world
        examples = self.split.train
        size = min(settings.batch_size, len(examples))
        steps = len(examples) // size
        rng = np.random.default_rng([settings.seed, state.seed, state.epoch])
        batches = rng.permutation(len(examples))[: steps * size].reshape(steps, size)
        rank_batches = np.array_split(batches, world.size, axis=1)[world.rank]
        torch_seed = int(rng.integers(2**40))
        total = torch.zeros((), dtype=torch.float64, device=trainer.device)
        checkpoint_due = time.monotonic() + settings.checkpoint_s
        remaining = range(state.step, steps)
        for step, batch in prefetch(lambda step: examples.read(rank_batches[step]), remaining):
            torch.manual_seed(torch_seed + step * world.size + world.rank)
            share_done = (state.epoch + step / steps) / settings.epochs
            total += trainer.step(batch, size, learning_rate(settings, share_done))
            if world.any(request.received or time.monotonic() > checkpoint_due):
                state.step = step + 1
                state.loss_sum += sum(world.allgather(float(total)))
                total.zero_()
                self._save(trainer)
                if world.any(request.received):
                    raise Stopped(together=True)
                checkpoint_due = time.monotonic() + settings.checkpoint_s
        return (state.loss_sum + sum(world.allgather(float(total)))) / (steps * size)

    def _score(self, trainer: Trainer) -> float:
        """Return the mean held-out loss, with each example scored exactly once."""
        examples, world = self.split.held_out, self.world
        numbers = np.array_split(np.arange(len(examples)), world.size)[world.rank]
        size = max(1, self.settings.batch_size // world.size)
        batches = (numbers[first : first + size] for first in range(0, len(numbers), size))
        total = sum(float(trainer.score(batch)) for _, batch in prefetch(examples.read, batches))
        return sum(world.allgather(total)) / len(examples)

    def _save(self, trainer: Trainer | None) -> None:
        self.state.trainer = trainer.state() if trainer else {}
        self.world.on_root(lambda: self.state.save(self.path))
