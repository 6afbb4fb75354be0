"""What the dense network sees of a record: the trace against its own SS and its own noise.

Everything is at 1 Hz, which waves of 15-50 s need no more than, and is free of units.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from seisbatch.dsp import peaks
from seisbatch.methods.ss.candidates import Wave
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


def views(waves: Sequence[Wave], window_s: tuple[float, float]) -> View:
    """All the waves upright, and then all of them inverted."""
    seconds = 2 * int((window_s[1] - window_s[0]) // 2 + 1)
    time_s = window_s[0] + np.arange(seconds)
    traces, valid = _decimate(waves, window_s[0], seconds)
    traces, valid = np.concatenate([traces, -traces]), np.concatenate([valid, valid])
    found = [_peaks(wave, sign) for sign in (1, -1) for wave in waves]
    peaks_s, anchor_s, height = (np.array(column) for column in zip(*found, strict=True))
    search_s = np.array([wave.search_s for wave in waves] * 2)
    searched = (time_s >= search_s[:, :1]) & (time_s <= search_s[:, 1:])
    quiet = valid & (time_s < anchor_s[:, None] - _QUIET_BEFORE_S)

    x = traces / np.maximum(height, 0.1 * np.abs(traces).max(axis=1) + 1e-9)[:, None].astype("f4")
    padded = np.pad(x, ((0, 0), (_HALF_TEMPLATE, _HALF_TEMPLATE)))
    sliding = np.lib.stride_tricks.sliding_window_view(padded, len(_TAPER), axis=1)
    centres = np.clip(np.rint(anchor_s - window_s[0]).astype(int), 0, seconds - 1)
    templates = sliding[np.arange(len(x)), centres]
    weighted = templates * _TAPER**2
    energy = (templates * weighted).sum(axis=1, keepdims=True) + 1e-9
    matched = np.array([np.correlate(p, w) for p, w in zip(padded, weighted, strict=True)]) / energy
    local_energy = ndimage.correlate1d(x * x, _TAPER**2, mode="constant")
    noise, robust = _levels(x, quiet)
    stack = np.array([wave.is_stack for wave in waves] * 2)[:, None]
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
    features = np.stack([channel * valid for channel in channels], axis=1, dtype=np.float32)
    return View(features, peaks_s, anchor_s, height, window_s[0])


def _decimate(waves: Sequence[Wave], start_s: float, seconds: int) -> tuple[np.ndarray, np.ndarray]:
    fine = np.zeros((len(waves), (seconds + 1) * _STEP), np.float32)
    valid = np.zeros((len(waves), seconds), bool)
    for row, wave in enumerate(waves):
        first = round((wave.start_s - start_s) * RATE_HZ)
        fine[row, _STEP + first :][: len(wave.samples)] = wave.samples[: seconds * _STEP - first]
        valid[row, -(-first // _STEP) : (first + len(wave.samples) - 1) // _STEP + 1] = True
    blocks = fine.reshape(len(waves), -1, _STEP)
    return blocks[:, :-1] @ _ANTI_ALIAS[:_STEP] + blocks[:, 1:] @ _ANTI_ALIAS[_STEP:], valid


def _peaks(wave: Wave, sign: int) -> tuple[np.ndarray, float, float]:
    """Times of the highest positive peaks, and the anchor's time and height."""
    samples = sign * wave.samples
    maxima = peaks.local_maxima(samples)
    maxima = maxima[samples[maxima] > 0]
    if len(maxima) > PEAKS:
        # Ripples on one swing would crowd out the weak swings, so only its top stays.
        maxima = maxima[samples[maxima] == ndimage.maximum_filter1d(samples, 6 * _STEP)[maxima]]
    maxima = maxima[np.argsort(-samples[maxima], kind="stable")[:PEAKS]]
    times_s = np.full(PEAKS, np.nan)
    times_s[: len(maxima)] = wave.time_s(peaks.refine(samples, maxima))
    inside = np.flatnonzero((times_s >= wave.search_s[0]) & (times_s <= wave.search_s[1]))
    if not len(inside):
        return times_s, 0.0, 0.0
    return times_s, times_s[inside[0]], float(samples[maxima[inside[0]]])


def _levels(x: np.ndarray, quiet: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The RMS where `quiet`, and a measure of it from the median, which pulses hardly raise."""
    count = np.maximum(quiet.sum(axis=1, keepdims=True), 1)
    rms = np.sqrt((x * x * quiet).sum(axis=1, keepdims=True) / count)
    ordered = np.sort(np.where(quiet, np.abs(x), 1e3), axis=1)
    robust = 1.483 * np.take_along_axis(ordered, count // 2, axis=1)
    return np.maximum(rms, 1e-3).astype("f4"), np.clip(robust, 1e-3, 1).astype("f4")
