"""PmPNet's probability and time for each record."""

import numpy as np
import torch
from torch import Tensor

from seisbatch.layers import load_network
from seisbatch.methods.pmp.network import PmPNet
from seisbatch.methods.protocol import Detections, Windows
from seisbatch.models import Model


class Picker:
    def __init__(self, model: Model, device: torch.device) -> None:
        self.network = load_network(PmPNet, model).to(device)
        self.device = device

    def __call__(self, windows: Windows) -> Detections:
        _, probability, time_s = (own.cpu().numpy() for own in self.predict(windows.samples))
        return Detections(
            {
                "row": np.arange(len(windows)),
                "phase": np.full(len(windows), "PmP", object),
                "time_s": time_s.astype(float),
                "offset_s": time_s.astype(float),
                "probability": probability.astype(float),
            }
        )

    @torch.inference_mode()
    def predict(self, inputs: np.ndarray) -> tuple[Tensor, Tensor, Tensor]:
        """The reconstruction, the probability and the time from P."""
        rebuilt, logit, time_s = self.network(torch.from_numpy(inputs).to(self.device))
        return rebuilt, torch.sigmoid(logit), time_s
