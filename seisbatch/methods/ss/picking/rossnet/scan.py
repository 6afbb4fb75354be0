"""RossNet's prediction for the window at every sample, by a fast path and by a plain one.

Both map traces (batch, samples) to seconds from each window's start (batch, samples - 399).
"""

import torch
from torch import Tensor, nn

from seisbatch.methods.ss.picking.rossnet.network import DENSE_TAPS, WINDOW, RossNet
from seisbatch.methods.ss.picking.rossnet.spectral import SpectralConv

#: Windows this much weaker than their trace hold only rounding error, and predict NaN.
SILENCE = 1e-4


def window_maxima(traces: Tensor) -> Tensor:
    """Return the largest absolute value in each window, or NaN for a silent window."""
    # Each pass joins the maxima of two spans, and so about doubles the span.
    maxima = traces.abs()
    span = 1
    loudest = maxima.amax(dim=1, keepdim=True)
    while span < WINDOW:
        step = min(span, WINDOW - span)
        maxima = torch.maximum(maxima[:, :-step], maxima[:, step:])
        span += step
    return torch.where(maxima > SILENCE * loudest, maxima, torch.nan)


class BatchedScan(nn.Module):
    """The reference scan, which sends every window through the whole network."""

    def __init__(self, network: RossNet, batch_size: int = 128) -> None:
        super().__init__()
        self.network, self.batch_size = network, batch_size

    def forward(self, traces: Tensor) -> Tensor:
        predictions = []
        for trace, maxima in zip(traces, window_maxima(traces), strict=True):
            windows = trace.unfold(0, WINDOW, 1) / maxima[:, None]
            predictions.append(
                torch.cat([self.network(batch) for batch in windows.split(self.batch_size)])
            )
        return torch.stack(predictions)


class FastScan(nn.Module):
    """A scan that shares work between windows, and gives the same numbers as `BatchedScan`.

    It needs homogeneous layers. The trunk runs once over the trace. Each pooling keeps every
    position and doubles the dilation of what follows, so the first dense layer becomes a
    convolution of 39 taps at dilation 8. Each window's division by its maximum moves behind that
    layer.
    """

    first: Tensor
    #: Block lengths that were quickest for the second and third convolution and the dense layer.
    SIZES = (48, 32, 100)
    #: Rows taken through the last layers at once on a CPU, so that they stay in its cache.
    CPU_ROWS = 1024

    def __init__(self, network: RossNet) -> None:
        super().__init__()
        self.network = network
        trunk = dict(network.trunk.named_children())
        weights = [trunk[f"conv{i}"].get_parameter("weight") for i in range(3)]
        weights.append(network.dense.weight.unflatten(1, (-1, DENSE_TAPS)))
        # A norm's scale s passes through the pooling as sign(s), and |s| joins the next weights.
        for i in range(3):
            scale = trunk[f"norm{i}"].inference_scale().detach()  # type: ignore[operator]
            weights[i + 1] = weights[i + 1] * scale.abs()[:, None]
            self.register_buffer(f"sign{i}", None if bool((scale >= 0).all()) else scale.sign())
        self.register_buffer("first", weights[0].detach()[:, 0].T.contiguous())
        self.second, self.third, self.dense = (
            SpectralConv(weights[i], 2**i, size) for i, size in enumerate(self.SIZES, start=1)
        )

    def forward(self, traces: Tensor) -> Tensor:
        x = self._pool(traces.T.unfold(0, len(self.first), 1) @ self.first, 0)
        x = self._pool(self.second(x), 1)
        x = self._pool(self.third(x), 2)
        blocks = self.dense.blocks(x)
        maxima = self.dense.in_block_order(window_maxima(traces).T, blocks).reshape(-1, 1)
        rows = blocks.flatten(0, 3)
        size = self.CPU_ROWS if rows.is_cpu else len(rows)
        times = [
            self.network.head(torch.addcdiv(self.network.dense.bias, part, divisor))
            for part, divisor in zip(rows.split(size), maxima.split(size), strict=True)
        ]
        return self.dense.in_time_order(torch.cat(times).view(blocks.shape[:4]), len(x)).T

    def _pool(self, x: Tensor, block: int) -> Tensor:
        """Apply a block's ReLU, the sign of its norm, and a pooling that keeps every position."""
        shift = 2**block
        sign = getattr(self, f"sign{block}")
        if sign is None:
            return torch.maximum(x[:-shift], x[shift:]).relu_()
        x = x.relu_().mul_(sign)
        return torch.maximum(x[:-shift], x[shift:])
