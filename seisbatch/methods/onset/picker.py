"""Turn the networks' outputs, or STA/LTA, into one graded pick for each window."""

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from seisbatch.core.columns import Columns
from seisbatch.dsp import peaks
from seisbatch.dsp.onsets import aic_split
from seisbatch.methods.onset import stalta
from seisbatch.methods.onset.depths import SourceDepth, unshared_s
from seisbatch.methods.onset.network import FIRST_BREAK, FIRST_PEAK, OnsetNet
from seisbatch.methods.onset.prepare import RATE_HZ, SAMPLES, TIME_S, clear_beside
from seisbatch.methods.onset.settings import JobSettings
from seisbatch.methods.protocol import Detections, Windows
from seisbatch.networks.layers import load_network
from seisbatch.networks.weights import Model
from seisbatch.text.labels import GRADES

#: A pick is the centre of the 0.15 s that hold most of its map: so many samples to either side.
_HALF_SPAN = 7
#: The first peak comes within this many samples of the first break.
_PEAK_WITHIN = 200
#: Against analysts, picks on hard real records scatter this much more than their maps say.
_REAL_SCATTER = 1.3
#: A pick further than this from the first break is a false one, even if the arrival is real.
_NEAR_S = 1.0
#: The networks know few onsets further than this from the centre, so there AIC gives the time.
_TRAINED_REACH_S = 8.0


