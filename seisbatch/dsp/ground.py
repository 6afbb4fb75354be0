"""From a record's raw channels to filtered ground motion along one direction."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Literal

import numpy as np

from seisbatch.core.records import Motion, Record, Trace
from seisbatch.dsp import glitches, spectral
from seisbatch.dsp.channels import Channel, choose
from seisbatch.dsp.cut import Segment, cut, longest_constant_s
from seisbatch.dsp.glitches import Fault
from seisbatch.errors import Rejected

#: Raw samples that sit at their extreme this often are clipped: a free peak is reached once.
_CLIPPED_SAMPLES = 5
#: In a quiet record of few counts, extremes repeat by chance.
_CLIPPED_LEVELS = 1000
#: Counts per metre of any real instrument. Less describes samples that are already ground motion.
_LEAST_GAIN = 1e4
#: A spike or step matters if, after the filter, it reaches this many times the usual level.
_GLITCH_LEVELS = 3.0


@dataclass(frozen=True)
class ProcessedChannel:
    """One channel: its raw segment, its samples over the window, and the steps between them."""

    segment: Segment
    samples: np.ndarray
    steps: list[str]
    clipped: bool
    fault: Fault | None


Processed = dict[str, ProcessedChannel]


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """How to process channels. Times count from the record's reference time.

    With `response="auto"` a response is removed where there is one, and samples without one
    must be known to be processed; with `"optional"` they are taken as they are; with `"none"` all
    samples are. `motion="wwssn"` is the record of the WWSSN short-period seismograph.
    With `lone_channel`, a record's only channel is the wanted one, whatever its name.
    A spike or step is let pass if it stays below `glitch_share` of the window's largest swing.
    Samples after `until_s` are not used, so that a zero-phase filter cannot spread them back.
    """

    window_s: tuple[float, float]
    needed_s: tuple[float, float]
    pad_s: float
    rate_hz: float
    band_hz: tuple[float, float] | None
    corners: int
    motion: Motion | Literal["wwssn"]
    response: Literal["auto", "optional", "none"]
    max_gap_s: float
    max_constant_s: float
    causal: bool = False
    lone_channel: bool = False
    glitch_share: float = 0.0
    until_s: float = math.inf

    @property
    def count(self) -> int:
        return round((self.window_s[1] - self.window_s[0]) * self.rate_hz) + 1

    @property
    def highest_hz(self) -> float:
        return 8 * self.band_hz[1] if self.band_hz else math.inf

    def from_motion(self, frequency_hz: np.ndarray, have: Motion) -> np.ndarray:
        """Gain from a ground motion to the wanted one."""
        if self.motion != "wwssn":
            return spectral.convert_motion(frequency_hz, have, self.motion)
        displacement = spectral.convert_motion(frequency_hz, have, "displacement")
        return displacement * spectral.wwssn_short_period(frequency_hz)

    def filter(self, frequency_hz: np.ndarray) -> np.ndarray:
        if not self.band_hz:
            return np.ones(len(frequency_hz))
        shape = spectral.causal_butterworth if self.causal else spectral.butterworth
        return shape(frequency_hz, self.band_hz, self.corners)


@dataclass(frozen=True)
class GroundMotion:
    """Samples over the recipe's window, the part of it that has data, and how they were made.

    `fault` names a filled gap, a spike or a step in the needed part of the window.
    """

    samples: np.ndarray
    valid_s: tuple[float, float]
    steps: tuple[str, ...]
    source_files: tuple[str, ...]
    clipped: bool
    fault: Fault | None = None

    def scaled(self) -> np.ndarray:
        """In 32 bits, with the largest swing at ±1."""
        peak = max(self.samples.max(), -self.samples.min())
        if not 0 < peak < math.inf:
            raise Rejected("flat", "nothing is left after processing; check the response")
        return (self.samples * (1 / peak)).astype(np.float32)


def along(
    component: str,
    record: Record,
    back_azimuth_deg: float,
    reference_ns: int,
    recipe: Recipe,
    processed: Processed | None = None,
) -> GroundMotion:
    """Z, R or T: the record's own channel, or else rotated from its others.

    Calls for one record and recipe may share `processed`, and then treat each channel once.
    """
    processed = {} if processed is None else processed
    channels, weights = choose(record, component, back_azimuth_deg, lone=recipe.lone_channel)
    total, used = np.zeros(recipe.count), []
    for channel, weight in zip(channels, weights, strict=True):
        if (name := channel[0].channel) not in processed:
            processed[name] = _process(channel, reference_ns, recipe)
        used.append(done := processed[name])
        total += weight * done.samples
    steps = [step for done in used for step in done.steps]
    traces = [trace for channel in channels for trace in channel]
    return replace(
        motion_of(total, recipe, [done.segment for done in used], steps, traces),
        clipped=any(done.clipped for done in used),
        fault=next((done.fault for done in used if done.fault), None),
    )


def motion_of(
    samples: np.ndarray,
    recipe: Recipe,
    segments: Sequence[Segment],
    steps: Sequence[str],
    traces: Sequence[Trace],
) -> GroundMotion:
    """The samples are set to zero where any of the segments has no data."""
    zero_s, rate_hz = recipe.window_s[0], recipe.rate_hz
    start_s = max(zero_s, *(own.start_s for own in segments))
    end_s = min(recipe.window_s[1], *(own.end_s for own in segments))
    samples[: max(math.ceil((start_s - 1e-3 - zero_s) * rate_hz), 0)] = 0
    samples[max(math.floor((end_s + 1e-3 - zero_s) * rate_hz) + 1, 0) :] = 0
    done = {*steps, "rotate" * (len(segments) > 1)}
    order = ("response", "convert", "rotate", "filter", "resample")
    files = tuple(dict.fromkeys(trace.source_file for trace in traces))
    return GroundMotion(
        samples, (start_s, end_s), tuple(s for s in order if s in done), files, False
    )


def is_clipped(samples: np.ndarray) -> bool:
    at_rails = max(np.count_nonzero(samples == rail) for rail in (samples.min(), samples.max()))
    if at_rails < _CLIPPED_SAMPLES:
        return False
    levels = np.unique(samples)
    return bool(np.ptp(levels) > _CLIPPED_LEVELS * np.diff(levels).min())


def segment_of(channel: Channel, reference_ns: int, recipe: Recipe) -> Segment:
    first_s, last_s = recipe.window_s
    wanted = (first_s - recipe.pad_s, min(last_s + recipe.pad_s, recipe.until_s))
    return cut(
        channel, reference_ns, wanted_s=wanted, needed_s=recipe.needed_s, max_gap_s=recipe.max_gap_s
    )


def tapered(segment: Segment, recipe: Recipe) -> Segment:
    """The taper takes the padding where there is some, and a little of the window otherwise."""
    spare = (recipe.window_s[0] - segment.start_s, segment.end_s - recipe.window_s[1])
    return spectral.taper(segment, *(max(seconds, recipe.pad_s / 10) for seconds in spare))


def _process(channel: Channel, reference_ns: int, recipe: Recipe) -> ProcessedChannel:
    trace = channel[0]
    steps = steps_for(trace, recipe)
    segment = segment_of(channel, reference_ns, recipe)
    if "response" in steps:
        _require_counts(segment, trace)
        constant_s = longest_constant_s(segment, recipe.needed_s)
        if constant_s > recipe.max_constant_s:
            detail = f"{trace.channel} is constant for {constant_s:.0f} s, as in a filled gap"
            raise Rejected("flat", detail)
    samples, done = _filter(segment, trace, steps, recipe)
    fault = _fault(segment, samples, trace, steps, recipe)
    return ProcessedChannel(segment, samples, done, is_clipped(segment.samples), fault)


def _require_counts(segment: Segment, trace: Trace) -> None:
    assert trace.response is not None
    if (swing := np.ptp(segment.samples)) < 1 and np.abs(trace.response.gain).max() > _LEAST_GAIN:
        raise Rejected(
            "already corrected",
            f"{trace.channel} swings by {swing:.1g}, less than one count, so its response seems to "
            "be removed; set prepare.response=none",
        )


def _fault(
    segment: Segment, filtered: np.ndarray, trace: Trace, steps: list[str], recipe: Recipe
) -> Fault | None:
    rate_hz = segment.rate_hz
    first, last = (round((t - segment.start_s) * rate_hz) for t in recipe.needed_s)
    start, length = glitches.longest_fill(segment.samples, first, last)
    if length > recipe.max_gap_s * rate_hz + 4:  # shorter ones may be our own bridges
        from_s, to_s = (segment.start_s + at / rate_hz for at in (start, start + length))
        detail = f"{trace.channel} is a straight line from {from_s:.1f} to {to_s:.1f} s"
        return Fault(Rejected("filled gap", detail), (from_s, to_s))
    if (jumps := glitches.jumps(segment.samples, first, last)) is None:
        return None
    alone = _filter(replace(segment, samples=jumps), trace, steps, recipe)[0]
    rest = np.abs(filtered - alone)[filtered != 0]
    usual = 1.483 * np.median(rest)
    if np.abs(alone).max() <= max(_GLITCH_LEVELS * usual, recipe.glitch_share * rest.max()):
        return None
    at_s = segment.start_s + (np.flatnonzero(np.diff(jumps)) + 1) / rate_hz
    detail = f"{trace.channel} has a spike or step at {at_s[0]:.1f} s"
    return Fault(Rejected("glitch", detail), (at_s[0], at_s[-1]))


def _filter(
    segment: Segment, trace: Trace, steps: list[str], recipe: Recipe
) -> tuple[np.ndarray, list[str]]:
    """The segment over the recipe's window, and all the steps that this took."""
    if not steps:
        # Processed samples pass untouched where they already lie on the output grid.
        at = (recipe.window_s[0] - segment.start_s) * recipe.rate_hz
        if math.isclose(trace.rate_hz, recipe.rate_hz, rel_tol=1e-6) and abs(at - round(at)) < 0.01:
            index = np.arange(recipe.count) + round(at)
            return segment.samples.take(index, mode="clip"), steps

    def transfer(frequency: np.ndarray) -> np.ndarray:
        if not steps:
            return np.ones(len(frequency))
        if trace.response is not None and "response" in steps:
            gain = shaping(recipe, "displacement", len(frequency), frequency[1])
            return gain / spectral.response_at(trace.response, frequency)
        return shaping(
            recipe, trace.units if "convert" in steps else "", len(frequency), frequency[1]
        )

    samples = spectral.resample(
        tapered(segment, recipe),
        transfer,
        start_s=recipe.window_s[0],
        rate_hz=recipe.rate_hz,
        count=recipe.count,
        highest_hz=recipe.highest_hz,
    )
    return samples, [*steps, "resample"]


