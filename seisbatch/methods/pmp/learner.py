"""Read the labels of records, and define PmPNet's three-part loss."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor
from torch.nn.functional import softplus

from seisbatch.core.columns import Columns
from seisbatch.earth.layered import Layers
from seisbatch.methods.pmp import moho
from seisbatch.methods.pmp.network import PmPNet, scaled
from seisbatch.methods.pmp.settings import JobSettings
from seisbatch.methods.protocol import Windows


def read_truth(windows: Windows, crust: Layers) -> tuple[np.ndarray, np.ndarray]:
    """Return whether each record has PmP, and its time in seconds from P.

    The first is 1 or 0, or NaN for an unlabelled record. For a record without a labelled PmP, the
    time is the layered model's.
    """
    picked_s = windows.mark_s("PmP")
    present = np.where(windows.grade("PmP") == 0, 0, np.where(np.isfinite(picked_s), 1, np.nan))
    depth_km = np.minimum(windows.table["source_depth_km"], crust.moho_km - 0.1)
    model_s = moho.lag_s(crust, windows.table["distance_km"], depth_km, crust.moho_km)
    return present, np.where(present == 1, picked_s, model_s)


@dataclass(frozen=True)
class PmPLearner:
    """This is the `Learner` that trains PmPNet."""

    settings: JobSettings
    crust: Layers
    name: str = "pmp"
    needs: str = (
        "It needs both records with the time of PmP, as a label or SAC marker of that name, and "
        "records graded absent: give --labels TABLE."
    )

    @property
    def architecture(self) -> dict[str, Any]:
        return {"width": 32}

    def network(self, architecture: Mapping[str, Any]) -> PmPNet:
        return PmPNet(**architecture)

    def examples(self, windows: Windows, rng: np.random.Generator | None) -> Columns:
        present, time_s = read_truth(windows, self.crust)
        rows = np.flatnonzero(np.isfinite(present))
        return {
            "row": rows,
            "input": windows.samples[rows],
            "class": present[rows].astype(np.int64),
            "time_s": time_s[rows].astype(np.float32),
        }

    def loss(self, output: tuple[Tensor, Tensor, Tensor], batch: Mapping[str, Tensor]) -> Tensor:
        """Return the sum of reconstruction error, weighted cross-entropy and time error.

        The reconstruction's L1 error is a mean over the 297 values; a sum would drown the others.
        """
        reconstruction, logit, time_s = output
        present = batch["class"]
        weight = self.settings.train.positive_weight
        reconstruction_loss = (reconstruction - scaled(batch["input"])).abs().mean(1)
        class_loss = weight * present * softplus(-logit) + (1 - present) * softplus(logit)
        return reconstruction_loss + class_loss + (time_s - batch["time_s"]).abs()
