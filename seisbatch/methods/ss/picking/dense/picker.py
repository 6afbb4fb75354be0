"""Picks from the dense network: each is a peak of the 10 Hz trace, with what the network says."""

from collections.abc import Sequence

import numpy as np
import torch
from scipy.special import expit

from seisbatch.methods.ss.picking.candidates import (
    CANDIDATE,
    SS_LOBES_S,
    Picked,
    PickerInput,
    candidates,
)
from seisbatch.methods.ss.picking.dense import network
from seisbatch.methods.ss.picking.dense.features import View, views
from seisbatch.methods.ss.simulation.truth import chance_on_time
from seisbatch.networks.layers import load_network
from seisbatch.networks.weights import Model

_PIECE = 16
_Span = tuple[float, float] | None


class DensePicker:
    """Both signs of every record go through the network in one batch."""

    def __init__(self, model: Model, device: torch.device, window_s: tuple[float, float]) -> None:
        self.network = load_network(network.DenseNet, model).to(device)
        self.device, self.window_s = device, window_s

    def __call__(self, waves: Sequence[PickerInput]) -> list[Picked]:
        if all(wave.sought_s for wave in waves):
            return self._precursors_alone(waves)
        view = views(waves, self.window_s)
        search_s = np.array([wave.search_s for wave in waves] * 2)
        decoys = all(wave.is_decoy for wave in waves)
        chances, errors_s = self._chances(view, search_s if decoys else None)

        count, rows = len(waves), np.arange(len(waves))
        inside = (view.peaks_s >= search_s[:, :1]) & (view.peaks_s <= search_s[:, 1:])
        as_ss = np.where(inside, chances[:, network.SS], -1)
        inverted = as_ss[count:].max(axis=1) > as_ss[:count].max(axis=1)
        own, other = rows + count * inverted, rows + count * ~inverted
        best = as_ss[own].argmax(axis=1)
        found = np.full((count, view.peaks_s.shape[1]), np.nan, CANDIDATE)
        found["time_s"], found["error_s"] = view.peaks_s[own], errors_s[own]
        found["probability"] = found["score"] = chances[own, network.PRECURSOR]
        ss = found[rows, best]
        ss["score"] = as_ss[own, best]
        # Where a peak and its trough are alike, either is SS, and their chances add up.
        beside = np.abs(view.peaks_s[other] - ss["time_s"][:, None]) <= SS_LOBES_S
        ss["probability"] = (ss["score"] + (beside * as_ss[other]).max(axis=1).clip(0)).clip(max=1)
        real = np.isfinite(found["time_s"])
        order = np.argsort(np.where(real, -found["score"], 1), axis=1, kind="stable")
        found, sizes = np.take_along_axis(found, order, axis=1), real.sum(axis=1).tolist()
        signs, has_ss = (1 - 2 * inverted).tolist(), (ss["score"] >= 0).tolist()
        return [
            Picked(ss[row : row + has_ss[row]], signs[row], found[row, : sizes[row]])
            for row in range(count)
        ]

    def _precursors_alone(self, waves: Sequence[PickerInput]) -> list[Picked]:
        """Pick the decoys of a precursor, whose SS and its sign are known already."""
        view = views(waves, self.window_s, inverted=False)
        chances, errors_s = self._chances(view, np.array([wave.sought_s for wave in waves]))
        picked = []
        for times_s, error_s, chance in zip(
            view.peaks_s, errors_s, chances[:, network.PRECURSOR], strict=True
        ):
            found = candidates(time_s=times_s, error_s=error_s, probability=chance, score=chance)
            picked.append(Picked(found[:0], 1, found))
        return picked

    def _chances(self, view: View, spans_s: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """Return each peak's chances of being SS and of being a precursor, and its timing error.

        If `spans_s` are given, these hold only for the peaks within them.
        """
        positions = np.nan_to_num(view.peaks_s - view.start_s).astype(np.float32)
        span_s = None
        if spans_s is not None:
            span_s = spans_s.min() - view.start_s, spans_s.max() - view.start_s
        said = self.predict(view.features, positions, span_s).cpu().numpy().astype(float)
        errors_s = np.exp(said[:, network.LOG_ERROR].clip(-4, 2))
        chances = expit(said[:, : network.LOG_ERROR])
        chances[:, network.PRECURSOR] *= chance_on_time(errors_s)
        return chances, errors_s

    @torch.inference_mode()
    def predict(
        self, features: np.ndarray, positions_s: np.ndarray, span_s: _Span = None
    ) -> torch.Tensor:
        """Given a `span_s`, what it says of positions outside it means nothing."""
        inputs, seconds = (torch.from_numpy(a).to(self.device) for a in (features, positions_s))
        return network.at_peaks(self._outputs(inputs, span_s), seconds)

    def _outputs(self, inputs: torch.Tensor, span_s: _Span) -> torch.Tensor:
        """On a CPU in pieces of one size: they stay in its cache, and round alike in any batch."""
        if self.device.type != "cpu":
            return self.network(inputs, span_s)
        *pieces, last = inputs.split(_PIECE)
        pieces.append(torch.cat([last, last.new_zeros(_PIECE - len(last), *last.shape[1:])]))
        return torch.cat([self.network(own, span_s) for own in pieces])[: len(inputs)]
