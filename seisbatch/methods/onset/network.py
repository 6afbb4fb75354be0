"""The paper's two networks: a four-layer grader, and a U-Net for first break and first peak.

The paper's filter counts are unknown to us, so these are chosen for speed on a CPU. Both networks
work at 25 Hz, with four samples folded into channels, and neither feels the sign or the scale.
"""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional

from seisbatch.methods.onset.prepare import SAMPLES
from seisbatch.text.labels import GRADES

FIRST_BREAK, FIRST_PEAK = range(2)

_FOLD = 4
_STEPS = 512
_CHANNELS = 2 * _FOLD + 3
#: The arrival is not sought in a window's first 3 s, which therefore measure the noise.
_NOISE_STEPS = 75
_WATER_LEVEL = 2e-4


def whitened(x: Tensor, taps: int) -> Tensor:
    """What a linear prediction, fitted to the noise, fails to foresee. This is causal, and brings
    out an onset at whichever frequencies the noise is weak."""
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
    """From (batch, 2000) to (batch, channel, 1, 512); with `whitening`, of that trace too."""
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
    """The samples against their peak and against the noise, and three ratios of what follows each
    moment to what precedes it."""
    x = functional.pad(x, (0, _FOLD * _STEPS - SAMPLES)).unflatten(1, (_STEPS, _FOLD)).mT
    power = x.square().mean(1, keepdim=True) + 1e-10
    so_far = power.cumsum(2) / torch.arange(1, _STEPS + 1, device=x.device)
    noise = so_far[..., _NOISE_STEPS, None]
    before = torch.cat([noise.expand(-1, -1, _NOISE_STEPS + 1), so_far[..., _NOISE_STEPS:-1]], 2)
    highest = functional.max_pool1d(
        functional.pad(x.square().amax(1, keepdim=True), (0, 49)), 50, 1
    )
    soon = functional.avg_pool1d(functional.pad(power, (0, 2), "replicate"), 3, 1)
    lately = functional.avg_pool1d(functional.pad(power, (12, 0), "replicate"), 12, 1)[..., :-1]
    ratios = torch.cat([(highest + 1e-10) / (25 * before), soon / before, soon / lately], 1)
    channels = [2 * x, 0.5 * torch.asinh(x * noise.rsqrt()), 0.5 * ratios.log().clamp(-6, 8)]
    return torch.cat(channels, 1)


def _conv(inputs: int, outputs: int, taps: int = 3) -> nn.Sequential:
    layer = nn.Conv2d(inputs, outputs, (1, taps), padding=(0, taps // 2))
    if not layer.weight.is_meta:  # for which PyTorch would import its compiler
        nn.init.kaiming_normal_(layer.weight)
    return nn.Sequential(layer, nn.ReLU(inplace=True))


class Grader(nn.Module):
    """Four convolutions, each with pooling, then dropout and one dense layer to the grades."""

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
        return self.layers(x).float()


class UNet(nn.Module):
    """Two 3-tap convolutions at each level and pooling by 2, down and up again, with skips."""

    def __init__(self, channels: int, widths: Sequence[int]) -> None:
        super().__init__()
        self.down = nn.ModuleList(
            nn.Sequential(_conv(a, b), _conv(b, b)) for a, b in pairwise([channels, *widths])
        )
        self.up = nn.ModuleList(
            nn.Sequential(_conv(a + b, b), _conv(b, b)) for a, b in pairwise(widths[::-1])
        )
        self.out = nn.Conv2d(widths[0], 2 * _FOLD, (1, 3), padding=(0, 1))

    def forward(self, x: Tensor) -> Tensor:
        skips = [self.down[0](x)]
        for level in self.down[1:]:
            skips.append(level(functional.max_pool2d(skips[-1], (1, 2))))
        x = skips.pop()
        for level in self.up:
            x = level(torch.cat([functional.interpolate(x, scale_factor=(1, 2)), skips.pop()], 1))
        maps = self.out(x)[:, :, 0].unflatten(1, (2, _FOLD)).mT.flatten(2)
        return maps[..., :SAMPLES].float()


class OnsetNet(nn.Module):
    """Maps windows to the grades' logits (batch, 3) and the pick maps' logits (batch, 2, 2000)."""

    def __init__(
        self, grader: Sequence[int], unet: Sequence[int], dropout: float, whitening: int = 0
    ) -> None:
        super().__init__()
        channels, self.whitening = _CHANNELS * (2 if whitening else 1), whitening
        self.grader, self.unet = Grader(channels, grader, dropout), UNet(channels, unet)

    def forward(self, windows: Tensor) -> tuple[Tensor, Tensor]:
        with torch.autocast("cuda" if windows.is_cuda else "cpu", enabled=False):
            x = features(windows, self.whitening)
        return self.grader(x), self.unet(x)
