"""From the networks' outputs, or from STA/LTA, to one graded pick per window."""

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from seisbatch.columns import Columns
from seisbatch.labels import GRADES
from seisbatch.layers import load_network
from seisbatch.methods.onset import stalta
from seisbatch.methods.onset.network import FIRST_BREAK, FIRST_PEAK, OnsetNet
from seisbatch.methods.onset.prepare import RATE_HZ, SAMPLES, TIME_S
from seisbatch.methods.onset.settings import JobSettings
from seisbatch.methods.protocol import Detections, Windows
from seisbatch.models import Model

#: A pick is the centre of the 0.15 s that hold most of its map.
_HALF_SPAN = 7
#: The first peak comes within this many samples of the first break.
_PEAK_WITHIN = 200


def read_maps(maps: Tensor, search_s: float) -> tuple[Tensor, Tensor, Tensor]:
    """Times of the first break and the first peak, and the first break's error, in seconds."""
    index = torch.arange(SAMPLES, device=maps.device)
    chances = _chances(maps[:, FIRST_BREAK], (index - SAMPLES // 2).abs() <= search_s * RATE_HZ)
    first_break = _centre(chances, index)
    lag = index - first_break[:, None]
    first_peak = _centre(_chances(maps[:, FIRST_PEAK], (lag > -0.5) & (lag < _PEAK_WITHIN)), index)
    cumulative = chances.cumsum(1)
    error = ((cumulative > 0.16) & (cumulative < 0.84)).sum(1).clamp(min=1) / 2
    start_s = float(TIME_S[0])
    return start_s + first_break / RATE_HZ, start_s + first_peak / RATE_HZ, error / RATE_HZ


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
        found = self._by_network(samples) if self.network else self._by_stalta(samples)
        at_break, at_peak = (
            np.rint((found[name] - TIME_S[0]) * RATE_HZ).astype(int).clip(1, SAMPLES - 1)
            for name in ("time_s", "peak_offset_s")
        )
        snr = [seen_ratio(own, at) for own, at in zip(samples, at_break, strict=True)]
        picks = {
            "row": np.arange(count),
            "phase": np.full(count, self.settings.prepare.phase, object),
            "offset_s": found["time_s"],
            "polarity": np.where(samples[np.arange(count), at_peak] < 0, -1, 1),
            **found,
        }
        return Detections(picks, {"snr": np.array(snr)})

    @torch.inference_mode()
    def predict(self, samples: np.ndarray) -> tuple[Tensor, ...]:
        """The grades' probabilities, then what `read_maps` gives."""
        assert self.network is not None
        grades, maps = self.network(torch.from_numpy(samples).to(self.device))
        return torch.softmax(grades, 1), *read_maps(maps, self.settings.scan.search_s)

    def _by_network(self, samples: np.ndarray) -> Columns:
        grades, time_s, peak_s, error_s = (
            own.cpu().numpy().astype(float) for own in self.predict(samples)
        )
        return {
            "time_s": time_s,
            "peak_offset_s": peak_s,
            "error_s": error_s,
            "probability": 1 - grades[:, GRADES.index("poor")],
            "good_probability": grades[:, GRADES.index("good")],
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
