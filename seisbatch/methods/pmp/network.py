"""Define PmPNet: a residual autoencoder, and a predictor that reads its latent variable.

The layers follow the authors' diagram. Widths and block counts are unpublished, and chosen here.
"""

import torch
from torch import Tensor, nn

from seisbatch.methods.pmp.prepare import REPEATS, SIZE, TIME_S
from seisbatch.networks.layers import BatchNorm

_LATENT_STEPS = SIZE // 16


def scaled(inputs: Tensor) -> Tensor:
    """Return inputs (batch, 297) with the distance and the depth scaled to about 0 to 1.

    The decoder reconstructs them in this form.
    """
    envelope, distance, depth = inputs.split([len(TIME_S), REPEATS, REPEATS], dim=1)
    return torch.cat([envelope, distance / 200, depth / 20], 1)


def _conv(inputs: int, outputs: int, taps: int = 5) -> nn.Sequential:
    layer = nn.Conv1d(inputs, outputs, taps, padding=taps // 2, bias=False)
    return nn.Sequential(layer, BatchNorm(outputs, centred=True), nn.ReLU())


class Residual(nn.Module):
    """This block adds the output of two convolutions to its input, and keeps its shape."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.layers = nn.Sequential(_conv(width, width), nn.Conv1d(width, width, 5, padding=2))

    def forward(self, x: Tensor) -> Tensor:
        return torch.relu(x + self.layers(x))


class PmPNet(nn.Module):
    """This network finds PmP in an envelope. `width` is its largest number of channels."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.encoder = nn.Sequential(
            *(_conv(5, width // 2, 9), nn.MaxPool1d(2)),
            *(Residual(width // 2), nn.AvgPool1d(2), nn.Conv1d(width // 2, width, 1)),
            *(Residual(width), nn.AvgPool1d(2)),
            *(_conv(width, width), nn.MaxPool1d(2)),
        )
        self.decoder = nn.Sequential(
            *(nn.ConvTranspose1d(width, width // 2, 4, 4), Residual(width // 2)),
            nn.ConvTranspose1d(width // 2, 1, SIZE - 4 * (4 * _LATENT_STEPS - 1), 4),
        )
        self.predictor = nn.Sequential(
            *(_conv(width, width), Residual(width), _conv(width, width), _conv(width, width // 2)),
            *(nn.Flatten(), nn.Linear(width // 2 * _LATENT_STEPS, 2)),
        )

    def forward(self, inputs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Map inputs (batch, 297) to their reconstruction, PmP's logit, and its seconds from P."""
        x = scaled(inputs)
        # A convolution sees only its neighbours, so the time, the distance and the depth, which
        # say whether a pulse can be PmP, are also laid beside every sample.
        time = torch.linspace(-1, 1, SIZE, device=x.device)
        extra_channels = (
            x.sqrt().nan_to_num(),
            time,
            4 * x[:, -REPEATS - 1, None] - 2.5,
            2 * x[:, -1:] - 1,
        )
        latent = self.encoder(torch.stack(torch.broadcast_tensors(x, *extra_channels), 1))
        logit, time_s = self.predictor(latent).float().unbind(1)
        return self.decoder(latent)[:, 0].float(), logit, 2 + time_s
