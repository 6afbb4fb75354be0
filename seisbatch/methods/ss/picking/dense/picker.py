"""Pick with the dense network, which rates each peak of the 10 Hz trace."""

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

#: On a CPU, this many traces go through the network at a time.
_CPU_BATCH = 16
_Span = tuple[float, float] | None


class DensePicker:
    """The default picker. Both signs of every record go through the network in one batch."""

    def __init__(self, model: Model, device: torch.device, window_s: tuple[float, float]) -> None:
        self.network = load_network(network.DenseNet, model).to(device)
        self.device, self.window_s = device, window_s

    def __call__(self, traces: Sequence[PickerInput]) -> list[Picked]:
        if all(trace.sought_s for trace in traces):
            return self._precursors_alone(traces)
        view = views(traces, self.window_s)
        search_s = np.array([trace.search_s for trace in traces] * 2)
        all_decoys = all(trace.is_decoy for trace in traces)
        chances, errors_s = self._chances(view, search_s if all_decoys else None)

        # The first `count` rows of the view are upright, and the others inverted.
        count = len(traces)
        rows = np.arange(count)
        inside = (view.peaks_s >= search_s[:, :1]) & (view.peaks_s <= search_s[:, 1:])
        as_ss = np.where(inside, chances[:, network.SS], -1)
        inverted = as_ss[count:].max(axis=1) > as_ss[:count].max(axis=1)
        chosen = rows + count * inverted
        opposite = rows + count * ~inverted
        best = as_ss[chosen].argmax(axis=1)
        peaks = np.full((count, view.peaks_s.shape[1]), np.nan, CANDIDATE)
        peaks["time_s"], peaks["error_s"] = view.peaks_s[chosen], errors_s[chosen]
        peaks["probability"] = peaks["score"] = chances[chosen, network.PRECURSOR]
        ss = peaks[rows, best]
        ss["score"] = as_ss[chosen, best]
        # Where a peak and its trough are alike, either is SS, and their chances add up.
        beside = np.abs(view.peaks_s[opposite] - ss["time_s"][:, None]) <= SS_LOBES_S
        ss["probability"] = (ss["score"] + (beside * as_ss[opposite]).max(axis=1).clip(0)).clip(
            max=1
        )
        present = np.isfinite(peaks["time_s"])
        order = np.argsort(np.where(present, -peaks["score"], 1), axis=1, kind="stable")
        peaks = np.take_along_axis(peaks, order, axis=1)
        sizes = present.sum(axis=1).tolist()
        signs = (1 - 2 * inverted).tolist()
        has_ss = (ss["score"] >= 0).tolist()
        return [
            Picked(
                ss[row : row + 1] if has_ss[row] else ss[:0], signs[row], peaks[row, : sizes[row]]
            )
            for row in range(count)
        ]

    def _precursors_alone(self, traces: Sequence[PickerInput]) -> list[Picked]:
        """Pick the decoys of a precursor, whose SS and its sign are known already."""
        view = views(traces, self.window_s, inverted=False)
        chances, errors_s = self._chances(view, np.array([trace.sought_s for trace in traces]))
        picked = []
        for times_s, error_s, chance in zip(
            view.peaks_s, errors_s, chances[:, network.PRECURSOR], strict=True
        ):
            peaks = candidates(time_s=times_s, error_s=error_s, probability=chance, score=chance)
            picked.append(Picked(peaks[:0], 1, peaks))
        return picked

    def _chances(self, view: View, spans_s: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """Return each peak's chances of being SS and of being a precursor, and its timing error.

        If `spans_s` are given, these hold only for the peaks within them.
        """
        positions = np.nan_to_num(view.peaks_s - view.start_s).astype(np.float32)
        span_s = None
        if spans_s is not None:
            span_s = spans_s.min() - view.start_s, spans_s.max() - view.start_s
        outputs = self.predict(view.features, positions, span_s).cpu().numpy().astype(float)
        errors_s = np.exp(outputs[:, network.LOG_ERROR].clip(-4, 2))
        chances = expit(outputs[:, : network.LOG_ERROR])
        chances[:, network.PRECURSOR] *= chance_on_time(errors_s)
        return chances, errors_s

    @torch.inference_mode()
    def predict(
        self, features: np.ndarray, positions_s: np.ndarray, span_s: _Span = None
    ) -> torch.Tensor:
        """Return the network's outputs (trace, 3, peak) at times from the first feature.

        If a `span_s` is given, the outputs at positions outside it mean nothing.
        """
        inputs, seconds = (
            torch.from_numpy(array).to(self.device) for array in (features, positions_s)
        )
        return network.at_peaks(self._outputs(inputs, span_s), seconds)

    def _outputs(self, inputs: torch.Tensor, span_s: _Span) -> torch.Tensor:
        """Run the network, on a CPU in pieces of one size.

        Those stay in its cache, and are rounded alike in a batch of any size.
        """
        if self.device.type != "cpu":
            return self.network(inputs, span_s)
        *pieces, last = inputs.split(_CPU_BATCH)
        pieces.append(torch.cat([last, last.new_zeros(_CPU_BATCH - len(last), *last.shape[1:])]))
        return torch.cat([self.network(piece, span_s) for piece in pieces])[: len(inputs)]
