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
from seisbatch.engine.scanning.prepare import ahead
from seisbatch.engine.training.checkpoint import Checkpoint
from seisbatch.engine.training.examples import Split
from seisbatch.engine.training.optimiser import Trainer, learning_rate
from seisbatch.errors import Stopped
from seisbatch.jobfile.keys import Train


@dataclass(frozen=True, kw_only=True)
class TrainingLoop:
    """`run` brings `state` to the end of the last seed."""

    new_trainer: Callable[[], Trainer]
    split: Split
    settings: Train
    world: World
    state: Checkpoint
    path: Path

    def run(self) -> None:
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
                        state.seed, state.epoch = state.seed + 1, 0
                    self._save(None if finished else trainer)

    def _epoch(self, trainer: Trainer, request: stop.StopRequest) -> bool:
        """Train and score one epoch. Returns whether this seed is done."""
        state, settings, started = self.state, self.settings, time.monotonic()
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
                k: v.detach().cpu().clone() for k, v in trainer.network.state_dict().items()
            }
        state.history.append(row)
        state.epoch, state.step, state.loss_sum = state.epoch + 1, 0, 0.0
        log_info(
            self.world,
            f"train: seed {state.seed + 1} of {settings.seeds}, epoch {state.epoch} of "
            f"{settings.epochs}: loss {row['train_loss']:.4g}, "
            f"held out {row['held_out_loss']:.4g}, in {duration(time.monotonic() - started)}",
        )
        losses = [earlier["held_out_loss"] for earlier in state.history[-state.epoch :]]
        stale = len(losses) - 1 - int(np.argmin(losses))
        return state.epoch >= settings.epochs or stale >= (settings.patience or math.inf)

    def _learn(self, trainer: Trainer, request: stop.StopRequest) -> float:
        state, settings, world, examples = self.state, self.settings, self.world, self.split.train
        size = min(settings.batch_size, len(examples))
        steps = len(examples) // size
        rng = np.random.default_rng([settings.seed, state.seed, state.epoch])
        batches = rng.permutation(len(examples))[: steps * size].reshape(steps, size)
        own = np.array_split(batches, world.size, axis=1)[world.rank]
        torch_seed = int(rng.integers(2**40))
        total = torch.zeros((), dtype=torch.float64, device=trainer.device)
        due = time.monotonic() + settings.checkpoint_s
        for step, batch in ahead(lambda step: examples.read(own[step]), range(state.step, steps)):
            torch.manual_seed(torch_seed + step * world.size + world.rank)
            done = (state.epoch + step / steps) / settings.epochs
            total += trainer.step(batch, size, learning_rate(settings, done))
            if world.any(request.made or time.monotonic() > due):
                state.step = step + 1
                state.loss_sum += sum(world.allgather(float(total)))
                total.zero_()
                self._save(trainer)
                if world.any(request.made):
                    raise Stopped(together=True)
                due = time.monotonic() + settings.checkpoint_s
        return (state.loss_sum + sum(world.allgather(float(total)))) / (steps * size)

    def _score(self, trainer: Trainer) -> float:
        """The mean held-out loss, with each example scored exactly once."""
        examples, world = self.split.held_out, self.world
        own = np.array_split(np.arange(len(examples)), world.size)[world.rank]
        size = max(1, self.settings.batch_size // world.size)
        batches = (own[first : first + size] for first in range(0, len(own), size))
        total = sum(float(trainer.score(batch)) for _, batch in ahead(examples.read, batches))
        return sum(world.allgather(total)) / len(examples)

    def _save(self, trainer: Trainer | None) -> None:
        self.state.trainer = trainer.state() if trainer else {}
        self.world.on_root(lambda: self.state.save(self.path))
