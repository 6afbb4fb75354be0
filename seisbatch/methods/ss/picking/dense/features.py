"""What the dense network sees of a record: the trace against its own SS and its own noise.

All features are free of units. They are at 1 Hz, which is enough for waves of 15-50 s.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from seisbatch.dsp import peaks
from seisbatch.methods.ss.picking.candidates import PickerInput
from seisbatch.methods.ss.prepare import RATE_HZ

CHANNELS = 10
#: The channel that is 1 where the record has data and precursors may be.
QUIET_CHANNEL = 6
#: This many of a trace's highest positive peaks are its candidates.
PEAKS = 48

_STEP = round(RATE_HZ)
_HALF_TEMPLATE = 24
_TAPER = np.hanning(2 * _HALF_TEMPLATE + 3)[1:-1].astype(np.float32) ** 0.5
_ANTI_ALIAS = (np.hanning(2 * _STEP + 1)[:-1] / _STEP).astype(np.float32)
#: SS's own leading lobes have died away this long before its peak.
_QUIET_BEFORE_S = 70
#: A precursor's usual height, as a share of SS.
_PRECURSOR = 0.04


@dataclass(frozen=True)
class View:
    """The dense network's input for some traces, each in one sign. Times are from the reference.

    Attributes:
        features: They are (trace, `CHANNELS`, second).
        peaks_s: The times (trace, `PEAKS`) of the highest peaks. Missing ones are NaN.
        anchor_s: The time of each trace's anchor, which is the highest peak where SS may be. It
            serves as the template.
        anchor_height: The height of that peak.
        start_s: The time of the first feature.
    """

    features: np.ndarray
    peaks_s: np.ndarray
    anchor_s: np.ndarray
    anchor_height: np.ndarray
    start_s: float


def views(
    inputs: Sequence[PickerInput], window_s: tuple[float, float], *, inverted: bool = True
) -> View:
    """Return the view of all traces upright, followed by all of them negated if `inverted`."""
    signs = 2 if inverted else 1
    seconds = 2 * int((window_s[1] - window_s[0]) // 2 + 1)
    time_s = window_s[0] + np.arange(seconds)
    fine, spans = _laid_out(inputs, window_s[0], seconds)
    blocks = fine.reshape(len(inputs), -1, _STEP)
    steps = _STEP * np.arange(1, seconds + 1)
    traces = blocks[:, :-1] @ _ANTI_ALIAS[:_STEP] + blocks[:, 1:] @ _ANTI_ALIAS[_STEP:]
    valid = np.tile((steps >= spans[:, :1]) & (steps < spans[:, 1:]), (signs, 1))
    energies = np.tile([np.correlate(row * row, _TAPER**2, "same") for row in traces], (signs, 1))
    if inverted:
        traces = np.concatenate([traces, -traces])
    search_s = np.array([trace.search_s for trace in inputs] * signs)
    places, heights = (values[: len(traces)] for values in _peaks(fine, spans))
    starts_s = np.array([trace.start_s for trace in inputs] * signs)[:, None]
    peaks_s = starts_s + (places - np.tile(spans[:, :1], (signs, 1))) / RATE_HZ
    inside = (peaks_s >= search_s[:, :1]) & (peaks_s <= search_s[:, 1:])
    best = np.arange(len(inside)), inside.argmax(axis=1)
    anchor_s = np.where(inside[best], peaks_s[best], 0)
    height = np.where(inside[best], heights[best], 0)
    searched = (time_s >= search_s[:, :1]) & (time_s <= search_s[:, 1:])
    quiet = valid & (time_s < anchor_s[:, None] - _QUIET_BEFORE_S)

    unit = np.maximum(height, 0.1 * np.abs(traces).max(axis=1) + 1e-9)[:, None].astype("f4")
    scaled = traces / unit
    padded = np.pad(scaled, ((0, 0), (_HALF_TEMPLATE, _HALF_TEMPLATE)))
    sliding = np.lib.stride_tricks.sliding_window_view(padded, len(_TAPER), axis=1)
    centres = np.clip(np.rint(anchor_s - window_s[0]).astype(int), 0, seconds - 1)
    templates = sliding[np.arange(len(scaled)), centres]
    weighted = templates * _TAPER**2
    energy = (templates * weighted).sum(axis=1, keepdims=True) + 1e-9
    pairs = zip(padded, weighted, strict=True)
    matched = np.array([np.correlate(row, template) for row, template in pairs]) / energy
    local_energy = energies / unit**2
    noise, robust = _levels(scaled, quiet)
    is_stack = np.array([trace.is_stack for trace in inputs] * signs)[:, None]
    channels = (
        np.arcsinh(scaled / _PRECURSOR),
        np.arcsinh(scaled / robust),
        np.arcsinh(matched / _levels(matched, quiet)[1]),
        2 * matched * np.sqrt(energy / (local_energy + 1e-9)),
        2 * np.clip(scaled, -2, 2),
        searched,
        quiet,
        np.log(noise / _PRECURSOR),
        np.log(robust / _PRECURSOR),
        is_stack,
    )
    features = np.empty((len(scaled), CHANNELS, seconds), np.float32)
    present = valid.astype("f4")
    for number, channel in enumerate(channels):
        np.multiply(channel, present, out=features[:, number])
    return View(features, peaks_s, anchor_s, height, window_s[0])


def _laid_out(
    traces: Sequence[PickerInput], start_s: float, seconds: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the traces on one 10 Hz axis, and the samples where each begins and ends on it.

    The axis begins a second before `start_s`.
    """
    fine = np.zeros((len(traces), (seconds + 1) * _STEP), np.float32)
    spans = []
    for row, trace in zip(fine, traces, strict=True):
        first = _STEP + round((trace.start_s - start_s) * RATE_HZ)
        end = min(first + len(trace.samples), len(row))
        spans.append((first, end))
        row[first:end] = trace.samples[: end - first]
    return fine, np.array(spans)


