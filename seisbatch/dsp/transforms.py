"""Deconvolve, filter, rotate and resample a batch of cut channels, on a CPU or a GPU.

The channels are first brought down to the rate that the band needs. All else is one pass through
the spectrum, in 32 bits.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

import numpy as np
import torch

from seisbatch.core.records import Response, Trace
from seisbatch.dsp import decimate, ground, spectral, suspects
from seisbatch.dsp.cut import Segment
from seisbatch.dsp.ground import GroundMotion, Recipe


@dataclass(frozen=True)
class CutChannels:
    """A request's channels, cut but not yet filtered. `traces` has the first trace of each."""

    recipe: Recipe
    traces: list[Trace]
    weights: np.ndarray
    segments: list[Segment]
    steps: Sequence[str]


@dataclass(frozen=True, eq=False)
class Transform:
    """How all channels of one raw rate are taken through one recipe.

    Attributes:
        recipe: The recipe, without its `until_s`.
        raw_hz: The raw rate.
        step: So many raw samples become one.
        size: The length of the forward FFT.
        cycle: The length of the inverse FFT. It is 0 if the rates do not make it a whole number.
        frequency_hz: The frequencies that are kept.
    """

    recipe: Recipe
    raw_hz: float
    step: int
    size: int
    cycle: int
    frequency_hz: np.ndarray


@lru_cache(maxsize=256)
def transform_for(recipe: Recipe, raw_hz: float) -> Transform:
    """Return the transform. Recipes that differ only in `until_s`, as records' do, share one."""
    if recipe.until_s < math.inf:
        return transform_for(replace(recipe, until_s=math.inf), raw_hz)
    step = decimate.step_for(raw_hz, recipe.band_hz[1]) if recipe.band_hz else 1
    extent_s = recipe.window_s[1] - recipe.window_s[0] + 2 * recipe.pad_s + step / raw_hz
    size, frequency = spectral.grid(extent_s, raw_hz / step, recipe.rate_hz, recipe.highest_hz)
    cycle = size * step / raw_hz * recipe.rate_hz
    is_whole = abs(cycle - round(cycle)) < spectral.MAX_STRETCH_SAMPLES
    return Transform(recipe, raw_hz, step, size, round(cycle) if is_whole else 0, frequency)