@lru_cache(maxsize=32)  # records of one sampling rate mostly share their frequencies
def shaping(recipe: Recipe, have: Motion | Literal[""], count: int, step_hz: float) -> np.ndarray:
    """The filter, and the conversion from the motion that the samples `have`."""
    frequency = np.arange(count) * step_hz
    gain = recipe.filter(frequency) * (recipe.from_motion(frequency, have) if have else 1)
    # Deconvolution raises the longest periods without bound, so they are cut outright.
    lowest = recipe.band_hz[0] if recipe.band_hz else 1 / recipe.pad_s
    return gain * spectral.ramp(frequency, lowest / 8, lowest / 4)


def steps_for(trace: Trace, recipe: Recipe) -> list[str]:
    if (band := recipe.band_hz) and trace.rate_hz < 1.999 * band[1]:
        detail = f"{trace.channel} has {trace.rate_hz:g} Hz, and {2 * band[1]:.3g} Hz is needed"
        raise Rejected("sampling rate", detail)
    steps = ["filter"] if band else []
    if recipe.response == "none":
        return steps
    if trace.units:
        return [*steps, "convert"] if trace.units != recipe.motion else steps
    # What the user has rotated is processed.
    if trace.response is None and (trace.component in ("R", "T") or recipe.response == "optional"):
        return steps
    if trace.response is None and trace.note:
        raise Rejected("no response", f"{trace.channel} has none, since {trace.note}")
    if trace.response is None:
        raise Rejected(
            "no response",
            f"{trace.channel} has none; ingest its StationXML with --stations, "
            "or set prepare.response=none if it is already removed",
        )
    return [*steps, "response"]
