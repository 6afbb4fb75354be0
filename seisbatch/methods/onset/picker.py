"""From the networks' outputs, or from STA/LTA, to one graded pick per window."""

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from seisbatch.core.columns import Columns
from seisbatch.dsp import peaks
from seisbatch.dsp.onsets import aic_split
from seisbatch.methods.onset import stalta
from seisbatch.methods.onset.network import FIRST_BREAK, FIRST_PEAK, OnsetNet
from seisbatch.methods.onset.prepare import RATE_HZ, SAMPLES, TIME_S, clear_beside
from seisbatch.methods.onset.settings import JobSettings
from seisbatch.methods.protocol import Detections, Windows
from seisbatch.networks.layers import load_network
from seisbatch.networks.weights import Model
from seisbatch.text.labels import GRADES

#: A pick is the centre of the 0.15 s that hold most of its map.
_HALF_SPAN = 7
#: The first peak comes within this many samples of the first break.
_PEAK_WITHIN = 200
#: Against analysts, picks on hard real records scatter this much more than their maps say.
_REAL_SCATTER = 1.3
#: A pick further than this from the first break is a false one, though the arrival be true.
_NEAR_S = 1.0
#: The networks know few onsets further than this from the centre, so there AIC gives the time.
_LEARNT_S = 8.0


