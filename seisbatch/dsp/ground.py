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

#: Raw samples that reach their extreme this often are clipped. An unclipped peak is reached once.
_CLIPPED_SAMPLES = 5
#: A clipped record spans more counts than this. In a quieter one, extremes repeat by chance.
_CLIPPED_LEVELS = 1000
#: Any real instrument has more counts per metre. A response with fewer describes samples that are
#: already ground motion.
_MIN_INSTRUMENT_GAIN = 1e4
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


#: A record's processed channels, by their names.
Processed = dict[str, ProcessedChannel]


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """How to turn raw channels into ground motion. Times count from the reference time.

    Args:
        window_s: The times of the first and the last sample of the result.
        needed_s: The span that the record must cover. The rest of the window is zero where it has
            no data.
        pad_s: So much more is read on either side of the window, for the taper and the filter.
        rate_hz: The sampling rate of the result.
        band_hz: The corners of the Butterworth band-pass, or None for no filter.
        corners: The order of that filter.
        motion: "displacement", "velocity" or "acceleration", in metres and seconds, or "wwssn" for
            the record of the WWSSN short-period seismograph.
        response: With "auto" a response is removed where there is one, and samples without one must
            be known to be processed. With "optional" such samples are taken as they are. With
            "none" all samples are.
        max_gap_s: Gaps up to this long are bridged by a line.
        max_constant_s: Raw counts that stay constant for longer within `needed_s` reject the
            record.
        causal: Whether the filter runs forwards only. By default it is zero-phase.
        lone_channel: Whether a record's only channel is taken as the wanted one, whatever its name.
        glitch_share: A spike or step is no fault if it stays below this share of the window's
            largest swing.
        until_s: Later samples are not used, so that a zero-phase filter cannot spread them back.

    >>> recipe = Recipe(
    ...     window_s=(-10, 20), needed_s=(-5, 5), pad_s=10, rate_hz=20, band_hz=(0.5, 2),
    ...     corners=4, motion="velocity", response="auto", max_gap_s=0.5, max_constant_s=2,
    ... )
    >>> recipe.count
    601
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
        """The number of samples in the window."""
        return round((self.window_s[1] - self.window_s[0]) * self.rate_hz) + 1

    @property
    def highest_hz(self) -> float:
        """The frequency above which the filter passes next to nothing, so that all is dropped."""
        return 8 * self.band_hz[1] if self.band_hz else math.inf

    def from_motion(self, frequency_hz: np.ndarray, have: Motion) -> np.ndarray:
        """Return the gain from the ground motion that the samples `have` to the wanted one."""
        if self.motion != "wwssn":
            return spectral.convert_motion(frequency_hz, have, self.motion)
        displacement = spectral.convert_motion(frequency_hz, have, "displacement")
        return displacement * spectral.wwssn_short_period(frequency_hz)

    def filter(self, frequency_hz: np.ndarray) -> np.ndarray:
        """Return the gain of the band-pass at these frequencies."""
        if not self.band_hz:
            return np.ones(len(frequency_hz))
        band_pass = spectral.causal_butterworth if self.causal else spectral.butterworth
        return band_pass(frequency_hz, self.band_hz, self.corners)


@dataclass(frozen=True)
class GroundMotion:
    """The motion along one direction, as `along` returns it.

    Args:
        samples: The `recipe.count` samples over the recipe's window.
        valid_s: The part of the window that has data, from the reference time. The rest is zero.
        steps: Those of "response", "convert", "rotate", "filter" and "resample" that were applied.
        source_files: The base names of the files that the samples came from.
        clipped: Whether the raw samples of any channel that was used are clipped.
        fault: A filled gap, a spike or a step in the needed part of the window, if there is one. To
            reject the record for it, raise `fault.rejection`.

    >>> motion = GroundMotion(np.array([1e-6, -4e-6, 2e-6]), (0, 2), ("filter",), ("a.sac",), False)
    >>> motion.scaled().tolist()
    [0.25, -1.0, 0.5]
    """

    samples: np.ndarray
    valid_s: tuple[float, float]
    steps: tuple[str, ...]
    source_files: tuple[str, ...]
    clipped: bool
    fault: Fault | None = None

    def scaled(self) -> np.ndarray:
        """Return the samples in 32 bits, with the largest swing at ±1.

        Raises:
            Rejected: They are all zero, or not finite.
        """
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
    """Return a record's ground motion along one direction, cut, filtered and resampled.

    The record's channel for that direction is used if it has one. Otherwise its other channels are
    rotated. To filter many records together, see `seisbatch.dsp.batch.batchable`.

    Args:
        component: "Z" (up), "R" or "T".
        record: The record whose channels are processed.
        back_azimuth_deg: The direction from the station to the event, clockwise from north. It is
            needed only to rotate.
        reference_ns: The time from which the recipe's times count, in nanoseconds since 1970.
        recipe: How to cut, filter and resample.
        processed: A dict that calls for the same record, reference time and recipe may share, so
            that each channel is processed once.

    Returns:
        The samples over the recipe's window, and how they were made.

    Raises:
        Rejected: The record cannot give this motion, for example because of a gap, or because a
            channel or its response is missing.

    >>> trace = Trace(
    ...     network="XX", station="A", location="", channel="BHZ",
    ...     start_ns=0, rate_hz=40.0, samples=np.sin(2 * np.pi * np.arange(4000) / 40),
    ... )
    >>> recipe = Recipe(
    ...     window_s=(-10, 10), needed_s=(-10, 10), pad_s=20, rate_hz=20, band_hz=(0.5, 2),
    ...     corners=4, motion="velocity", response="none", max_gap_s=0, max_constant_s=1,
    ... )
    >>> motion = along("Z", Record(id="example", traces=(trace,)), 0.0, 50 * 10**9, recipe)
    >>> motion.samples.shape, motion.valid_s, motion.steps
    ((401,), (-10, 10), ('filter', 'resample'))
    """
    processed = {} if processed is None else processed
    channels, weights = choose(record, component, back_azimuth_deg, lone=recipe.lone_channel)
    total = np.zeros(recipe.count)
    parts = []
    for channel, weight in zip(channels, weights, strict=True):
        name = channel[0].channel
        if name not in processed:
            processed[name] = _process(channel, reference_ns, recipe)
        parts.append(processed[name])
        total += weight * processed[name].samples
    steps = [step for part in parts for step in part.steps]
    traces = [trace for channel in channels for trace in channel]
    return replace(
        motion_of(total, recipe, [part.segment for part in parts], steps, traces),
        clipped=any(part.clipped for part in parts),
        fault=next((part.fault for part in parts if part.fault), None),
    )


def motion_of(
    samples: np.ndarray,
    recipe: Recipe,
    segments: Sequence[Segment],
    steps: Sequence[str],
    traces: Sequence[Trace],
) -> GroundMotion:
    """Return filtered samples as a `GroundMotion` that is neither clipped nor faulty.

    The samples are set to zero, in place, where any of the segments has no data.
    """
    window_start_s, rate_hz = recipe.window_s[0], recipe.rate_hz
    start_s = max(window_start_s, *(segment.start_s for segment in segments))
    end_s = min(recipe.window_s[1], *(segment.end_s for segment in segments))
    samples[: max(math.ceil((start_s - 1e-3 - window_start_s) * rate_hz), 0)] = 0
    samples[max(math.floor((end_s + 1e-3 - window_start_s) * rate_hz) + 1, 0) :] = 0
    applied = set(steps)
    if len(segments) > 1:
        applied.add("rotate")
    order = ("response", "convert", "rotate", "filter", "resample")
    files = tuple(dict.fromkeys(trace.source_file for trace in traces))
    return GroundMotion(
        samples, (start_s, end_s), tuple(step for step in order if step in applied), files, False
    )


def is_clipped(samples: np.ndarray) -> bool:
    """Return whether raw samples reach their highest or lowest value too often for chance."""
    at_rails = max(np.count_nonzero(samples == rail) for rail in (samples.min(), samples.max()))
    if at_rails < _CLIPPED_SAMPLES:
        return False
    levels = np.unique(samples)
    return bool(np.ptp(levels) > _CLIPPED_LEVELS * np.diff(levels).min())


def segment_of(
    channel: Channel, reference_ns: int, recipe: Recipe, *, keep_counts: bool = False
) -> Segment:
    """Cut a channel to the recipe's window and its padding. `cut` explains `keep_counts`."""
    first_s, last_s = recipe.window_s
    wanted_s = (first_s - recipe.pad_s, min(last_s + recipe.pad_s, recipe.until_s))
    return cut(
        channel,
        reference_ns,
        wanted_s=wanted_s,
        needed_s=recipe.needed_s,
        max_gap_s=recipe.max_gap_s,
        keep_counts=keep_counts,
    )


