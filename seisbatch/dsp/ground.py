"""From a record's raw channels to filtered ground motion along one direction."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from seisbatch.dsp import rotate, spectral
from seisbatch.dsp.cut import Segment, cut, longest_constant_s
from seisbatch.errors import Rejected
from seisbatch.records import Motion, Record, Trace

_LEVEL_DEG = 1.0
_NOMINAL = {"N": (0.0, 0.0), "E": (90.0, 0.0), "Z": (0.0, -90.0)}

Channel = list[Trace]


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """How to process channels. Times count from the record's reference time.

    With `response="auto"` a response is removed where there is one, and samples without one
    must be known to be processed; with `"none"` all samples are taken as they are.
    With `lone_channel`, a record's only channel is the wanted one, whatever its name.
    """

    window_s: tuple[float, float]
    needed_s: tuple[float, float]
    pad_s: float
    rate_hz: float
    band_hz: tuple[float, float] | None
    corners: int
    motion: Motion
    response: Literal["auto", "none"]
    max_gap_s: float
    max_constant_s: float
    lone_channel: bool = False

    @property
    def count(self) -> int:
        return round((self.window_s[1] - self.window_s[0]) * self.rate_hz) + 1


@dataclass(frozen=True)
class GroundMotion:
    """Samples over the recipe's window, the part of it that has data, and the steps taken."""

    samples: np.ndarray
    valid_s: tuple[float, float]
    steps: tuple[str, ...]


def transverse(
    record: Record, back_azimuth_deg: float, reference_ns: int, recipe: Recipe
) -> GroundMotion:
    """The transverse component: the record's own, or else rotated from its other channels."""
    channels: dict[str, Channel] = {}
    for trace in record.traces:
        channels.setdefault(trace.component, []).append(trace)
    if "T" in channels or (recipe.lone_channel and len(channels) == 1):
        own = channels.get("T", list(record.traces))
        return _combine([own], np.ones(1), reference_ns, recipe)
    towards = rotate.transverse_azimuth_deg(back_azimuth_deg)
    chosen, weights = _spanning(list(channels.values()), towards)
    return _combine(chosen, weights, reference_ns, recipe)


def _orientation(trace: Trace) -> tuple[float, float]:
    """Azimuth and dip from the metadata; only where it has none does the name count."""
    azimuth, dip = _NOMINAL.get(trace.component, (math.nan, 0.0))
    return (
        trace.azimuth_deg if math.isfinite(trace.azimuth_deg) else azimuth,
        trace.dip_deg if math.isfinite(trace.dip_deg) else dip,
    )


def _spanning(channels: list[Channel], towards_deg: float) -> tuple[list[Channel], np.ndarray]:
    names = ", ".join(channel[0].channel for channel in channels)
    level = [c for c in channels if abs(_orientation(c[0])[1]) < _LEVEL_DEG]
    chosen = level[:2] if len(level) >= 2 else channels
    if len(level) < 2 and len(channels) != 3:
        raise Rejected("missing component", f"two horizontals are needed, and there is {names}")
    azimuths, dips = np.array([_orientation(channel[0]) for channel in chosen]).T
    if np.isnan(azimuths).any():
        raise Rejected(
            "no orientation",
            f"{names} have no azimuth and no response; ingest their StationXML with --stations"
            if all(channel[0].response is None for channel in chosen)
            else f"the metadata give no azimuth for {names}",
        )
    if not math.isfinite(towards_deg):
        raise Rejected("no coordinates", f"{names} cannot be rotated without a back azimuth")
    weights = rotate.horizontal_weights(azimuths, dips, towards_deg)
    if weights is None:
        raise Rejected("orientation", f"{names} are nearly parallel; correct their metadata")
    return chosen, weights


