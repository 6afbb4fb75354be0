"""A model's probability for each component of each record."""

from collections.abc import Sequence

import numpy as np
import torch

from seisbatch.earth.paths import KM_PER_DEG
from seisbatch.methods.protocol import Detections, Fitter, Learner, Windows
from seisbatch.methods.surface import classical
from seisbatch.methods.surface.learners import NetworkLearner, QualityNet, squash
from seisbatch.methods.surface.prepare import WAVES, WindowParts
from seisbatch.networks.layers import load_network
from seisbatch.networks.weights import Model

#: The predicted arrival on Z, R and T travels at these typical group velocities, in km/s.
_NOMINAL_KM_S = np.array([3.8, 3.8, 4.2])


def learner(kind: str) -> Learner | Fitter:
    """Return what trains a model of this kind, which is a `LearnerName`."""
    return NetworkLearner() if kind == "network" else classical.Classical(kind=kind)


def group_column(period_s: int) -> str:
    """Return the name of the picks' column that holds the group velocity at this period."""
    return f"group_{period_s}s_km_s"


class Scorer:
    """The detector, which makes one pick for each component that a window has.

    `periods_s` are those of the windows' group velocities, which are copied to the picks.
    """

    def __init__(self, model: Model, device: torch.device, periods_s: Sequence[int] = ()) -> None:
        self.model = model
        self.device = device
        self.periods_s = periods_s
        self.kind = model.name.removeprefix("surface-")
        if self.kind == "network":
            self.network = load_network(QualityNet, model).to(device)

    def __call__(self, windows: Windows) -> Detections:
        parts = WindowParts.of(windows.samples)
        present = np.isfinite(parts.arrival_s)
        rows, components = np.nonzero(present)
        time_s = parts.arrival_s[present].astype(float)
        distance_km = windows.table["distance_deg"][rows] * KM_PER_DEG
        speeds = zip(self.periods_s, parts.group_km_s[present].T.astype(float), strict=True)
        probability = self.probability(squash(parts.features[present]))
        if "fault_Z" in windows.table:  # windows that an earlier release prepared have none
            faults = np.column_stack([windows.table[f"fault_{component}"] for component in WAVES])
            probability[faults[present] != ""] = 0
        return Detections(
            {
                "row": rows,
                "phase": np.array(list(WAVES.values()), object)[components],
                "component": np.array(list(WAVES), object)[components],
                "time_s": time_s,
                "offset_s": time_s - distance_km / _NOMINAL_KM_S[components],
                "probability": probability,
                **{group_column(period): values for period, values in speeds},
            }
        )

    def probability(self, inputs: np.ndarray) -> np.ndarray:
        """Return the probability of acceptance for squashed features (waveforms, features)."""
        if self.kind != "network":
            return classical.predict(self.kind, self.model.weights, inputs)
        return torch.sigmoid(self.logits(inputs).double()).cpu().numpy()

    @torch.inference_mode()
    def logits(self, inputs: np.ndarray) -> torch.Tensor:
        """Return the network's output for squashed features, on its device."""
        return self.network(torch.from_numpy(inputs).to(self.device))