def taper_s(segment: Segment, recipe: Recipe) -> tuple[float, float]:
    """Return how long each end is tapered: over its padding, or else a little of the window."""
    least_s = recipe.pad_s / 10
    return (
        max(recipe.window_s[0] - segment.start_s, least_s),
        max(segment.end_s - recipe.window_s[1], least_s),
    )


def tapered(segment: Segment, recipe: Recipe) -> Segment:
    """Return a segment detrended, and tapered for as long as `taper_s` says."""
    return spectral.taper(segment, *taper_s(segment, recipe))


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
    samples, applied = _filter(segment, trace, steps, recipe)
    fault = _fault(segment, samples, trace, steps, recipe)
    return ProcessedChannel(segment, samples, applied, is_clipped(segment.samples), fault)


def _require_counts(segment: Segment, trace: Trace) -> None:
    """Reject samples that are too small to be the counts that their response describes."""
    assert trace.response is not None
    swing = np.ptp(segment.samples)
    if swing < 1 and np.abs(trace.response.gain).max() > _MIN_INSTRUMENT_GAIN:
        raise Rejected(
            "already corrected",
            f"{trace.channel} swings by {swing:.1g}, less than one count, so its response seems to "
            "be removed; set prepare.response=none",
        )


def _fault(
    segment: Segment, filtered: np.ndarray, trace: Trace, steps: list[str], recipe: Recipe
) -> Fault | None:
    """Return a filled gap in the needed span, or else a spike or step that matters, or None."""
    rate_hz = segment.rate_hz
    first, last = (round((time_s - segment.start_s) * rate_hz) for time_s in recipe.needed_s)
    start, length = glitches.longest_fill(segment.samples, first, last)
    if length > recipe.max_gap_s * rate_hz + 4:  # a shorter one may be a gap that `cut` bridged
        from_s, to_s = (segment.start_s + index / rate_hz for index in (start, start + length))
        detail = f"{trace.channel} is a straight line from {from_s:.1f} to {to_s:.1f} s"
        return Fault(Rejected("filled gap", detail), (from_s, to_s))
    jumps = glitches.jumps(segment.samples, first, last)
    if jumps is None:
        return None
    filtered_jumps = _filter(replace(segment, samples=jumps), trace, steps, recipe)[0]
    without_jumps = np.abs(filtered - filtered_jumps)[filtered != 0]
    usual_level = 1.483 * np.median(without_jumps)  # a robust RMS
    if np.abs(filtered_jumps).max() <= max(
        _GLITCH_LEVELS * usual_level, recipe.glitch_share * without_jumps.max()
    ):
        return None
    at_s = segment.start_s + (np.flatnonzero(np.diff(jumps)) + 1) / rate_hz
    detail = f"{trace.channel} has a spike or step at {at_s[0]:.1f} s"
    return Fault(Rejected("glitch", detail), (at_s[0], at_s[-1]))


