"""Cut one channel's traces to a span of time, under a stated policy on gaps."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from seisbatch.core.records import Trace
from seisbatch.core.times import NS
from seisbatch.errors import Rejected

#: Bridged gaps may fill this share of the needed span, however short each is.
MAX_GAP_SHARE = 0.02
#: Pieces of a channel may differ in rate if they drift apart by less than this many samples.
MAX_DRIFT_SAMPLES = 0.5


@dataclass(frozen=True)
class Segment:
    """Evenly spaced samples without gaps.

    `start_s` counts from the reference time, and is not rounded to a whole sample.
    """

    samples: np.ndarray
    start_s: float
    rate_hz: float

    @property
    def end_s(self) -> float:
        return self.start_s + (len(self.samples) - 1) / self.rate_hz


def cut(
    traces: Sequence[Trace],
    reference_ns: int,
    *,
    wanted_s: tuple[float, float],
    needed_s: tuple[float, float],
    max_gap_s: float,
    keep_counts: bool = False,
) -> Segment:
    """Return as much of `wanted_s` as is unbroken around `needed_s`.

    Both spans count from `reference_ns`. Gaps up to `max_gap_s` are bridged by a line. Samples that
    are not finite count as gaps. The result has 64-bit floats, but with `keep_counts` it may be a
    view of the trace's 32-bit integers.

    Raises:
        Rejected: The traces do not cover `needed_s`, are constant there, or contradict each other.
    """
    if len(traces) == 1:
        segment = _cut_unbroken(traces[0], reference_ns, wanted_s, needed_s, keep_counts)
        if segment:
            return segment
    channel, rate_hz = traces[0].channel, traces[0].rate_hz
    samples, start_s = _lay_out(traces, reference_ns, wanted_s)
    first = int(np.ceil((needed_s[0] - start_s) * rate_hz - 1e-3))
    last = int(np.floor((needed_s[1] - start_s) * rate_hz + 1e-3))
    present = np.flatnonzero(np.isfinite(samples))
    begins_s = (min(trace.start_ns for trace in traces) - reference_ns) / NS
    ends_s = (max(trace.end_ns for trace in traces) - reference_ns) / NS
    if begins_s > needed_s[0] + 1 / rate_hz or ends_s < needed_s[1] - 1 / rate_hz:
        raise Rejected(
            "too short",
            f"{channel} covers {begins_s:.0f} to {ends_s:.0f} s around the expected arrival, "
            f"and {needed_s[0]:g} to {needed_s[1]:g} s are needed",
        )
    if len(present) == 0 or present[-1] - present[0] >= len(present):
        breaks = np.flatnonzero(np.diff(present) - 1 > max_gap_s * rate_hz)
        runs = np.split(present, breaks + 1)
    else:
        runs = [present]
    covering = (run for run in runs if len(run) and run[0] <= first + 1 and run[-1] >= last - 1)
    run = next(covering, None)
    needed = samples[max(first, 0) : last + 1]
    missing = np.count_nonzero(np.isnan(needed))
    if run is None or missing > MAX_GAP_SHARE * len(needed) + 2:
        lack = f"{channel} lacks {missing / rate_hz:.1f} s inside the needed window"
        if source := _undecodable_source(traces, reference_ns, needed_s):
            raise Rejected("undecodable", f"{lack}, where miniSEED of {source} does not decode")
        raise Rejected("gap", lack)
    if np.fmin.reduce(needed) == np.fmax.reduce(needed):
        raise Rejected("flat", f"{channel} is constant over the needed window")
    bridged = samples[run[0] : run[-1] + 1]
    if len(run) < len(bridged):
        bridged = np.interp(np.arange(run[0], run[-1] + 1), run, samples[run])
    return Segment(bridged, start_s + run[0] / rate_hz, rate_hz)


def _undecodable_source(
    traces: Sequence[Trace], reference_ns: int, span_s: tuple[float, float]
) -> str:
    """Return the name of a file whose stored miniSEED fails to decode in a span, or empty text."""
    for trace in traces:
        if getattr(trace.samples, "undecodable", None):  # only the archive's stand-ins have this
            start_s = (trace.start_ns - reference_ns) / NS
            first, last = (max(round((time_s - start_s) * trace.rate_hz), 0) for time_s in span_s)
            if np.isnan(trace.samples[first:last]).any():
                return trace.source_file
    return ""


def _cut_unbroken(
    trace: Trace,
    reference_ns: int,
    wanted_s: tuple[float, float],
    needed_s: tuple[float, float],
    keep_counts: bool,
) -> Segment | None:
    """Cut the usual trace quickly: one that is finite, not flat and long enough, or return None."""
    start_s = (trace.start_ns - reference_ns) / NS
    rate_hz = trace.rate_hz
    wanted_first = math.floor((wanted_s[0] - start_s) * rate_hz)
    origin_s = start_s + wanted_first / rate_hz
    first = max(wanted_first, 0)
    end = min(wanted_first + math.ceil((wanted_s[1] - origin_s) * rate_hz) + 1, len(trace.samples))
    needed_first, needed_last = ((time_s - start_s) * rate_hz for time_s in needed_s)
    if not first <= needed_first < needed_last - 1 <= end - 2:
        return None
    raw = trace.samples[first:end]
    may_be_flat = raw[math.ceil(needed_first) - first] == raw[int(needed_last) - first]
    if may_be_flat or (raw.dtype.kind == "f" and not np.isfinite(raw).all()):
        return None
    samples = raw if keep_counts and raw.dtype == np.int32 else raw.astype(float)
    return Segment(samples, origin_s + (first - wanted_first) / rate_hz, rate_hz)


def longest_constant_s(segment: Segment, span_s: tuple[float, float]) -> float:
    """Return the duration of the longest run of equal samples within `span_s`.

    A digitiser fills a dropout with such a run.
    """
    first, last = (max(round((time_s - segment.start_s) * segment.rate_hz), 0) for time_s in span_s)
    samples = segment.samples[first : last + 1]
    changes = np.flatnonzero(samples[1:] != samples[:-1])
    return float(np.diff(changes, prepend=-1, append=len(samples) - 1).max() / segment.rate_hz)


def _lay_out(
    traces: Sequence[Trace], reference_ns: int, span_s: tuple[float, float]
) -> tuple[np.ndarray, float]:
    """Return the samples over `span_s`, NaN where there are none, and the time of the first.

    They lie on the time grid of the trace that covers most of the span.
    """
    starts_s = [(trace.start_ns - reference_ns) / NS for trace in traces]
    covered_s = [
        min(start_s + len(trace.samples) / trace.rate_hz, span_s[1]) - max(start_s, span_s[0])
        for start_s, trace in zip(starts_s, traces, strict=True)
    ]
    rate_hz = traces[0].rate_hz
    anchor_s = starts_s[int(np.argmax(covered_s))]
    origin_s = anchor_s + np.floor((span_s[0] - anchor_s) * rate_hz) / rate_hz
    samples = np.full(int(np.ceil((span_s[1] - origin_s) * rate_hz)) + 1, np.nan)
    for start_s, trace in zip(starts_s, traces, strict=True):
        offset = round((start_s - origin_s) * rate_hz)
        first, last = max(offset, 0), min(offset + len(trace.samples), len(samples))
        if first >= last:
            continue
        if abs(trace.rate_hz / rate_hz - 1) * (last - offset) > MAX_DRIFT_SAMPLES:
            raise Rejected(
                "sampling rate", f"{trace.channel} changes from {rate_hz:g} to {trace.rate_hz:g} Hz"
            )
        piece = trace.samples[first - offset : last - offset]
        target = samples[first:last]
        if len(traces) > 1 and (np.isfinite(target) & (target != piece)).any():
            raise Rejected("overlap", f"{trace.channel} has overlapping pieces that disagree")
        target[:] = piece
    samples[np.isinf(samples)] = np.nan
    return samples, float(origin_s)
