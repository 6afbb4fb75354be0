"""Long dilated convolutions as three real matrix products, by way of the frequency domain."""

import numpy as np
import torch
from torch import Tensor, nn


def bilinear_form(size: int, taps: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return matrices with `outward @ ((kernel @ w) * (inward @ x)) == correlate(x, w, "valid")`.

    They are `inward`, `kernel` and `outward`, for `size` samples in x and `taps` in w. This is the
    DFT of a block, with each complex product done in three real ones (Gauss's trick):
    (a + ib)(c + id) = c(a + b) - b(c + d) + i[c(a + b) + a(d - c)].

    >>> inward, kernel, outward = bilinear_form(6, 2)
    >>> (outward @ ((kernel @ [1, 10]) * (inward @ np.arange(6)))).round(9).tolist()
    [10.0, 21.0, 32.0, 43.0, 54.0]
    """
    angles = 2 * np.pi * np.outer(np.arange(size // 2 + 1), np.arange(size)) / size
    cos, sin = np.cos(angles), np.sin(angles)
    real, inner = [0, size // 2], slice(1, size // 2)
    a, b = cos[inner], -sin[inner]
    c, d = cos[inner], sin[inner]  # the conjugate, for a correlation
    inward = np.concatenate([cos[real], a + b, b, a])
    kernel = np.concatenate([cos[real], c, c + d, d - c])[:, :taps]
    outward = np.concatenate([cos[real], 2 * (c - d), -2 * c, -2 * d]).T / size
    return inward, kernel, outward[: size - taps + 1]


class SpectralConv(nn.Module):
    """An unpadded, dilated Conv1d on arrays laid out as (time, batch, channel).

    In that layout a dilation is a reshape: its phases join the batch. `size` is the block length,
    which trades the cost of the transforms against the overlap between blocks.
    """

    inward: Tensor
    weights: Tensor
    outward: Tensor

    def __init__(self, weight: Tensor, dilation: int, size: int) -> None:
        super().__init__()
        self.taps, self.dilation, self.size = weight.shape[2], dilation, size
        inward, kernel, outward = (
            torch.from_numpy(matrix) for matrix in bilinear_form(size, self.taps)
        )
        weights = kernel @ weight.detach().double().permute(2, 1, 0).flatten(1)
        self.register_buffer("inward", inward.float())
        self.register_buffer("weights", weights.float().unflatten(1, (weight.shape[1], -1)))
        self.register_buffer("outward", outward.float().contiguous())

    def forward(self, x: Tensor) -> Tensor:
        return self.in_time_order(self.blocks(x), len(x))

    def blocks(self, x: Tensor) -> Tensor:
        """Return the result as (time in block, block, phase, batch, channel), to save a copy."""
        length, batch, channels = x.shape
        hop = self.size - self.taps + 1
        count = -(-self._output_length(length) // (hop * self.dilation))
        padding = (count * hop + self.taps - 1) * self.dilation - length
        padded = nn.functional.pad(x, (0, 0, 0, 0, 0, padding))
        phases = padded.view(-1, self.dilation * batch * channels)
        overlapping = phases.unfold(0, self.size, hop).permute(2, 0, 1).reshape(self.size, -1)
        spectra = (self.inward @ overlapping).view(len(self.inward), -1, channels)
        products = torch.bmm(spectra, self.weights)
        return (self.outward @ products.flatten(1)).view(hop, count, self.dilation, batch, -1)

    def in_time_order(self, blocks: Tensor, input_length: int) -> Tensor:
        """Return values that are laid out as `blocks` gives them, with time as their first axis."""
        return blocks.transpose(0, 1).flatten(0, 2)[: self._output_length(input_length)]

    def in_block_order(self, values: Tensor, blocks: Tensor) -> Tensor:
        """Return values (time, batch) arranged to broadcast against `blocks`, padded with ones."""
        hop, count, dilation, batch, _ = blocks.shape
        padded = nn.functional.pad(values, (0, 0, 0, hop * count * dilation - len(values)), value=1)
        return padded.view(count, hop, dilation, batch, 1).transpose(0, 1)

    def _output_length(self, input_length: int) -> int:
        return input_length - (self.taps - 1) * self.dilation
