"""PyTorch pieces that the methods' networks share."""

import json
import re
from collections.abc import Callable
from typing import TypeVar

import torch
import torch.distributed as dist
from torch import Tensor, nn

from seisbatch.errors import SeisbatchError, one_line
from seisbatch.networks.weights import Model

Network = TypeVar("Network", bound=nn.Module)


def load_network(build: Callable[..., Network], model: Model) -> Network:
    """Return `build(**model.architecture)` with the model's weights, ready for inference.

    Raises:
        SeisbatchError: The weights do not fit that network, or its architecture is too large.
    """
    weights = {key: torch.tensor(values) for key, values in model.weights.items()}
    try:
        architecture_text = json.dumps(model.architecture)
        if re.search(r"\d{5}", architecture_text) or len(architecture_text) > 1000:
            raise ValueError("its architecture is too large")
        # The network is first built without memory, so that a description cannot allocate more
        # than its weights fill.
        with torch.device("meta"):
            expected = build(**model.architecture).state_dict()
            shapes = {key: values.shape for key, values in expected.items()}
        if shapes != {key: values.shape for key, values in weights.items()}:
            raise ValueError("its weights have other names or shapes")
    except (RuntimeError, TypeError, ValueError, IndexError) as error:
        raise SeisbatchError(
            f"{model.path} does not fit the {model.name} network ({one_line(error)})",
            "Train it again with this release.",
        ) from error
    network = build(**model.architecture)
    network.load_state_dict(weights)
    return network.eval()


class _SumOverRanks(torch.autograd.Function):
    """Sum a tensor over all ranks, in such a way that gradients flow back to each of them."""

    @staticmethod
    def forward(_context: object, values: Tensor) -> Tensor:
        total = values.clone()
        dist.all_reduce(total)
        return total

    @staticmethod
    def backward(_context: object, gradient: Tensor) -> Tensor:
        total = gradient.clone()
        dist.all_reduce(total)
        return total


class BatchNorm(nn.Module):
    """Batch normalisation of (batch, channel, time), over the batches of all ranks together.

    PyTorch's SyncBatchNorm runs on GPUs only. With `centred=False` this layer only divides by
    the root mean square, so that at inference f(x / m) = f(x) / m.
    """

    running_mean: Tensor
    running_square: Tensor
    MOMENTUM = 0.1
    EPSILON = 1e-5

    def __init__(self, channels: int, *, centred: bool) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.ones(channels))
        self.bias = nn.Parameter(torch.zeros(channels)) if centred else None
        self.register_buffer("running_mean", torch.zeros(channels))
        self.register_buffer("running_square", torch.ones(channels))

    def forward(self, x: Tensor) -> Tensor:
        mean, mean_square = self._moments(x) if self.training else self._running()
        scale = self._scale(mean, mean_square)[:, None]
        if self.bias is None:
            return x * scale.to(x.dtype)
        return torch.addcmul(self.bias[:, None] - mean[:, None] * scale, x, scale).to(x.dtype)

    def inference_scale(self) -> Tensor:
        """Return the factor by which each channel is multiplied at inference, as (channel,)."""
        return self._scale(*self._running())

    def _running(self) -> tuple[Tensor, Tensor]:
        return self.running_mean, self.running_square

    def _scale(self, mean: Tensor, mean_square: Tensor) -> Tensor:
        variance = mean_square if self.bias is None else (mean_square - mean**2).clamp(min=0)
        return self.weight * torch.rsqrt(variance + self.EPSILON)

    def _moments(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return each channel's mean and mean square over all ranks, and update the running ones.

        The mean is zero if the layer is not centred.
        """
        x = x.float()
        squares = (x * x).sum((0, 2))
        sums = torch.zeros_like(squares) if self.bias is None else x.sum((0, 2))
        totals = torch.stack([sums, squares, torch.full_like(sums, x.shape[0] * x.shape[2])])
        if dist.is_initialized():
            totals = _SumOverRanks.apply(totals)
        mean, mean_square = totals[0] / totals[2], totals[1] / totals[2]
        with torch.no_grad():
            self.running_mean.lerp_(mean, self.MOMENTUM)
            self.running_square.lerp_(mean_square, self.MOMENTUM)
        return mean, mean_square