def read_maps(maps: Tensor, search_s: float | Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the times of the first break and the first peak, and the first break's error.

    Args:
        maps: The U-Net's logits, (batch, 2, 2000).
        search_s: The first break is sought within this time of the window's centre. It is one
            number, or (batch, 1).

    Returns:
        Three tensors (batch,), in seconds. The times count from the window's centre.
    """
    index = torch.arange(SAMPLES, device=maps.device)
    probabilities = _masked_softmax(
        maps[:, FIRST_BREAK], (index - SAMPLES // 2).abs() <= search_s * RATE_HZ
    )
    first_break = _centre(probabilities, index)
    lag = index - first_break[:, None]
    first_peak = _centre(
        _masked_softmax(maps[:, FIRST_PEAK], (lag > -0.5) & (lag < _PEAK_WITHIN)), index
    )
    # The error is the distance that holds 99% of the map, as a standard deviation. Unlike the width
    # of the highest peak, it grows if there is a second candidate onset.
    middle = first_break.nan_to_num().round().long()[:, None]
    around = _runs(probabilities, middle, SAMPLES)
    within = around[:, SAMPLES:-1].cumsum(1) + around[:, 1 : SAMPLES + 1].flip(1).cumsum(1)
    within -= around[:, SAMPLES, None]
    error = ((within < 0.99).sum(1) / 2.58).clamp(min=0.5)
    start_s = float(TIME_S[0])
    return start_s + first_break / RATE_HZ, start_s + first_peak / RATE_HZ, error / RATE_HZ


def read_probabilities(
    maps: Tensor, search_s: float | Tensor, pick_s: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Return what the whole map says of the first break, also outside the search.

    The arguments are those of `read_maps`, and the first break that it returned.

    Returns:
        Three tensors (batch,): the probability that the first break lies within the search, the
        probability that it lies within 1 s of `pick_s`, and its likeliest time anywhere, in seconds
        from the window's centre.
    """
    index = torch.arange(SAMPLES, device=maps.device)
    probabilities = torch.softmax(maps[:, FIRST_BREAK].double(), 1)
    inside = (probabilities * ((index - SAMPLES // 2).abs() <= search_s * RATE_HZ)).sum(1)
    time_s = float(TIME_S[0]) + index / RATE_HZ
    near = (probabilities * ((time_s - pick_s[:, None]).abs() <= _NEAR_S)).sum(1)
    return inside.clamp(max=1), near, float(TIME_S[0]) + _centre(probabilities, index) / RATE_HZ


def on_extremum(samples: np.ndarray, first_break_s: float, peak_s: float) -> float:
    """Return the time of the peak or trough after the first break that is nearest to `peak_s`.

    If the trace has none, `peak_s` itself is returned.
    """
    return float(_on_extrema(samples[None], np.array([first_break_s]), np.array([peak_s]))[0])


def _on_extrema(samples: np.ndarray, first_break_s: np.ndarray, peak_s: np.ndarray) -> np.ndarray:
    """Return what `on_extremum` does for each of the windows (batch, time)."""
    count = samples.shape[1]
    size = np.abs(samples).ravel()
    swings = peaks.local_maxima(size)
    rows, columns = np.divmod(swings, count)
    times_s = TIME_S[0] + (peaks.refine(size, swings) - rows * count) / RATE_HZ
    wanted = (columns > 0) & (columns < count - 1) & (times_s > first_break_s[rows])
    rows, times_s = rows[wanted], times_s[wanted]
    nearest_first = np.lexsort((np.abs(times_s - peak_s[rows]), rows))
    with_swings, firsts = np.unique(rows[nearest_first], return_index=True)
    extrema_s = peak_s.astype(float)
    extrema_s[with_swings] = times_s[nearest_first[firsts]]
    return extrema_s


def _masked_softmax(logits: Tensor, allowed: Tensor) -> Tensor:
    return torch.softmax(logits.masked_fill(~allowed, -torch.inf), 1)


def _centre(probabilities: Tensor, index: Tensor) -> Tensor:
    """Return the centroid, in samples, of the short span that holds the most probability."""
    cumulative = functional.pad(probabilities, (_HALF_SPAN + 1, _HALF_SPAN)).cumsum(1)
    in_span = cumulative[:, 2 * _HALF_SPAN + 1 :] - cumulative[:, :SAMPLES]
    middle = in_span.argmax(1, keepdim=True)
    near = _runs(probabilities, middle, _HALF_SPAN)
    return middle[:, 0] + (near * (index[: 2 * _HALF_SPAN + 1] - _HALF_SPAN)).sum(1) / near.sum(1)


def _runs(values: Tensor, middle: Tensor, reach: int) -> Tensor:
    """Return each row's values up to `reach` samples from its `middle` (batch, 1), or zeros."""
    runs = functional.pad(values, (reach, reach)).unfold(1, 2 * reach + 1, 1)
    return runs[torch.arange(len(values), device=values.device), middle[:, 0]]


class Picker:
    """A picker gives each window one pick. Without a model it is the STA/LTA baseline."""

    def __init__(self, model: Model | None, device: torch.device, settings: JobSettings) -> None:
        self.device = device
        self.settings = settings
        self.network: OnsetNet | None = None
        if model:
            self.network = load_network(OnsetNet, model).to(device)

    def __call__(self, windows: Windows) -> Detections:
        samples = windows.samples
        count = len(windows)
        unknown = np.full(count, np.nan)
        shift_s = windows.table.get("reference_residual_s", unknown)
        depth_km, distance_deg = (
            windows.table.get(name, unknown) for name in ("source_depth_km", "distance_deg")
        )
        search_s = self._search_s(shift_s, depth_km, distance_deg)
        if self.network:
            columns = self._by_network(samples, self._fault_mask(windows), search_s)
        else:
            columns = self._by_stalta(samples, search_s)
        columns["peak_offset_s"] = _on_extrema(samples, columns["time_s"], columns["peak_offset_s"])
        break_index, peak_index = (
            np.rint((columns[name] - TIME_S[0]) * RATE_HZ).astype(int).clip(1, SAMPLES - 1)
            for name in ("time_s", "peak_offset_s")
        )
        snr = [
            observed_snr(trace, index) for trace, index in zip(samples, break_index, strict=True)
        ]
        loudest_s = TIME_S[np.abs(samples).argmax(axis=1)]
        picks = {
            "row": np.arange(count),
            "phase": np.full(count, self.settings.prepare.phase, object),
            "polarity": np.where(samples[np.arange(count), peak_index] < 0, -1, 1),
            **columns,
            # Offsets count from the model's time, wherever the window is centred.
            "offset_s": columns["time_s"] + np.nan_to_num(shift_s),
            "peak_offset_s": columns["peak_offset_s"] + np.nan_to_num(shift_s),
        }
        return Detections(picks, {"snr": np.array(snr), "loudest_s": loudest_s})

    def _search_s(
        self, shift_s: np.ndarray, depth_km: np.ndarray, distance_deg: np.ndarray
    ) -> np.ndarray:
        """Return how far each window is searched: less far if the observed reference centres it."""
        job = self.settings
        search_s = np.full(len(shift_s), job.scan.search_s)
        for row in np.flatnonzero(np.isfinite(shift_s)):
            source = SourceDepth.of(job, float(depth_km[row]))
            moved_s = source.reach_s(job.prepare.phase, job.arrays.reference)
            moved_s += min(unshared_s(distance_deg[row]), abs(shift_s[row]))
            search_s[row] = min(job.scan.search_from_reference_s + moved_s, job.scan.search_s)
        return search_s

    def _fault_mask(self, windows: Windows) -> np.ndarray | None:
        """Return a mask (windows, time) of the faults that have a clear arrival beside them.

        It is the arrival that must be picked. In the teleseismic band a spike looks like a sharp
        arrival, so that network is not taught to tell them apart. The result is None for the local
        network, and if no window has a known fault.
        """
        spans_s = [
            windows.table.get(f"fault_{end}_s", np.full(1, np.nan)) for end in ("from", "to")
        ]
        if self.settings.family != "teleseismic" or np.isnan(spans_s).all():
            return None
        mask = np.zeros(windows.samples.shape, bool)
        for row, (first_s, last_s) in enumerate(zip(*spans_s, strict=True)):
            if first_s < last_s and clear_beside(windows.samples[row], (first_s, last_s)):
                mask[row] = (first_s <= TIME_S) & (last_s >= TIME_S)
        return mask

    @torch.inference_mode()
    def predict(
        self,
        samples: np.ndarray,
        fault_mask: np.ndarray | None = None,
        searches_s: np.ndarray | None = None,
    ) -> tuple[Tensor, ...]:
        """Run the networks on windows (batch, 2000). No pick falls where `fault_mask` is true.

        `searches_s` gives each window a search of its own, in place of `scan.search_s`.

        Returns:
            The grades' probabilities (batch, 3), then the results of `read_maps` and of
            `read_probabilities`.
        """
        assert self.network is not None
        grades, maps = self.network(torch.from_numpy(samples).to(self.device))
        if fault_mask is not None:
            maps = maps.masked_fill(torch.from_numpy(fault_mask).to(self.device)[:, None], -1e4)
        search_s: float | Tensor = self.settings.scan.search_s
        if searches_s is not None:
            search_s = torch.from_numpy(searches_s[:, None]).to(self.device)
        grade_probabilities = torch.softmax(grades.double(), 1)
        times_s = read_maps(maps, search_s)
        return grade_probabilities, *times_s, *read_probabilities(maps, search_s, times_s[0])

    def _by_network(
        self, samples: np.ndarray, fault_mask: np.ndarray | None, search_s: np.ndarray
    ) -> Columns:
        outputs = [output.double() for output in self.predict(samples, fault_mask, search_s)]
        table = torch.column_stack(outputs).cpu().numpy()  # one transfer from the device
        grades = table[:, : len(GRADES)]
        time_s, peak_s, error_s, inside, near, anywhere_s = table[:, len(GRADES) :].T
        usable = 1 - grades[:, GRADES.index("poor")]
        outside_s = np.where((usable > 0.5) & (inside < 0.5), anywhere_s, np.nan)
        for row in np.flatnonzero(np.abs(outside_s) > _TRAINED_REACH_S):
            around = np.abs(TIME_S - outside_s[row]) < 1.5
            outside_s[row] = TIME_S[around][aic_split(samples[row, around][None])[0]]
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

    def _by_stalta(self, samples: np.ndarray, search_s: np.ndarray) -> Columns:
        picks = stalta.pick(samples, self.settings.scan, search_s)
        unknown = np.full(len(samples), np.nan)
        return {
            "time_s": picks.refined_s,
            "peak_offset_s": picks.peak_s,
            "quality": picks.ratio,
            **dict.fromkeys(("error_s", "probability", "good_probability"), unknown),
        }


def observed_snr(samples: np.ndarray, first_break: int) -> float:
    """Return the largest swing in the 2 s from sample `first_break`, over the RMS before it."""
    noise = np.sqrt(np.square(samples[:first_break], dtype=float).mean())
    return float(np.abs(samples[first_break:][:_PEAK_WITHIN]).max() / max(noise, 1e-12))