def _filter(
    segment: Segment, trace: Trace, steps: list[str], recipe: Recipe
) -> tuple[np.ndarray, list[str]]:
    """Return the segment's filtered samples over the recipe's window, and the steps applied."""
    if not steps:
        # Processed samples pass untouched where they already lie on the output grid.
        offset = (recipe.window_s[0] - segment.start_s) * recipe.rate_hz
        if (
            math.isclose(trace.rate_hz, recipe.rate_hz, rel_tol=1e-6)
            and abs(offset - round(offset)) < 0.01
        ):
            index = np.arange(recipe.count) + round(offset)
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
    """Return the gain of the filter, and of the conversion from the motion that samples `have`.

    It is given at `count` frequencies from zero, `step_hz` apart. An empty `have` converts nothing.
    """
    frequency = np.arange(count) * step_hz
    gain = recipe.filter(frequency) * (recipe.from_motion(frequency, have) if have else 1)
    if recipe.causal and not have:
        return gain  # the cut below is not causal, and would put a swell ahead of a great onset
    # Deconvolution raises the longest periods without bound, so they are cut outright.
    lowest_hz = recipe.band_hz[0] if recipe.band_hz else 1 / recipe.pad_s
    return gain * spectral.ramp(frequency, lowest_hz / 8, lowest_hz / 4)


def steps_for(trace: Trace, recipe: Recipe) -> list[str]:
    """Return which of "filter", "convert" and "response" the recipe applies to this trace.

    Raises:
        Rejected: Its sampling rate is too low for the band, or it lacks a response that is needed.
    """
    band = recipe.band_hz
    if band and trace.rate_hz < 1.999 * band[1]:
        detail = f"{trace.channel} has {trace.rate_hz:g} Hz, and {2 * band[1]:.3g} Hz is needed"
        raise Rejected("sampling rate", detail)
    steps = ["filter"] if band else []
    if recipe.response == "none":
        return steps
    if trace.units:
        return [*steps, "convert"] if trace.units != recipe.motion else steps
    # A channel that the user has rotated is taken to be processed already.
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