def motions(
    cuts: Sequence[CutChannels], transform: Transform, input_motion: str, device: torch.device
) -> list[GroundMotion | None]:
    """Filter a batch whose samples all hold `input_motion`. A cut that may be faulty gives None.

    If the device runs out of memory, each half of the batch is tried by itself.
    """
    try:
        return _motions(cuts, transform, input_motion, device)
    except torch.OutOfMemoryError:
        if len(cuts) == 1:
            return [None]  # the plain path does it on the CPU
    torch.cuda.empty_cache()  # only now has the traceback let go of the tensors
    halves = cuts[: len(cuts) // 2], cuts[len(cuts) // 2 :]
    return [motion for half in halves for motion in motions(half, transform, input_motion, device)]


def _motions(
    cuts: Sequence[CutChannels], transform: Transform, input_motion: str, device: torch.device
) -> list[GroundMotion | None]:
    recipe = transform.recipe
    segments = [segment for cut in cuts for segment in cut.segments]
    suspect = suspects.among(segments, recipe).reshape(len(cuts), -1).any(axis=1)
    raw, raw_units = _tapered(segments, transform)
    transfers = [
        _transfer(
            transform, input_motion, _Key(trace.response if "response" in cut.steps else None)
        )
        for cut in cuts
        for trace in cut.traces
    ]
    gains = np.array([gain for gain, _ in transfers]).reshape(len(cuts), -1, len(transfers[0][0]))
    with np.errstate(all="ignore"):
        # Neither counts nor metres need fit into 32 bits, so each result has a unit of its own.
        scales = raw_units * np.array([unit for _, unit in transfers])
        scales = scales.reshape(len(cuts), -1) * np.array([cut.weights for cut in cuts])
        units = np.abs(scales).max(axis=1) + 1e-300
        raw *= (scales / units[:, None]).reshape(-1, 1).astype(np.float32)
    lead_s = decimate.lead(transform.step) / transform.raw_hz
    lags_s = recipe.window_s[0] + lead_s - np.array([segment.start_s for segment in segments])
    arrays = raw, gains, lags_s, transform.frequency_hz
    tensors = (torch.from_numpy(array).to(device) for array in arrays)
    windows = filtered(*tensors, cycle=transform.cycle)[:, : recipe.count].cpu().numpy()
    usable = (~suspect & np.isfinite(units)).tolist()
    with np.errstate(all="ignore"):
        windows = windows * units[:, None]
    return [
        ground.motion_of(window, recipe, cut.segments, [*cut.steps, "resample"], cut.traces)
        if is_usable
        else None
        for cut, window, is_usable in zip(cuts, windows, usable, strict=True)
    ]


def _tapered(segments: Sequence[Segment], transform: Transform) -> tuple[np.ndarray, np.ndarray]:
    """Return the segments detrended, tapered, decimated and padded, and the unit of each row."""
    step, recipe = transform.step, transform.recipe
    margin = decimate.margin(step)
    longest = max(len(segment.samples) for segment in segments)
    width = transform.size if step == 1 else decimate.width_for(longest, step)
    rows = np.zeros((len(segments), width), np.float32)
    units = np.ones(len(segments))
    for row, segment in enumerate(segments):
        samples, count = segment.samples, len(segment.samples)
        out = rows[row, margin : margin + count]
        if samples.dtype.kind == "f":
            samples = samples - samples[0]
            units[row] = np.abs(samples).max() or 1.0
            np.multiply(samples, 1 / units[row], out=out, casting="same_kind")
        else:
            np.subtract(samples, samples[0], out=out, casting="unsafe")
        lines = _lines(count)
        out -= (lines @ out) @ lines
        before, after = (
            min(round(seconds * transform.raw_hz), count // 2)
            for seconds in ground.taper_s(segment, recipe)
        )
        out[:before] *= _rising(before)
        out[count - after :] *= _rising(after)[::-1]
    if step == 1:
        return rows, units
    rows = decimate.decimated(rows, step)[:, : transform.size]
    return np.pad(rows, ((0, 0), (0, transform.size - rows.shape[1]))), units


@lru_cache(maxsize=32)
def _lines(count: int) -> np.ndarray:
    """Return a level and a slope over this many samples, which are orthonormal."""
    lines = np.ones((2, count), np.float32)
    lines[0] /= math.sqrt(count)
    lines[1] = np.arange(count, dtype=np.float32) - (count - 1) / 2
    lines[1] /= math.sqrt(count * (count**2 - 1) / 12) or 1
    return lines


@lru_cache(maxsize=64)
def _rising(count: int) -> np.ndarray:
    return spectral.ramp(np.arange(count, dtype=np.float32), 0, count or 1)


@dataclass(unsafe_hash=True)
class _Key:
    """A response, or none, as the key of a cache in which equal responses share an entry."""

    response: Response | None = field(compare=False)
    key: str = field(init=False)

    def __post_init__(self) -> None:
        self.key = self.response.key if self.response else ""


@lru_cache(maxsize=1024)
def _transfer(transform: Transform, input_motion: Any, key: _Key) -> tuple[np.ndarray, float]:
    """Return the gain at the transform's frequencies with a peak of 1, and its true peak."""
    gain = _shaping(transform, input_motion)
    with np.errstate(all="ignore"):
        if key.response:
            gain = gain / spectral.response_at(key.response, transform.frequency_hz)
        unit = np.abs(gain.view(float)).max() + 1e-300
        return (gain * (1 / unit)).astype(np.complex64), float(unit)


@lru_cache(maxsize=64)
def _shaping(transform: Transform, input_motion: Any) -> np.ndarray:
    frequency = transform.frequency_hz
    gain = (
        ground.shaping(transform.recipe, input_motion, len(frequency), frequency[1])
        / transform.size
    )
    droop = decimate.gain(frequency, transform.raw_hz, transform.step)
    return spectral.rolled_off(gain.astype(complex) / droop)


def filtered(
    raw: torch.Tensor,
    gains: torch.Tensor,
    lags_s: torch.Tensor,
    frequency_hz: torch.Tensor,
    *,
    cycle: int,
) -> torch.Tensor:
    """Deconvolve, filter, rotate and resample, all in one pass through the spectrum.

    Args:
        raw: Tapered samples, padded with zeros, as (records × channels, time).
        gains: Complex gains (records, channels, frequency), which include the weights of rotation.
        lags_s: For each row of `raw`, the time from its first sample to the start of the window.
        frequency_hz: The frequencies that are kept.
        cycle: The length of the inverse FFT, which sets the new sampling rate.

    Returns:
        The samples (records, cycle) from the start of the window.
    """
    phase = (2 * math.pi * torch.outer(lags_s, frequency_hz).frac()).float()
    spectra = torch.fft.rfft(raw)[:, : len(frequency_hz)] * torch.complex(phase.cos(), phase.sin())
    return torch.fft.irfft((spectra.view(gains.shape) * gains).sum(1), cycle, norm="forward")
