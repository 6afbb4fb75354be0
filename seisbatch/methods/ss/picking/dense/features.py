"""What the dense network sees of a record: the trace against its own SS and its own noise.

Everything is at 1 Hz, which waves of 15-50 s need no more than, and is free of units.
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
#: The highest positive peaks of a trace, which are its candidates.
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
    """Records in one sign each. Times are from the reference; missing peaks are NaN.

    The anchor is the highest peak where SS may be, and serves as the template.
    """

    features: np.ndarray  # (records, CHANNELS, seconds)
    peaks_s: np.ndarray  # (records, PEAKS)
    anchor_s: np.ndarray
    anchor_height: np.ndarray
    start_s: float


def views(
    waves: Sequence[PickerInput], window_s: tuple[float, float], *, inverted: bool = True
) -> View:
    """All the waves upright, and then, if asked for, all of them `inverted`."""
    signs = 2 if inverted else 1
    seconds = 2 * int((window_s[1] - window_s[0]) // 2 + 1)
    time_s = window_s[0] + np.arange(seconds)
    fine, spans = _laid_out(waves, window_s[0], seconds)
    blocks, steps = fine.reshape(len(waves), -1, _STEP), _STEP * np.arange(1, seconds + 1)
    traces = blocks[:, :-1] @ _ANTI_ALIAS[:_STEP] + blocks[:, 1:] @ _ANTI_ALIAS[_STEP:]
    valid = np.tile((steps >= spans[:, :1]) & (steps < spans[:, 1:]), (signs, 1))
    energies = np.tile([np.correlate(own * own, _TAPER**2, "same") for own in traces], (signs, 1))
    traces = np.concatenate([traces, -traces][:signs])
    search_s = np.array([wave.search_s for wave in waves] * signs)
    places, heights = (values[: len(traces)] for values in _peaks(fine, spans))
    starts_s = np.array([wave.start_s for wave in waves] * signs)[:, None]
    peaks_s = starts_s + (places - np.tile(spans[:, :1], (signs, 1))) / RATE_HZ
    inside = (peaks_s >= search_s[:, :1]) & (peaks_s <= search_s[:, 1:])
    best = np.arange(len(inside)), inside.argmax(axis=1)
    anchor_s, height = (np.where(inside[best], own[best], 0) for own in (peaks_s, heights))
    searched = (time_s >= search_s[:, :1]) & (time_s <= search_s[:, 1:])
    quiet = valid & (time_s < anchor_s[:, None] - _QUIET_BEFORE_S)

    unit = np.maximum(height, 0.1 * np.abs(traces).max(axis=1) + 1e-9)[:, None].astype("f4")
    x = traces / unit
    padded = np.pad(x, ((0, 0), (_HALF_TEMPLATE, _HALF_TEMPLATE)))
    sliding = np.lib.stride_tricks.sliding_window_view(padded, len(_TAPER), axis=1)
    centres = np.clip(np.rint(anchor_s - window_s[0]).astype(int), 0, seconds - 1)
    templates = sliding[np.arange(len(x)), centres]
    weighted = templates * _TAPER**2
    energy = (templates * weighted).sum(axis=1, keepdims=True) + 1e-9
    matched = np.array([np.correlate(p, w) for p, w in zip(padded, weighted, strict=True)]) / energy
    local_energy = energies / unit**2
    noise, robust = _levels(x, quiet)
    stack = np.array([wave.is_stack for wave in waves] * signs)[:, None]
    channels = (
        np.arcsinh(x / _PRECURSOR),
        np.arcsinh(x / robust),
        np.arcsinh(matched / _levels(matched, quiet)[1]),
        2 * matched * np.sqrt(energy / (local_energy + 1e-9)),
        2 * np.clip(x, -2, 2),
        searched,
        quiet,
        np.log(noise / _PRECURSOR),
        np.log(robust / _PRECURSOR),
        stack,
    )
    features, present = np.empty((len(x), CHANNELS, seconds), np.float32), valid.astype("f4")
    for number, channel in enumerate(channels):
        np.multiply(channel, present, out=features[:, number])
    return View(features, peaks_s, anchor_s, height, window_s[0])


def _laid_out(
    waves: Sequence[PickerInput], start_s: float, seconds: int
) -> tuple[np.ndarray, np.ndarray]:
    """The waves on one axis that begins a second early, and where each begins and ends on it."""
    fine, spans = np.zeros((len(waves), (seconds + 1) * _STEP), np.float32), []
    for row, wave in zip(fine, waves, strict=True):
        first = _STEP + round((wave.start_s - start_s) * RATE_HZ)
        spans.append((first, end := min(first + len(wave.samples), len(row))))
        row[first:end] = wave.samples[: end - first]
    return fine, np.array(spans)


def _peaks(fine: np.ndarray, spans: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Places and heights (both signs, `PEAKS`) of the highest positive peaks, or NaN."""
    flat, width = fine.ravel(), fine.shape[1]
    rises, falls = flat[1:] > flat[:-1], flat[1:] < flat[:-1]
    tops, troughs = (np.flatnonzero(own[:-1] > own[1:]) + 1 for own in (rises, falls))
    at = np.concatenate([tops, troughs])
    sign = np.repeat([1, -1], [len(tops), len(troughs)])
    (wave, column), height = np.divmod(at, width), sign * flat[at]
    row = wave + len(fine) * (sign < 0)
    kept = (height > 0) & (column > spans[wave, 0]) & (column < spans[wave, 1] - 1)
    for crowded in np.flatnonzero(np.bincount(row[kept]) > PEAKS):
        # Ripples on one swing would crowd out the weak swings, so only its top stays.
        own = slice(*np.searchsorted(row, [crowded, crowded + 1]))
        highest = ndimage.maximum_filter1d(sign[own][0] * fine[wave[own][0]], 6 * _STEP)
        kept[own] &= height[own] == highest[column[own]]
    order = np.flatnonzero(kept)[np.lexsort((-height[kept], row[kept]))]
    rank = np.arange(len(order)) - np.searchsorted(row[order], row[order])
    order, rank = order[rank < PEAKS], rank[rank < PEAKS]
    places, heights = np.full((2, 2 * len(fine), PEAKS), np.nan)
    places[row[order], rank] = peaks.refine(flat, at[order]) - wave[order] * width
    heights[row[order], rank] = height[order]
    return places, heights


def _levels(x: np.ndarray, quiet: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The RMS where `quiet`, and a measure of it from the median, which pulses hardly raise."""
    count = np.maximum(np.count_nonzero(quiet, axis=1, keepdims=True), 1)
    rms = np.sqrt((x * x * quiet).sum(axis=1, keepdims=True) / count)
    ordered = np.sort(np.where(quiet, np.abs(x), 1e3), axis=1)
    robust = 1.483 * np.take_along_axis(ordered, count // 2, axis=1)
    return np.maximum(rms, 1e-3).astype("f4"), np.clip(robust, 1e-3, 1).astype("f4")
