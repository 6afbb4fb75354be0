"""Define the paper's networks: a four-layer grader, and a U-Net for first break and first peak.

The paper's filter counts are unknown to us, so these are chosen for speed on a CPU. Both networks
work at 25 Hz, with four samples folded into channels, and neither depends on the sign or the scale
of a window.
"""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional

from seisbatch.methods.onset.prepare import SAMPLES
from seisbatch.text.labels import GRADES

#: The indices of the two pick maps.
FIRST_BREAK, FIRST_PEAK = range(2)

#: So many samples are folded into the channels of one step, and a window is padded to `_STEPS`.
_FOLD = 4
_STEPS = 512
_CHANNELS = 2 * _FOLD + 3
#: The arrival is not sought in a window's first 3 s, which therefore measure the noise.
_NOISE_STEPS = 75
_WATER_LEVEL = 2e-4


def whitened(x: Tensor, taps: int) -> Tensor:
    """Return the error of a linear prediction of `taps` terms that is fitted to the noise.

    `x` is (batch, time), and its first 3 s are the noise. This filter is causal, and brings out an
    onset at whichever frequencies the noise is weak.
    """
    count = _FOLD * _NOISE_STEPS
    noise = x[:, :count] * torch.hann_window(count, device=x.device).sqrt()
    lagged = functional.pad(noise, (0, taps)).unfold(1, count, 1)
    correlation = (lagged * noise[:, None]).sum(2).double()
    correlation = correlation / (correlation[:, :1] + 1e-30)
    lags = torch.arange(taps, device=x.device)
    matrix = correlation[:, (lags[:, None] - lags).abs()]
    matrix = matrix + _WATER_LEVEL * torch.eye(taps, device=x.device)
    weights = torch.linalg.solve(matrix, correlation[:, 1:]).float()
    past = functional.pad(x[:, None], (taps, 0), "reflect")[None, :, 0, :-1]
    return x - functional.conv1d(past, weights.flip(1)[:, None], groups=len(x))[0]


def features(windows: Tensor, whitening: int = 0) -> Tensor:
    """Turn windows (batch, 2000) into the networks' input (batch, channel, 1, 512).

    If `whitening` is not 0, the channels of a trace whitened with so many taps are added.
    """
    x = windows.float()
    x = x / x.gather(1, x.abs().argmax(1, keepdim=True))
    views = [x]
    if whitening:
        white = whitened(x, whitening)
        views.append(white / white.abs().amax(1, keepdim=True))
    channels = torch.cat([_channels(view) for view in views], 1)
    # On a CPU, two-dimensional convolutions with the channels last are the quickest.
    return channels[:, :, None].contiguous(memory_format=torch.channels_last)


def _channels(x: Tensor) -> Tensor:
    """Return the channels (batch, channel, 512) of traces that are scaled to a peak of 1.

    They are the samples against their peak and against the noise, and three ratios of the power
    that follows each moment to the power that precedes it.
    """
    x = functional.pad(x, (0, _FOLD * _STEPS - SAMPLES)).unflatten(1, (_STEPS, _FOLD)).mT
    power = x.square().mean(1, keepdim=True) + 1e-10
    mean_so_far = power.cumsum(2) / torch.arange(1, _STEPS + 1, device=x.device)
    noise = mean_so_far[..., _NOISE_STEPS, None]
    before = torch.cat(
        [noise.expand(-1, -1, _NOISE_STEPS + 1), mean_so_far[..., _NOISE_STEPS:-1]], 2
    )
    peak_ahead = functional.max_pool1d(
        functional.pad(x.square().amax(1, keepdim=True), (0, 49)), 50, 1
    )
    power_ahead = functional.avg_pool1d(functional.pad(power, (0, 2), "replicate"), 3, 1)
    power_behind = functional.avg_pool1d(functional.pad(power, (12, 0), "replicate"), 12, 1)[
        ..., :-1
    ]
    ratios = torch.cat(
        [(peak_ahead + 1e-10) / (25 * before), power_ahead / before, power_ahead / power_behind], 1
    )
    channels = [2 * x, 0.5 * _asinh(x * noise.rsqrt()), 0.5 * ratios.log().clamp(-6, 8)]
    return torch.cat(channels, 1)