def _peaks(fine: np.ndarray, spans: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the positions and heights of each trace's highest positive peaks, filled with NaN.

    Both are (2 × trace, `PEAKS`): all traces upright, and then all of them negated.
    """
    flat, width = fine.ravel(), fine.shape[1]
    rises, falls = flat[1:] > flat[:-1], flat[1:] < flat[:-1]
    tops, troughs = (np.flatnonzero(slope[:-1] > slope[1:]) + 1 for slope in (rises, falls))
    at = np.concatenate([tops, troughs])
    sign = np.repeat([1, -1], [len(tops), len(troughs)])
    trace, column = np.divmod(at, width)
    height = sign * flat[at]
    row = trace + len(fine) * (sign < 0)
    kept = (height > 0) & (column > spans[trace, 0]) & (column < spans[trace, 1] - 1)
    for crowded in np.flatnonzero(np.bincount(row[kept]) > PEAKS):
        # Ripples on one swing would crowd out the weak swings, so only its top stays.
        of_row = slice(*np.searchsorted(row, [crowded, crowded + 1]))
        highest = ndimage.maximum_filter1d(sign[of_row][0] * fine[trace[of_row][0]], 6 * _STEP)
        kept[of_row] &= height[of_row] == highest[column[of_row]]
    order = np.flatnonzero(kept)[np.lexsort((-height[kept], row[kept]))]
    rank = np.arange(len(order)) - np.searchsorted(row[order], row[order])
    order, rank = order[rank < PEAKS], rank[rank < PEAKS]
    places, heights = np.full((2, 2 * len(fine), PEAKS), np.nan)
    places[row[order], rank] = peaks.refine(flat, at[order]) - trace[order] * width
    heights[row[order], rank] = height[order]
    return places, heights


def _levels(traces: np.ndarray, quiet: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the RMS where `quiet`, and its estimate from the median, which pulses hardly raise."""
    count = np.maximum(np.count_nonzero(quiet, axis=1, keepdims=True), 1)
    rms = np.sqrt((traces * traces * quiet).sum(axis=1, keepdims=True) / count)
    ordered = np.sort(np.where(quiet, np.abs(traces), 1e3), axis=1)
    robust = 1.483 * np.take_along_axis(ordered, count // 2, axis=1)
    return np.maximum(rms, 1e-3).astype("f4"), np.clip(robust, 1e-3, 1).astype("f4")
