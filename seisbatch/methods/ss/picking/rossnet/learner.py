"""How RossNet is trained: 40 s windows that hold the peak of SS, and the Huber loss."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from seisbatch.core.columns import Columns
from seisbatch.methods.protocol import Windows
from seisbatch.methods.ss.picking.candidates import picker_inputs
from seisbatch.methods.ss.picking.rossnet.network import WINDOW, WINDOW_S, RossNet
from seisbatch.methods.ss.prepare import RATE_HZ
from seisbatch.methods.ss.settings import JobSettings
from seisbatch.methods.ss.simulation import truth

#: A peak nearer than this to a window's edge cannot be told from a slope.
_EDGE_S = 0.5


@dataclass(frozen=True)
class RossNetLearner:
    """The `Learner` that trains RossNet on the labelled peaks of SS."""

    settings: JobSettings
    name: str = "ss-rossnet"

    @property
    def architecture(self) -> dict[str, Any]:
        return {"layers": self.settings.train.layers}

    @property
    def needs(self) -> str:
        return truth.needs(self.settings.train.label)

    def network(self, architecture: Mapping[str, Any]) -> RossNet:
        return RossNet(**architecture)

    def examples(self, windows: Windows, rng: np.random.Generator | None) -> Columns:
        """Return each record's window from the predicted onset, turned upright.

        Given `rng`, shifted copies of that window are added.
        """
        rows, inputs, targets = [], [], []
        labels = windows.mark_s(self.settings.train.label)
        traces = picker_inputs(windows, self.settings.scan)
        for row, (trace, peak_s) in enumerate(zip(traces, labels, strict=True)):
            if not trace.start_s < peak_s < trace.time_s(len(trace.samples) - 1):
                continue
            sign = np.sign(trace.height(peak_s))
            for start_s in self._starts_s(peak_s, rng):
                first = round((start_s - trace.start_s) * RATE_HZ)
                first = min(max(first, 0), len(trace.samples) - WINDOW)
                window = trace.samples[first : first + WINDOW]
                if sign:
                    rows.append(row)
                    inputs.append(sign * window / np.abs(window).max())
                    targets.append(peak_s - trace.time_s(first))
        return {
            "row": np.array(rows, np.int64),
            "input": np.array(inputs, np.float32).reshape(-1, WINDOW),
            "time_s": np.array(targets, np.float32),
        }

    def loss(self, output: Tensor, batch: Mapping[str, Tensor]) -> Tensor:
        return torch.nn.functional.huber_loss(output, batch["time_s"], reduction="none")

    def _starts_s(self, peak_s: float, rng: np.random.Generator | None) -> list[float]:
        # Where the reference is not an onset before the peak, as in a stack, the peak is centred.
        start_s = 0.0 if _EDGE_S < peak_s < WINDOW_S - _EDGE_S else peak_s - WINDOW_S / 2
        if rng is None:
            return [start_s]
        train = self.settings.train
        earliest, latest = peak_s - WINDOW_S + _EDGE_S, peak_s - _EDGE_S
        if train.shift_s:
            earliest = max(earliest, start_s - train.shift_s)
            latest = min(latest, start_s + train.shift_s)
        return [start_s, *rng.uniform(earliest, latest, train.copies)]
