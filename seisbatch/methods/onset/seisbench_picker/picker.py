"""Run a SeisBench model on a batch of windows, and take the best peaks of P and of S."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import obspy
import torch

from seisbatch.dsp import peaks
from seisbatch.methods.onset.seisbench_picker import models
from seisbatch.methods.onset.seisbench_picker.windows import COMPONENTS, time_s
from seisbatch.methods.onset.settings import JobSettings
from seisbatch.methods.protocol import Detections, Windows
from seisbatch.networks.weights import Model

#: S is sought from a P that has this probability, and otherwise from anywhere that P could be.
_MIN_GUIDING_P = 0.1
#: S follows P by at least this long.
_MIN_S_LAG_S = 0.1
#: With a known distance, S less P may differ from the model's by this share, and this much more.
_S_LAG_SHARE, _S_LAG_ERROR_S = 0.3, 2.0
#: Half the width of a Gaussian at half its height is so many standard deviations.
_HALF_WIDTH_SIGMAS = 1.177


@dataclass(frozen=True)
class Peak:
    """This is a peak of a model's probability, with its width as a standard deviation."""

    time_s: float
    probability: float
    width_s: float


class Picker:
    """A picker gives each window a P, and an S unless that is due beyond the window's end."""

    def __init__(self, model: Model, device: torch.device, settings: JobSettings) -> None:
        self.network = models.network_of(model).to(device)
        self.settings = settings

    def __call__(self, windows: Windows) -> Detections:
        curves = self._curves(windows)
        phases = {phase for _, phase in curves}
        rows = []
        for row in range(len(windows)):
            values = {name: column[row] for name, column in windows.table.items()}
            search_s = self.settings.scan.search_s
            p_span_s = values["centre_s"] - search_s, values["centre_s"] + search_s
            found = {"P": best_peak(curves.get((row, "P"), []), p_span_s)}
            if s_span_s := _s_span_s(found["P"], p_span_s, values):
                found["S"] = best_peak(curves.get((row, "S"), []), s_span_s)
            rows += [
                {
                    "row": row,
                    "phase": phase,
                    "time_s": peak.time_s,
                    "offset_s": peak.time_s - values["centre_s"],
                    "probability": peak.probability,
                    "error_s": peak.width_s,
                }
                for phase, peak in found.items()
                if phase in phases
            ]
        kinds = {"row": int, "phase": object}
        names = ("row", "phase", "time_s", "offset_s", "probability", "error_s")
        return Detections(
            {name: np.array([row[name] for row in rows], kinds.get(name, float)) for name in names}
        )

    def _curves(self, windows: Windows) -> dict[tuple[int, str], list[obspy.Trace]]:
        """Return the model's probabilities by window and phase. Their times are the window's."""
        stream = obspy.Stream(
            [trace for row in range(len(windows)) for trace in self._traces(windows, row)]
        )
        batch_size = self.settings.compute.batch_size
        curves: dict[tuple[int, str], list[obspy.Trace]] = {}
        for trace in self.network.annotate(stream, copy=False, batch_size=batch_size, strict=False):
            label = trace.stats.channel.rpartition("_")[2]
            if models.PHASE_LABEL.fullmatch(label):
                curves.setdefault((int(trace.stats.station), label[0]), []).append(trace)
        return curves

    def _traces(self, windows: Windows, row: int) -> list[obspy.Trace]:
        """Return the part of a window that has data. Zeros follow it if the model needs more."""
        times_s, rate_hz = time_s(self.settings), self.settings.seisbench.rate_hz
        first_s, last_s = (windows.table[name][row] for name in ("first_s", "last_s"))
        has_data = (times_s > first_s - 1e-3) & (times_s < last_s + 1e-3)
        needed = self.network.in_samples * rate_hz / (self.network.sampling_rate or rate_hz)
        missing = max(math.ceil(needed) + 2 - int(has_data.sum()), 0)
        samples = np.pad(windows.samples[row][:, has_data], ((0, 0), (0, missing)))
        header = {"station": str(row), "starttime": times_s[has_data][0], "sampling_rate": rate_hz}
        return [
            obspy.Trace(component.astype(float), header | {"channel": f"HH{name}"})
            for name, component in zip(COMPONENTS, samples, strict=True)
            if component.any()
        ]


def best_peak(curves: list[obspy.Trace], span_s: tuple[float, float]) -> Peak:
    """Return the highest peak of some curves within a span, or else its middle with no chance."""
    best = Peak(float(np.mean(span_s)), 0.0, math.nan)
    for curve in curves:
        times_s = curve.stats.starttime.timestamp + curve.times()
        maxima = peaks.local_maxima(curve.data)
        maxima = maxima[(times_s[maxima] >= span_s[0]) & (times_s[maxima] <= span_s[1])]
        if not len(maxima) or curve.data[maxima].max() <= best.probability:
            continue
        top = maxima[curve.data[maxima].argmax()]
        below = np.flatnonzero(np.pad(curve.data, 1) < curve.data[top] / 2) - 1
        width = below[below > top][0] - below[below < top][-1] - 1
        width_s = width * curve.stats.delta / 2 / _HALF_WIDTH_SIGMAS
        best = Peak(float(times_s[top]), float(curve.data[top]), width_s)
    return best


def _s_span_s(
    p: Peak, p_span_s: tuple[float, float], values: Mapping[str, Any]
) -> tuple[float, float] | None:
    """Return the span in which S is sought, or None if it is not due within the window."""
    early_s, late_s = (p.time_s, p.time_s) if p.probability >= _MIN_GUIDING_P else p_span_s
    lag_s, last_s = values["s_minus_p_s"], values["last_s"]
    if math.isnan(lag_s):
        return early_s + _MIN_S_LAG_S, last_s
    if early_s + lag_s > last_s:
        return None
    error_s = _S_LAG_SHARE * lag_s + _S_LAG_ERROR_S
    return early_s + max(lag_s - error_s, _MIN_S_LAG_S), min(late_s + lag_s + error_s, last_s)
