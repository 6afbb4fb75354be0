"""RossNet, after Ross, Meier and Hauksson: the time of the peak in a 40 s window."""

from collections import OrderedDict
from contextlib import nullcontext

import torch
from torch import Tensor, nn

from seisbatch.networks.layers import BatchNorm

#: The length of a window, in samples and in seconds.
WINDOW = 400
WINDOW_S = 40.0
#: Filters and taps of the three blocks.
BLOCKS = ((32, 21), (64, 15), (128, 11))
#: Samples left after the blocks, which the first dense layer spans.
DENSE_TAPS = 39
HIDDEN = 512


class RossNet(nn.Module):
    """A network that maps windows (batch, 400) to the time of their peak, in s from their start.

    Each window must be divided by its largest value. With `layers="paper"` the convolutions have
    biases and the batch norm is the usual one. With `"homogeneous"` nothing in the trunk adds a
    constant, so trunk(x / m) = trunk(x) / m, which lets overlapping windows share their work (see
    scan.py).
    """

    def __init__(self, layers: str = "homogeneous") -> None:
        super().__init__()
        self.homogeneous = layers == "homogeneous"
        parts: OrderedDict[str, nn.Module] = OrderedDict()
        channels = 1
        for i, (filters, taps) in enumerate(BLOCKS):
            parts[f"conv{i}"] = nn.Conv1d(channels, filters, taps, bias=not self.homogeneous)
            parts[f"relu{i}"] = nn.ReLU(inplace=True)
            parts[f"norm{i}"] = BatchNorm(filters, centred=not self.homogeneous)
            parts[f"pool{i}"] = nn.MaxPool1d(2)
            channels = filters
        self.trunk = nn.Sequential(parts)
        self.dense = nn.Linear(channels * DENSE_TAPS, HIDDEN)
        self.hidden = nn.Linear(HIDDEN, HIDDEN)
        self.out = nn.Linear(HIDDEN, 1)

    def forward(self, windows: Tensor) -> Tensor:
        return self.head(self.dense(self.trunk(windows[:, None]).flatten(1)))

    def head(self, dense: Tensor) -> Tensor:
        """Apply all that follows the first dense layer. Its output `dense` may be overwritten."""
        # In 16 bits the output would move in steps of 0.08 s.
        mixed_precision = dense.dtype != torch.float32
        with torch.autocast(dense.device.type, enabled=False) if mixed_precision else nullcontext():
            hidden = torch.relu_(self.hidden(torch.relu_(dense.float())))
            # An output of ±2 spans the window, so that training starts at the right scale.
            return WINDOW_S / 2 + WINDOW_S / 4 * self.out(hidden)[..., 0]
