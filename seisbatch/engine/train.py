"""`train`: from an archive with labels to a model folder, for any method."""

import shutil
from pathlib import Path
from typing import Any

import numpy as np
import torch

import seisbatch
from seisbatch.engine import checkpoint, devices
from seisbatch.engine.distributed import process_group
from seisbatch.engine.examples import Split, make_split, warn_unmatched
from seisbatch.engine.fit import Fit
from seisbatch.engine.job import Job
from seisbatch.engine.plan import make_plan
from seisbatch.engine.progress import say
from seisbatch.engine.ranks import SharedError, World
from seisbatch.engine.trainer import Trainer
from seisbatch.engine.work import Work
from seisbatch.files import digest, file_digest
from seisbatch.labels import read_labels
from seisbatch.layers import with_weights
from seisbatch.methods.protocol import Learner
from seisbatch.models import Model, group_key


def train(job: Job, labels_path: Path | None, world: World) -> str:
    """Train from nothing, or fine-tune `job.model_path`. Returns a line for the user."""
    learner, settings = job.method.learner, job.settings.train
    if learner is None:
        raise SharedError(f"Job {job.name} as set has no network to train", "Choose one that has.")
    device = devices.claim(job.settings.compute, world)
    start = world.together(lambda: _starting_model(job))
    labels = world.together(lambda: read_labels(labels_path) if labels_path else None)
    plan = make_plan(job, world)
    store = Work(job.out)
    world.first(store.sweep)
    warn_unmatched(job, plan, labels, world)
    split = make_split(job, learner, plan, labels, world)
    _check(job, learner, split, world)
    say(world, f"train: {len(split.train):,} examples; {_counted(split)}")

    architecture = start.architecture if start else learner.architecture
    recipe = settings.model_dump(mode="json", exclude={"checkpoint_s"})
    data = digest(
        [unit.windows_key for unit in plan.units], labels_path and file_digest(labels_path)
    )
    path = store.checkpoint
    state = checkpoint.resume(path, digest(learner.name, recipe, data, start and start.key))
    if state.history or state.step:
        say(world, f"train: resuming after {len(state.history)} epochs and {state.step} steps")

    def new_trainer() -> Trainer:
        network = learner.network(architecture)
        network = with_weights(network, start) if start else network
        return Trainer(learner, network, settings, device, world.size)

    with process_group(world, device):
        Fit(
            new_trainer=new_trainer,
            split=split,
            settings=settings,
            world=world,
            state=state,
            path=path,
        ).run()

    best = min(state.history, key=lambda row: row["held_out_loss"])
    earlier = start.training.get("groups", []) if start else []
    training: dict[str, Any] = {
        "seisbatch": seisbatch.__version__,
        "prepare": job.settings.prepare.model_dump(mode="json"),
        "train": recipe,
        "data_key": data,
        "fine_tuned_from": start.key if start else None,
        "counts": {**split.counts, "train_examples": len(split.train)},
        "best": best,
        "history": state.history,
        "groups": sorted({*earlier, *map(group_key, split.train_groups)}),
    }
    weights = {name: _stored(value, settings.store_half) for name, value in state.best.items()}
    model = Model(name=learner.name, architecture=architecture, weights=weights, training=training)

    def finish() -> None:
        model.save(job.out)
        shutil.rmtree(store.folder / "examples")

    world.first(finish)
    return (
        f"Model: {job.out} (seed {best['seed']}, epoch {best['epoch']}, "
        f"held-out loss {best['held_out_loss']:.4g})"
    )


def _starting_model(job: Job) -> Model | None:
    start = job.model if job.model_path else None
    if start and start.path and start.path.parent.resolve() == job.out.resolve():
        raise SharedError(f"Training would overwrite {start.path}", "Give --out another folder.")
    return start


def _counted(split: Split) -> str:
    return ", ".join(f"{name.replace('_', ' ')} {n:,}" for name, n in split.counts.items() if n)


def _check(job: Job, learner: Learner, split: Split, world: World) -> None:
    if not len(split.train) and not len(split.held_out):
        raise SharedError(
            f"{job.archive} has nothing to train on ({_counted(split)})", learner.needs
        )
    if not len(split.held_out):
        raise SharedError(
            f"All labelled records in {job.archive} are of one event",
            "Label at least two events, so that one can be held out.",
        )
    if min(job.settings.train.batch_size, len(split.train)) < world.size:
        raise SharedError(
            f"A batch has fewer examples than the {world.size} ranks",
            "Raise train.batch_size, or use fewer ranks.",
        )


def _stored(tensor: torch.Tensor, half: bool) -> np.ndarray:
    """Vectors stay in 32 bits: they are small, and batch norms' statistics span many decades."""
    return (tensor.half() if half and tensor.ndim > 1 else tensor).contiguous().numpy()