def _asinh(x: Tensor) -> Tensor:
    """Return the inverse hyperbolic sine. On a CPU, PyTorch's own is many times slower."""
    return (x.abs() + (x.square() + 1).sqrt()).log().copysign(x)


def _halved(x: Tensor) -> Tensor:
    """Max-pool by 2 along time. On a CPU, `max_pool2d` is slower."""
    return torch.maximum(x[..., 0::2], x[..., 1::2])


def _conv(inputs: int, outputs: int, taps: int = 3) -> nn.Sequential:
    layer = nn.Conv2d(inputs, outputs, (1, taps), padding=(0, taps // 2))
    if not layer.weight.is_meta:  # for which PyTorch would import its compiler
        nn.init.kaiming_normal_(layer.weight)
    return nn.Sequential(layer, nn.ReLU(inplace=True))


class Grader(nn.Module):
    """The grader has four convolutions, each with pooling, then dropout and one dense layer."""

    def __init__(self, channels: int, widths: Sequence[int], dropout: float) -> None:
        super().__init__()
        layers: list[nn.Module] = []
        pools = (4, 4, 4, _STEPS // 64)
        for (inputs, outputs), pool in zip(pairwise([channels, *widths]), pools, strict=True):
            layers += [_conv(inputs, outputs, 7), nn.MaxPool2d((1, pool))]
        self.layers = nn.Sequential(
            *layers, nn.Flatten(), nn.Dropout(dropout), nn.Linear(widths[-1], len(GRADES))
        )

    def forward(self, x: Tensor) -> Tensor:
        """Map features (batch, channel, 1, 512) to the grades' logits (batch, 3)."""
        return self.layers(x).float()


class UNet(nn.Module):
    """The U-Net has two 3-tap convolutions at each level, pooling by 2, and skip connections."""

    def __init__(self, channels: int, widths: Sequence[int]) -> None:
        super().__init__()
        self.down = nn.ModuleList(
            nn.Sequential(_conv(inputs, width), _conv(width, width))
            for inputs, width in pairwise([channels, *widths])
        )
        self.up = nn.ModuleList(
            nn.Sequential(_conv(below + width, width), _conv(width, width))
            for below, width in pairwise(widths[::-1])
        )
        self.out = nn.Conv2d(widths[0], 2 * _FOLD, (1, 3), padding=(0, 1))

    def forward(self, x: Tensor) -> Tensor:
        """Map features (batch, channel, 1, 512) to the pick maps' logits (batch, 2, 2000)."""
        skips = [self.down[0](x)]
        for level in self.down[1:]:
            skips.append(level(_halved(skips[-1])))
        x = skips.pop()
        for level in self.up:
            x = level(torch.cat([functional.interpolate(x, scale_factor=(1, 2)), skips.pop()], 1))
        maps = self.out(x)[:, :, 0].unflatten(1, (2, _FOLD)).mT.flatten(2)
        return maps[..., :SAMPLES].float()


class OnsetNet(nn.Module):
    """This network runs the grader and the U-Net on the same features.

    Args:
        grader: The widths of the grader's four convolutions.
        unet: The widths of the U-Net's levels, from the finest.
        dropout: The probability of dropout in the grader.
        whitening: The taps of the whitening filter, or 0 for no whitened channels.
    """

    def __init__(
        self, grader: Sequence[int], unet: Sequence[int], dropout: float, whitening: int = 0
    ) -> None:
        super().__init__()
        channels = 2 * _CHANNELS if whitening else _CHANNELS
        self.whitening = whitening
        self.grader = Grader(channels, grader, dropout)
        self.unet = UNet(channels, unet)

    def forward(self, windows: Tensor) -> tuple[Tensor, Tensor]:
        """Map windows (batch, 2000) to logits of grades (batch, 3) and maps (batch, 2, 2000)."""
        with torch.autocast("cuda" if windows.is_cuda else "cpu", enabled=False):
            x = features(windows, self.whitening)
        return self.grader(x), self.unet(x)
