"""How the dense network is trained: each peak is, or is not, SS or a precursor."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from seisbatch.core.columns import Columns
from seisbatch.methods.protocol import Windows
from seisbatch.methods.ss.picking.candidates import SS_LOBES_S, picker_inputs
from seisbatch.methods.ss.picking.dense import network
from seisbatch.methods.ss.picking.dense.features import views
from seisbatch.methods.ss.settings import JobSettings
from seisbatch.methods.ss.simulation import truth

#: This share of the records is also shown in its weaker sign, at the inverse weight.
_WEAKER_SHARE = 0.25
#: The weight of the timing error in the loss, against that of the classification.
_ERROR_WEIGHT = 0.2


@dataclass(frozen=True)
class DenseLearner:
    """The `Learner` that trains the dense network on labelled records."""

    settings: JobSettings
    name: str = "ss-dense"

    @property
    def architecture(self) -> dict[str, Any]:
        return {"width": 32, "dilations": [1, 2, 4, 8, 16, 1]}

    @property
    def needs(self) -> str:
        return truth.needs(self.settings.train.label)

    def network(self, architecture: Mapping[str, Any]) -> network.DenseNet:
        return network.DenseNet(**architecture)

    def examples(self, windows: Windows, rng: np.random.Generator | None) -> Columns:
        """Return the features of the labelled records, with a target and a weight for each peak.

        The loss is a proper score and no class is favoured, so the probabilities come calibrated.
        """
        traces = picker_inputs(windows, self.settings.scan)
        count = len(windows)
        view = views(traces, self.settings.prepare.window_s)
        labels = truth.read(windows, self.settings.train.label)
        row = np.tile(np.arange(count), 2)
        sign = np.repeat([1, -1], count)
        ss_s = labels.ss_s[row]
        labelled = zip(traces, labels.ss_s, strict=True)
        heights = np.array([trace.height(np.nan_to_num(time_s)) for trace, time_s in labelled])
        upright = sign * heights[row] > 0
        ss_residual = truth.match(view.peaks_s, np.where(upright, ss_s, np.nan)[:, None])
        # Precursors repeat whichever swing of SS the anchor is on.
        anchored = np.abs(view.anchor_s - ss_s) < SS_LOBES_S
        offsets_s = np.where(anchored[:, None], labels.offsets_s[row], np.nan)
        from_anchor_s = view.peaks_s - view.anchor_s[:, None]
        residual = truth.match(from_anchor_s, offsets_s)

        stronger = view.anchor_height >= np.roll(view.anchor_height, count)
        share = 1 if rng is None else _WEAKER_SHARE
        shown = np.isfinite(ss_s)
        if rng is not None:
            shown &= stronger | (rng.random(2 * count) < share)
        search_s = np.array([trace.search_s for trace in traces])[row]
        searched = (view.peaks_s >= search_s[:, :1]) & (view.peaks_s <= search_s[:, 1:])
        before_ss = from_anchor_s <= self.settings.scan.precursors_s[1]
        judged = (stronger & labels.complete[row])[:, None] & before_ss
        columns = {
            "position_s": np.nan_to_num(view.peaks_s - view.start_s),
            "target": np.stack([np.isfinite(ss_residual), np.isfinite(residual)], axis=1),
            "weight": np.stack(
                [searched * np.where(stronger, 1, 1 / share)[:, None], judged], axis=1
            ),
            "residual_s": np.nan_to_num(np.where(searched, ss_residual, residual)),
        }
        return {
            "row": row[shown],
            "input": view.features[shown].astype(np.float16),
            **{name: values[shown].astype(np.float32) for name, values in columns.items()},
        }

    def loss(self, output: Tensor, batch: Mapping[str, Tensor]) -> Tensor:
        outputs = network.at_peaks(output, batch["position_s"])
        log_odds = outputs[:, : network.LOG_ERROR]
        log_error = outputs[:, network.LOG_ERROR].clamp(-4, 2)
        target, weight = batch["target"], batch["weight"]
        classification = binary_cross_entropy_with_logits(
            log_odds, target, weight, reduction="none"
        )
        # The negative log likelihood of a Laplace distribution with that standard deviation.
        timing = 2**0.5 * batch["residual_s"].abs() * torch.exp(-log_error) + log_error
        return classification.sum((1, 2)) + _ERROR_WEIGHT * (timing * (target * weight).sum(1)).sum(
            1
        )
