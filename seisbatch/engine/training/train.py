"""`train`: from an archive with labels to a model folder, for any method."""

import shutil
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

import seisbatch
from seisbatch.engine.job import Job
from seisbatch.engine.parallel import devices
from seisbatch.engine.parallel.distributed import process_group
from seisbatch.engine.parallel.progress import log_info
from seisbatch.engine.parallel.ranks import SharedError, World
from seisbatch.engine.scanning.plan import make_plan
from seisbatch.engine.training import checkpoint, in_memory
from seisbatch.engine.training.examples import Split, make_split, warn_unmatched
from seisbatch.engine.training.loop import TrainingLoop
from seisbatch.engine.training.optimiser import Trainer, for_device
from seisbatch.engine.workspace.work import Workspace
from seisbatch.jobfile.keys import Train
from seisbatch.methods.protocol import Fitter, Learner
from seisbatch.networks.layers import load_network
from seisbatch.networks.weights import Model, group_key
from seisbatch.storage.files import digest, file_digest
from seisbatch.text.labels import read_labels


def train(job: Job, labels_path: Path | None, world: World) -> str:
    """Train a model into `job.out`, and return a line for the user. All ranks call it together.

    It starts from nothing, or fine-tunes `job.model_path`. `labels_path` is a table of labels,
    which overrule those in the archive.
    """
    learner = job.learner
    if learner is None:
        raise SharedError(f"Job {job.name} as set has no network to train", "Choose one that has.")
    device = devices.set_up_device(job.settings.compute, world)
    asked = job.settings.train
    start = world.on_all(lambda: _starting_model(job))
    labels = world.on_all(lambda: read_labels(labels_path) if labels_path else None)
    plan = make_plan(job, world)
    workspace = Workspace(job.out)
    world.on_root(workspace.sweep)
    warn_unmatched(job, plan, labels, world)
    split = make_split(job, learner, plan, labels, world, start)
    data_key = digest(
        [unit.windows_key for unit in plan.units], labels_path and file_digest(labels_path)
    )

    def key_of(settings: Train) -> str:
        return digest(learner.name, _recipe(settings), data_key, start and start.key)

    state = _resumed(workspace.checkpoint, asked, for_device(asked, device, world.size), key_of)
    settings = asked.model_copy(update=state.pace)
    job = replace(job, settings=job.settings.model_copy(update={"train": settings}))
    _check_split(job, learner, split, world)
    log_info(world, f"train: {len(split.train):,} examples; {_record_counts(split)}")
    if settings != asked:
        pace = f"batches of {settings.batch_size:,} at a rate of {settings.learning_rate:.2g}"
        log_info(world, f"train: {pace}, to keep the GPUs busy")
    training: dict[str, Any] = {
        "seisbatch": seisbatch.__version__,
        "prepare": job.settings.prepare.model_dump(mode="json"),
        "train": _recipe(settings),
        "data_key": data_key,
        "fine_tuned_from": start.key if start else None,
        "counts": {**split.counts, "train_examples": len(split.train)},
    }
    architecture = start.architecture if start else learner.architecture
    if isinstance(learner, Fitter):
        weights = world.on_all(lambda: _fit(learner, split, settings, world))
        outcome = ""
    else:
        weights, learnt = _learn(job, learner, split, start, state, device, world)
        training |= learnt
        best = learnt["best"]
        outcome = (
            f" (seed {best['seed']}, epoch {best['epoch']}, "
            f"held-out loss {best['held_out_loss']:.4g})"
        )
    earlier_groups = start.training.get("groups", []) if start else []
    training["groups"] = sorted({*earlier_groups, *map(group_key, split.train_groups)})
    model = Model(name=learner.name, architecture=architecture, weights=weights, training=training)

    def finish() -> None:
        model.save(job.out)
        shutil.rmtree(workspace.folder / "examples")

    split.train.close()
    split.held_out.close()
    world.barrier()
    world.on_root(finish)
    return f"Model: {job.out}{outcome}"


def _recipe(settings: Train) -> dict[str, Any]:
    return settings.model_dump(mode="json", exclude={"checkpoint_s"})


