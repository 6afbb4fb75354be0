"""One network under training: its optimiser, precision and gradient exchange."""

import math
from collections.abc import Mapping
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.nn.parallel import DistributedDataParallel

from seisbatch.core.columns import Columns
from seisbatch.jobfile.keys import Train
from seisbatch.methods.protocol import Learner

#: The learning rate rises from a tenth to its full value over about this share of the steps.
_WARM_UP = 0.03
_MAX_GRADIENT_NORM = 10.0


def learning_rate(settings: Train, done: float) -> float:
    """Return the learning rate when the share `done` of a seed's steps is complete.

    Unless the schedule is constant, it warms up and then falls to zero along a cosine.
    """
    if settings.schedule == "constant":
        return settings.learning_rate
    return settings.learning_rate * min(0.1 + done / _WARM_UP, 0.5 + 0.5 * math.cos(math.pi * done))


def for_device(settings: Train, device: torch.device, ranks: int) -> Train:
    """Return the settings with a batch that is large enough to keep all GPUs busy.

    If the batch grows, Adam's learning rate is raised by the square root of that growth.
    """
    least = settings.least_per_gpu * ranks if device.type == "cuda" else 0
    if settings.batch_size >= least:
        return settings
    rate = settings.learning_rate * math.sqrt(least / settings.batch_size)
    return settings.model_copy(update={"batch_size": least, "learning_rate": rate})


class Trainer:
    """A network on its device, with its Adam optimiser.

    With more than one of `ranks`, all make it together inside a process group, and exchange their
    gradients at each step.
    """

    def __init__(
        self,
        learner: Learner,
        network: torch.nn.Module,
        settings: Train,
        device: torch.device,
        ranks: int,
    ) -> None:
        self.learner = learner
        self.device = device
        self.ranks = ranks
        # Fake tensors, on which the CUDA path is rehearsed, cannot even be moved to where they are.
        on_device = all(tensor.device == device for tensor in network.state_dict().values())
        self.network = network if on_device else network.to(device)
        self.parallel = self.network
        if ranks > 1:
            gpus = [device] if device.type == "cuda" else None
            self.parallel = DistributedDataParallel(network, device_ids=gpus)
        fused = device.type in ("cpu", "cuda")
        self.optimiser = torch.optim.Adam(network.parameters(), settings.learning_rate, fused=fused)
        self.half = None  # the 16-bit type of mixed precision, if that is used
        if settings.mixed_precision and device.type == "cuda":
            native = torch.cuda.is_bf16_supported(including_emulation=False)
            self.half = torch.bfloat16 if native else torch.float16
        elif settings.bfloat16_on_cpu and device.type == "cpu":
            self.half = torch.bfloat16
        self.scaler = torch.amp.GradScaler("cuda", enabled=self.half == torch.float16)

    def step(self, batch: Columns, global_size: int, rate: float) -> Tensor:
        """Learn from this rank's part of a batch, and return the sum of its losses."""
        self.network.train()
        for group in self.optimiser.param_groups:
            group["lr"] = rate
        self.optimiser.zero_grad()
        total = self._losses(self.parallel, batch).sum()
        # DDP averages over ranks; this makes it the mean over examples, however they are split.
        self.scaler.scale(total * self.ranks / global_size).backward()
        self.scaler.unscale_(self.optimiser)
        torch.nn.utils.clip_grad_norm_(self.network.parameters(), _MAX_GRADIENT_NORM)
        self.scaler.step(self.optimiser)
        self.scaler.update()
        return total.detach()

    @torch.no_grad()
    def score(self, batch: Columns) -> Tensor:
        """Return the sum of a batch's losses, without learning from it."""
        return self._losses(self.network.eval(), batch).sum()

    def state(self) -> dict[str, Tensor]:
        """Return the tensors of the network, the optimiser and the scaler, for `restore`."""
        tensors = {f"network/{name}": value for name, value in self.network.state_dict().items()}
        for index, moments in self.optimiser.state_dict()["state"].items():
            tensors |= {f"optimiser/{index}/{name}": value for name, value in moments.items()}
        tensors |= {
            f"scaler/{name}": torch.tensor(value)
            for name, value in self.scaler.state_dict().items()
        }
        return tensors

    def restore(self, tensors: Mapping[str, Tensor]) -> None:
        """Load the tensors that `state` returned."""
        self.network.load_state_dict(with_prefix(tensors, "network/"))
        moments: dict[int, dict[str, Any]] = {}
        for key, value in with_prefix(tensors, "optimiser/").items():
            index, name = key.split("/")
            moments.setdefault(int(index), {})[name] = value
        self.optimiser.load_state_dict({**self.optimiser.state_dict(), "state": moments})
        if scaler := with_prefix(tensors, "scaler/"):
            self.scaler.load_state_dict({name: value.item() for name, value in scaler.items()})

    def tensors(self, batch: Columns) -> dict[str, Tensor]:
        """Return a batch as tensors on the device."""
        return {name: self._place(torch.from_numpy(values)) for name, values in batch.items()}

    def _losses(self, network: torch.nn.Module, batch: Columns) -> Tensor:
        tensors = self.tensors(batch)
        with torch.autocast(self.device.type, dtype=self.half) if self.half else nullcontext():
            output = network(tensors["input"])
            return self.learner.loss(output, tensors).float()

    def _place(self, tensor: Tensor) -> Tensor:
        if self.device.type == "cuda" and torch.cuda.is_available():
            tensor = tensor.pin_memory()
        return tensor.to(self.device, non_blocking=True)


def with_prefix(tensors: Mapping[str, Tensor], prefix: str) -> dict[str, Tensor]:
    """Return the tensors whose names begin with the prefix, named without it."""
    return {
        name.removeprefix(prefix): tensor
        for name, tensor in tensors.items()
        if name.startswith(prefix)
    }
