"""PmPNet's probability and time for each record."""

import numpy as np
import torch
from torch import Tensor

from seisbatch.layers import load_network
from seisbatch.methods.pmp.network import PmPNet
from seisbatch.methods.pmp.prepare import TIME_S
from seisbatch.methods.protocol import Detections, Windows
from seisbatch.models import Model


def standout(envelopes: np.ndarray, picks_s: np.ndarray) -> np.ndarray:
    """Each pick's pulse over the median of the coda before it or after it, whichever is lower."""
    found = np.empty(len(envelopes))
    for row, (envelope, pick_s) in enumerate(zip(envelopes, picks_s.clip(0.3, 4.8), strict=True)):
        lag_s = TIME_S - pick_s
        sides = envelope[(TIME_S >= 0) & (lag_s < -0.2)], envelope[lag_s > 0.7]
        coda = min(np.median(side) for side in sides if len(side) > 10 or side is sides[0])
        found[row] = envelope[(lag_s >= -0.2) & (lag_s <= 0.7)].max() / max(coda, 1e-9)
    return found


class Picker:
    def __init__(self, model: Model, device: torch.device) -> None:
        self.network = load_network(PmPNet, model).to(device)
        self.device = device
        self.class_weight = float(model.training.get("train", {}).get("positive_weight", np.nan))

    def __call__(self, windows: Windows) -> Detections:
        _, probability, time_s = (own.cpu().numpy() for own in self.predict(windows.samples))
        return Detections(
            {
                "row": np.arange(len(windows)),
                "phase": np.full(len(windows), "PmP", object),
                "time_s": time_s.astype(float),
                "offset_s": time_s.astype(float),
                "probability": probability,
                "standout": standout(windows.samples[:, : len(TIME_S)], time_s),
                "class_weight": np.full(len(windows), self.class_weight),
            }
        )

    @torch.inference_mode()
    def predict(self, inputs: np.ndarray) -> tuple[Tensor, Tensor, Tensor]:
        """The reconstruction, the probability and the time from P."""
        rebuilt, logit, time_s = self.network(torch.from_numpy(inputs).to(self.device))
        return rebuilt, torch.sigmoid(logit.double()), time_s
