"""Picks from the dense network: each is a peak of the 10 Hz trace, with what the network says."""

from collections.abc import Sequence

import numpy as np
import torch
from scipy.special import expit

from seisbatch.layers import load_network
from seisbatch.methods.ss.candidates import SS_LOBES_S, Picked, Wave, best_ss, candidates, within
from seisbatch.methods.ss.dense import network
from seisbatch.methods.ss.dense.features import views
from seisbatch.methods.ss.truth import ON_TIME_S
from seisbatch.models import Model


class DensePicker:
    """Both signs of every record go through the network in one batch."""

    def __init__(self, model: Model, device: torch.device, window_s: tuple[float, float]) -> None:
        self.network = load_network(network.DenseNet, model).to(device)
        self.device, self.window_s = device, window_s

    def __call__(self, waves: Sequence[Wave]) -> list[Picked]:
        view = views(waves, self.window_s)
        positions = np.nan_to_num(view.peaks_s - view.start_s).astype(np.float32)
        said = self.predict(view.features, positions).cpu().numpy().astype(float)
        errors_s = np.exp(said[:, network.LOG_ERROR].clip(-4, 2))
        chances = expit(said[:, : network.LOG_ERROR])
        # Training takes the errors of true picks to follow a Laplace distribution.
        chances[:, network.PRECURSOR] *= -np.expm1(-(2**0.5) * ON_TIME_S / errors_s)

        def found(row: int, head: int) -> np.ndarray:
            real = np.isfinite(view.peaks_s[row])
            own = chances[row, head, real]
            return candidates(
                time_s=view.peaks_s[row, real],
                error_s=errors_s[row, real],
                probability=own,
                score=own,
            )

        picked = []
        for up, wave in enumerate(waves):
            down = up + len(waves)
            both = found(up, network.SS), found(down, network.SS)
            ss, polarity = best_ss(*both, wave)
            if len(ss):
                # Where a peak and its trough are alike, either is SS, and their chances add up.
                rivals = within(both[polarity > 0], wave.search_s)
                lobe = within(rivals, (-SS_LOBES_S, SS_LOBES_S), ss["time_s"][0])[:1]
                ss["probability"] = min(ss["probability"][0] + lobe["probability"].sum(), 1)
            picked.append(
                Picked(ss, polarity, found(up if polarity > 0 else down, network.PRECURSOR))
            )
        return picked

    @torch.inference_mode()
    def predict(self, features: np.ndarray, positions_s: np.ndarray) -> torch.Tensor:
        inputs, seconds = (torch.from_numpy(a).to(self.device) for a in (features, positions_s))
        return network.at_peaks(self.network(inputs), seconds)