def _resumed(
    path: Path, asked: Train, enlarged: Train, key_of: Callable[[Train], str]
) -> checkpoint.Checkpoint:
    """Return the checkpoint of this training, or a fresh start, with its `pace`.

    The settings were `asked` for, and are `enlarged` for the present GPUs. A training keeps the
    pace at which it began, so that it goes on exactly on any number of GPUs.
    """
    # Up to release 0.2.0, the key was that of the enlarged settings.
    for settings in (asked, enlarged):
        state = checkpoint.resume(path, key_of(settings))
        if state.history or state.step:
            break
    pace = settings.model_dump(include={"batch_size", "learning_rate"})
    return replace(state, key=key_of(asked), pace=state.pace or pace)


def _fit(fitter: Fitter, split: Split, settings: Train, world: World) -> dict[str, np.ndarray]:
    """Fit on the first rank, with all examples in memory. The other ranks get no weights."""
    if not world.is_root:
        return {}
    return fitter.fit(split.train.read(np.arange(len(split.train))), settings.seed)


def _learn(
    job: Job,
    learner: Learner,
    split: Split,
    start: Model | None,
    state: checkpoint.Checkpoint,
    device: torch.device,
    world: World,
) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
    """Train a network over the ranks, and return its best weights and how the training went."""
    settings = job.settings.train
    path = Workspace(job.out).checkpoint
    if state.history or state.step:
        log_info(world, f"train: resuming after {len(state.history)} epochs and {state.step} steps")
    elif world.on_root(path.exists):
        log_info(world, "train: starting anew, since the checkpoint is of other data or settings")

    def new_trainer(ranks: int = world.size) -> Trainer:
        if start:
            network = load_network(lambda **architecture: learner.network(architecture), start)
        else:
            network = learner.network(learner.architecture)
        return Trainer(learner, network, settings, device, ranks)

    with process_group(world, device):
        TrainingLoop(
            new_trainer=new_trainer,
            split=split,
            settings=settings,
            world=world,
            state=state,
            path=path,
        ).run()
    best = min(state.history, key=lambda row: row["held_out_loss"])
    learnt: dict[str, Any] = {"best": best, "history": state.history}
    if settings.sizes:
        best_trainer = new_trainer(1)
        best_trainer.network.load_state_dict(state.best)
        learnt["curve"] = [
            *in_memory.learning_curve(learner, split, settings, device, world),
            {"examples": len(split.train), **in_memory.scores(best_trainer, split)},
        ]
    weights = {
        name: _stored_array(tensor, settings.store_half) for name, tensor in state.best.items()
    }
    return weights, learnt


def _starting_model(job: Job) -> Model | None:
    """Return the model to fine-tune, or None if training starts from nothing."""
    if job.model_path and isinstance(job.learner, Fitter):
        raise SharedError("Only networks can be fine-tuned", "Leave out --model.")
    start = job.model if job.model_path else None
    if start and start.path and start.path.parent.resolve() == job.out.resolve():
        raise SharedError(f"Training would overwrite {start.path}", "Give --out another folder.")
    return start


def _record_counts(split: Split) -> str:
    return ", ".join(
        f"{name.replace('_', ' ')} {count:,}" for name, count in split.counts.items() if count
    )


def _check_split(job: Job, learner: Learner | Fitter, split: Split, world: World) -> None:
    """Raise `SharedError` if the examples cannot be trained on by these ranks."""
    if not len(split.train) and not len(split.held_out):
        raise SharedError(
            f"{job.archive} has nothing to train on ({_record_counts(split)})", learner.needs
        )
    if not len(split.held_out):
        raise SharedError(
            f"All labelled records in {job.archive} are of one event",
            "Label at least two events, so that one can be held out.",
        )
    if len(split.classes) == 1:
        raise SharedError(
            f"All training examples of {job.archive} are of one class, so nothing can be learnt",
            learner.needs,
        )
    if min(job.settings.train.batch_size, len(split.train)) < world.size:
        raise SharedError(
            f"A batch has fewer examples than the {world.size} ranks",
            "Raise train.batch_size, or use fewer ranks.",
        )


def _stored_array(tensor: torch.Tensor, half: bool) -> np.ndarray:
    """Return weights as they are stored: with `half`, in 16 bits unless they are a vector.

    Vectors stay in 32 bits, since they are small and batch norms' statistics span many decades.
    """
    return (tensor.half() if half and tensor.ndim > 1 else tensor).contiguous().numpy()