def read_maps(maps: Tensor, search_s: float) -> tuple[Tensor, Tensor, Tensor]:
    """Times of the first break and the first peak, and the first break's error, in seconds."""
    index = torch.arange(SAMPLES, device=maps.device)
    chances = _chances(maps[:, FIRST_BREAK], (index - SAMPLES // 2).abs() <= search_s * RATE_HZ)
    first_break = _centre(chances, index)
    lag = index - first_break[:, None]
    first_peak = _centre(_chances(maps[:, FIRST_PEAK], (lag > -0.5) & (lag < _PEAK_WITHIN)), index)
    # From the reach that holds 99%: a standard deviation that also feels a rival onset.
    away, order = lag.abs().sort(1)
    short = (chances.gather(1, order).cumsum(1) < 0.99).sum(1, keepdim=True)
    error = (away.gather(1, short.clamp(max=SAMPLES - 1))[:, 0] / 2.58).clamp(min=0.5)
    start_s = float(TIME_S[0])
    return start_s + first_break / RATE_HZ, start_s + first_peak / RATE_HZ, error / RATE_HZ


def read_chances(maps: Tensor, search_s: float, pick_s: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """That the first break lies within the search, and near the pick; and its likeliest time
    anywhere."""
    index = torch.arange(SAMPLES, device=maps.device)
    chances = torch.softmax(maps[:, FIRST_BREAK].double(), 1)
    inside = (chances * ((index - SAMPLES // 2).abs() <= search_s * RATE_HZ)).sum(1)
    time_s = float(TIME_S[0]) + index / RATE_HZ
    near = (chances * ((time_s - pick_s[:, None]).abs() <= _NEAR_S)).sum(1)
    return inside.clamp(max=1), near, float(TIME_S[0]) + _centre(chances, index) / RATE_HZ


def on_extremum(samples: np.ndarray, first_break_s: float, peak_s: float) -> float:
    """The time of the trace's peak or trough after the first break that is nearest to `peak_s`."""
    size = np.abs(samples)
    swings = peaks.local_maxima(size)
    times_s = TIME_S[0] + peaks.refine(size, swings) / RATE_HZ
    times_s = times_s[times_s > first_break_s]
    return float(times_s[np.abs(times_s - peak_s).argmin()]) if len(times_s) else peak_s


def _chances(logits: Tensor, allowed: Tensor) -> Tensor:
    return torch.softmax(logits.masked_fill(~allowed, -torch.inf), 1)


def _centre(chances: Tensor, index: Tensor) -> Tensor:
    total = functional.pad(chances, (_HALF_SPAN + 1, _HALF_SPAN)).cumsum(1)
    held = total[:, 2 * _HALF_SPAN + 1 :] - total[:, :SAMPLES]
    near = chances * ((index - held.argmax(1, keepdim=True)).abs() <= _HALF_SPAN)
    return (near * index).sum(1) / near.sum(1)


class Picker:
    """Without a model it is the STA/LTA baseline."""

    def __init__(self, model: Model | None, device: torch.device, settings: JobSettings) -> None:
        self.device, self.settings, self.network = device, settings, None
        if model:
            self.network = load_network(OnsetNet, model).to(device)

    def __call__(self, windows: Windows) -> Detections:
        samples, count = windows.samples, len(windows)
        found = (
            self._by_network(samples, self._spoilt(windows))
            if self.network
            else self._by_stalta(samples)
        )
        times = zip(samples, found["time_s"], found["peak_offset_s"], strict=True)
        found["peak_offset_s"] = np.array([on_extremum(*own) for own in times])
        at_break, at_peak = (
            np.rint((found[name] - TIME_S[0]) * RATE_HZ).astype(int).clip(1, SAMPLES - 1)
            for name in ("time_s", "peak_offset_s")
        )
        snr = [seen_ratio(own, at) for own, at in zip(samples, at_break, strict=True)]
        loudest_s = TIME_S[np.abs(samples).argmax(axis=1)]
        picks = {
            "row": np.arange(count),
            "phase": np.full(count, self.settings.prepare.phase, object),
            "offset_s": found["time_s"],
            "polarity": np.where(samples[np.arange(count), at_peak] < 0, -1, 1),
            **found,
        }
        return Detections(picks, {"snr": np.array(snr), "loudest_s": loudest_s})

    def _spoilt(self, windows: Windows) -> np.ndarray | None:
        """The samples of each known fault that has a clear arrival beside it, which is to be
        picked.

        In the teleseismic band a spike looks like a sharp arrival, so that network is not taught
        it.
        """
        spans_s = [
            windows.table.get(f"fault_{end}_s", np.full(1, np.nan)) for end in ("from", "to")
        ]
        if self.settings.family != "teleseismic" or np.isnan(spans_s).all():
            return None
        found = np.zeros(windows.samples.shape, bool)
        for row, (first_s, last_s) in enumerate(zip(*spans_s, strict=True)):
            if first_s < last_s and clear_beside(windows.samples[row], (first_s, last_s)):
                found[row] = (first_s <= TIME_S) & (last_s >= TIME_S)
        return found

    @torch.inference_mode()
    def predict(self, samples: np.ndarray, spoilt: np.ndarray | None = None) -> tuple[Tensor, ...]:
        """The grades' probabilities, then what `read_maps` and `read_chances` give."""
        assert self.network is not None
        grades, maps = self.network(torch.from_numpy(samples).to(self.device))
        if spoilt is not None:
            maps = maps.masked_fill(torch.from_numpy(spoilt).to(self.device)[:, None], -1e4)
        reach_s = self.settings.scan.search_s
        chances = torch.softmax(grades.double(), 1)
        times_s = read_maps(maps, reach_s)
        return chances, *times_s, *read_chances(maps, reach_s, times_s[0])

    def _by_network(self, samples: np.ndarray, spoilt: np.ndarray | None) -> Columns:
        grades, time_s, peak_s, error_s, inside, near, anywhere_s = (
            own.cpu().numpy().astype(float) for own in self.predict(samples, spoilt)
        )
        usable = 1 - grades[:, GRADES.index("poor")]
        outside_s = np.where((usable > 0.5) & (inside < 0.5), anywhere_s, np.nan)
        for row in np.flatnonzero(np.abs(outside_s) > _LEARNT_S):
            edge = np.abs(TIME_S - outside_s[row]) < 1.5
            outside_s[row] = TIME_S[edge][aic_split(samples[row, edge][None])[0]]
        return {
            "time_s": time_s,
            "peak_offset_s": peak_s,
            "error_s": _REAL_SCATTER * error_s,
            "probability": usable * inside,
            "timed_probability": usable * near,
            "good_probability": grades[:, GRADES.index("good")] * inside,
            "outside_s": outside_s,
            "quality": np.full(len(samples), np.nan),
        }

    def _by_stalta(self, samples: np.ndarray) -> Columns:
        found = stalta.pick(samples, self.settings.scan)
        unknown = np.full(len(samples), np.nan)
        return {
            "time_s": found.refined_s,
            "peak_offset_s": found.peak_s,
            "quality": found.ratio,
            **dict.fromkeys(("error_s", "probability", "good_probability"), unknown),
        }


def seen_ratio(samples: np.ndarray, first_break: int) -> float:
    """The largest swing in the 2 s from the first break, over the RMS of all before it."""
    noise = np.sqrt(np.square(samples[:first_break], dtype=float).mean())
    return float(np.abs(samples[first_break:][:_PEAK_WITHIN]).max() / max(noise, 1e-12))
