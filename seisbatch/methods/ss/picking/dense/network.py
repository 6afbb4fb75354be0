"""The dense network: dilated convolutions at 0.5 Hz that reach two minutes to either side."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from seisbatch.methods.ss.picking.dense.features import CHANNELS, QUIET_CHANNEL

#: The outputs for a peak: the log odds that it is SS, or a precursor, and the log of its error.
SS, PRECURSOR, LOG_ERROR = range(3)
_STRIDE = 2


class DenseNet(nn.Module):
    """A network that maps features (batch, CHANNELS, seconds) to outputs (batch, 3, seconds / 2).

    It is not told where the 410 and 660 are expected. Halfway, a mean over the part before SS is
    added everywhere, so that each peak is weighed against all of the record's noise.
    """

    def __init__(self, width: int = 32, dilations: Sequence[int] = (1, 2, 4, 8, 16, 1)) -> None:
        super().__init__()
        self.stem = nn.Conv1d(CHANNELS, width, 7, stride=_STRIDE, padding=3)
        self.blocks = nn.ModuleList(
            nn.Conv1d(width, width, 5, padding=2 * dilation, dilation=dilation)
            for dilation in dilations
        )
        self.context = nn.Sequential(nn.Linear(width, width), nn.ReLU(), nn.Linear(width, width))
        self.head = nn.Sequential(nn.Conv1d(width, width, 1), nn.ReLU(), nn.Conv1d(width, 3, 1))

    def forward(self, features: Tensor, seconds: tuple[float, float] | None = None) -> Tensor:
        """Return the outputs. If two `seconds` are given, only those between them are valid."""
        x = features.float()[:, :, None].contiguous(memory_format=torch.channels_last)
        quiet = features[:, QUIET_CHANNEL, None, ::_STRIDE].float()
        x = _convolve(self.stem, x).relu_()
        blocks: list[Any] = list(self.blocks)
        half = len(blocks) // 2
        for block in blocks[:half]:
            x = _residual(block, x)
        # As a matrix product, its gradient would need a compiler on a GPU.
        noise = (quiet / (quiet.sum(2, keepdim=True) + 1) * x[:, :, 0]).sum(2)
        size, first = x.shape[3], 0
        for number, block in enumerate(blocks[half:]):
            if seconds:  # from here on, only what is near them counts
                reach = 1 + sum(2 * later.dilation[0] for later in blocks[half + number :])
                low, high = (int(second // _STRIDE) for second in seconds)
                low = min(max(low - reach, first), size - 1)
                x = x[..., low - first : max(high + reach, low) + 1 - first]
                x = x.contiguous(memory_format=torch.channels_last)
                first = low
            if number == 0:
                x = _plus(x, self.context(noise)[..., None, None])
            x = _residual(block, x)
        x = _convolve(self.head[2], self.head[1](_convolve(self.head[0], x)))[:, :, 0].float()
        return nn.functional.pad(x, (first, size - first - x.shape[2])) if seconds else x


def _residual(layer: Any, x: Tensor) -> Tensor:
    return _plus(_convolve(layer, x).relu_(), x)


def _plus(target: Tensor, other: Tensor) -> Tensor:
    """Return the sum. It overwrites `target`, unless a gradient is needed."""
    return target + other if torch.is_grad_enabled() else target.add_(other)


def _convolve(layer: Any, x: Tensor) -> Tensor:
    """Apply a Conv1d to (batch, channel, 1, time) with the channels last: quicker on a CPU."""
    steps = (1, *layer.stride), (0, *layer.padding), (1, *layer.dilation)
    return nn.functional.conv2d(x, layer.weight[:, :, None], layer.bias, *steps)


def at_peaks(output: Tensor, seconds: Tensor) -> Tensor:
    """Return the outputs (batch, 3, peak), interpolated at times from the first feature."""
    position = (seconds / _STRIDE).clamp(0, output.shape[2] - 1.001)
    rows, left = torch.arange(len(output), device=output.device)[:, None], position.long()
    # With `gather`, the gradient would need a compiler on some GPUs.
    before, after = (output.mT[rows, index].mT for index in (left, left + 1))
    return torch.lerp(before, after, (position - left)[:, None])
