"""Run PmPNet, which gives a probability and a time of PmP for each record."""

import numpy as np
import torch
from torch import Tensor

from seisbatch.methods.pmp.network import PmPNet
from seisbatch.methods.pmp.prepare import TIME_S
from seisbatch.methods.protocol import Detections, Windows
from seisbatch.networks.layers import load_network
from seisbatch.networks.weights import Model

#: A pulse is measured as if its pick lay within these times.
_PICKS_S = (0.3, 4.8)


def _pulse(pick_s: np.ndarray | float) -> np.ndarray:
    """Return which samples of an envelope belong to the pulse at each pick, as (..., time)."""
    lag_s = TIME_S - np.clip(pick_s, *_PICKS_S)[..., None]
    return (lag_s >= -0.2) & (lag_s <= 0.7)


def against_coda(envelope: np.ndarray, pick_s: float) -> tuple[float, float]:
    """Return the standout and the contrast of the pulse at `pick_s` in one envelope.

    The standout is the pulse's peak over the median of the coda before or after it, whichever is
    lower. The contrast is its peak over a level between the upper quartile and the largest of all
    the rest.
    """
    lag_s = TIME_S - np.clip(pick_s, *_PICKS_S)
    pulse = _pulse(pick_s)
    before = envelope[(TIME_S >= 0) & (lag_s < -0.2)]
    after = envelope[lag_s > 0.7]
    coda = min(np.median(before), np.median(after) if len(after) > 10 else np.inf)
    rest = envelope[~pulse].max() ** 0.6 * np.percentile(envelope[~pulse & (TIME_S > 0)], 75) ** 0.4
    peak = envelope[pulse].max()
    return peak / max(coda, 1e-9), peak / max(rest, 1e-9)


class Picker:
    """A picker gives each window one candidate for PmP, with the measures that judge it."""

    def __init__(self, model: Model, device: torch.device) -> None:
        self.network = load_network(PmPNet, model).to(device)
        self.device = device
        self.class_weight = float(model.training.get("train", {}).get("positive_weight", np.nan))

    def __call__(self, windows: Windows) -> Detections:
        _, probability, time_s = (output.cpu().numpy() for output in self.predict(windows.samples))
        envelopes = windows.samples[:, : len(TIME_S)]
        pairs = zip(envelopes, time_s, strict=True)
        standout, contrast = np.array([against_coda(*pair) for pair in pairs], float).T
        return Detections(
            {
                "row": np.arange(len(windows)),
                "phase": np.full(len(windows), "PmP", object),
                "time_s": time_s.astype(float),
                "offset_s": time_s.astype(float),
                "probability": probability,
                "pulse_peak_s": TIME_S[(envelopes * _pulse(time_s)).argmax(axis=1)],
                "standout": standout,
                "contrast": contrast,
                "class_weight": np.full(len(windows), self.class_weight),
            }
        )

    @torch.inference_mode()
    def predict(self, inputs: np.ndarray) -> tuple[Tensor, Tensor, Tensor]:
        """Run PmPNet on inputs (batch, 297).

        Returns:
            The reconstruction (batch, 297), PmP's probability, and its time in seconds from P.
        """
        reconstruction, logit, time_s = self.network(torch.from_numpy(inputs).to(self.device))
        return reconstruction, torch.sigmoid(logit.double()), time_s