def _combine(
    channels: list[Channel], weights: np.ndarray, reference_ns: int, recipe: Recipe
) -> GroundMotion:
    start_s, end_s = recipe.window_s
    total = np.zeros(recipe.count)
    steps = ["rotate"] if len(channels) > 1 else []
    for channel, weight in zip(channels, weights, strict=True):
        segment, samples, done = _process(channel, reference_ns, recipe)
        total += weight * samples
        start_s, end_s = max(start_s, segment.start_s), min(end_s, segment.end_s)
        steps += done
    times = recipe.window_s[0] + np.arange(recipe.count) / recipe.rate_hz
    total[(times < start_s - 1e-3) | (times > end_s + 1e-3)] = 0
    order = ("response", "convert", "rotate", "filter", "resample")
    return GroundMotion(total, (start_s, end_s), tuple(step for step in order if step in steps))


def _process(
    channel: Channel, reference_ns: int, recipe: Recipe
) -> tuple[Segment, np.ndarray, list[str]]:
    trace, band = channel[0], recipe.band_hz
    if band and trace.rate_hz < 2.5 * band[1]:
        detail = f"{trace.channel} has {trace.rate_hz:g} Hz, and {2.5 * band[1]:.2g} Hz is needed"
        raise Rejected("sampling rate", detail)
    steps = _steps(trace, recipe)
    wanted = (recipe.window_s[0] - recipe.pad_s, recipe.window_s[1] + recipe.pad_s)
    segment = cut(
        channel, reference_ns, wanted_s=wanted, needed_s=recipe.needed_s, max_gap_s=recipe.max_gap_s
    )
    if "response" in steps:
        constant_s = longest_constant_s(segment, recipe.needed_s)
        if constant_s > recipe.max_constant_s:
            raise Rejected("flat", f"{trace.channel} is constant for {constant_s:.0f} s")
    if not steps:
        # Processed samples pass untouched where they already lie on the output grid.
        at = (recipe.window_s[0] - segment.start_s) * recipe.rate_hz
        if math.isclose(trace.rate_hz, recipe.rate_hz, rel_tol=1e-6) and abs(at - round(at)) < 0.01:
            index = np.arange(recipe.count) + round(at)
            return segment, segment.samples.take(index, mode="clip"), steps

    def transfer(frequency: np.ndarray) -> np.ndarray:
        gain = np.ones(len(frequency), complex)
        if trace.response is not None and "response" in steps:
            gain = spectral.convert_motion(frequency, "displacement", recipe.motion)
            gain /= spectral.response_at(trace.response, frequency)
        elif trace.units and "convert" in steps:
            gain = spectral.convert_motion(frequency, trace.units, recipe.motion)
        if band:
            gain *= spectral.butterworth(frequency, band, recipe.corners)
        # Deconvolution raises the longest periods without bound, so they are cut outright.
        lowest = band[0] if band else 1 / recipe.pad_s
        return gain * spectral.ramp(frequency, lowest / 8, lowest / 4) if steps else gain

    # The taper takes the padding where there is some, and a little of the window otherwise.
    spare = (recipe.window_s[0] - segment.start_s, segment.end_s - recipe.window_s[1])
    tapered = spectral.taper(segment, *(max(seconds, recipe.pad_s / 10) for seconds in spare))
    samples = spectral.resample(
        tapered,
        transfer,
        start_s=recipe.window_s[0],
        rate_hz=recipe.rate_hz,
        count=recipe.count,
        highest_hz=8 * band[1] if band else math.inf,
    )
    return segment, samples, [*steps, "resample"]


def _steps(trace: Trace, recipe: Recipe) -> list[str]:
    steps = ["filter"] if recipe.band_hz else []
    if recipe.response == "none":
        return steps
    if trace.units:
        return [*steps, "convert"] if trace.units != recipe.motion else steps
    if trace.component == "T" and trace.response is None:
        return steps  # rotated by the user, and so processed
    if trace.response is None:
        raise Rejected(
            "no response",
            f"{trace.channel} has none; ingest its StationXML with --stations, "
            "or set prepare.response=none if it is already removed",
        )
    return [*steps, "response"]
