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
    """Evenly spaced samples; `start_s` counts from the reference time and keeps its fraction."""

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
) -> Segment:
    """As much of `wanted_s` as is unbroken around `needed_s`, which must be whole.

    Gaps up to `max_gap_s` are bridged by a line. Samples that are not finite count as gaps.
    """
    if len(traces) == 1 and (plain := _unbroken(traces[0], reference_ns, wanted_s, needed_s)):
        return plain
    channel, rate = traces[0].channel, traces[0].rate_hz
    samples, start_s = _lay_out(traces, reference_ns, wanted_s)
    first = int(np.ceil((needed_s[0] - start_s) * rate - 1e-3))
    last = int(np.floor((needed_s[1] - start_s) * rate + 1e-3))
    present = np.flatnonzero(np.isfinite(samples))
    begins = (min(trace.start_ns for trace in traces) - reference_ns) / NS
    ends = (max(trace.end_ns for trace in traces) - reference_ns) / NS
    if begins > needed_s[0] + 1 / rate or ends < needed_s[1] - 1 / rate:
        raise Rejected(
            "too short",
            f"{channel} covers {begins:.0f} to {ends:.0f} s around the expected arrival, "
            f"and {needed_s[0]:g} to {needed_s[1]:g} s are needed",
        )
    if len(present) == 0 or present[-1] - present[0] >= len(present):
        breaks = np.flatnonzero(np.diff(present) - 1 > max_gap_s * rate)
        runs = np.split(present, breaks + 1)
    else:
        runs = [present]
    run = next((r for r in runs if len(r) and r[0] <= first + 1 and r[-1] >= last - 1), None)
    needed = samples[max(first, 0) : last + 1]
    missing = np.count_nonzero(np.isnan(needed))
    if run is None or missing > MAX_GAP_SHARE * len(needed) + 2:
        raise Rejected("gap", f"{channel} lacks {missing / rate:.1f} s inside the needed window")
    if np.fmin.reduce(needed) == np.fmax.reduce(needed):
        raise Rejected("flat", f"{channel} is constant over the needed window")
    whole = samples[run[0] : run[-1] + 1]
    if len(run) < len(whole):
        whole = np.interp(np.arange(run[0], run[-1] + 1), run, samples[run])
    return Segment(whole, start_s + run[0] / rate, rate)


def _unbroken(
    trace: Trace, reference_ns: int, wanted_s: tuple[float, float], needed_s: tuple[float, float]
) -> Segment | None:
    """A short cut for the usual trace, which is whole, alive and long enough."""
    start_s, rate = (trace.start_ns - reference_ns) / NS, trace.rate_hz
    at = math.floor((wanted_s[0] - start_s) * rate)
    origin_s = start_s + at / rate
    first, end = (
        max(at, 0),
        min(at + math.ceil((wanted_s[1] - origin_s) * rate) + 1, len(trace.samples)),
    )
    low, high = ((time_s - start_s) * rate for time_s in needed_s)
    if not first <= low < high - 1 <= end - 2:
        return None
    raw = trace.samples[first:end]
    if raw[math.ceil(low) - first] == raw[int(high) - first] or not (
        raw.dtype.kind != "f" or np.isfinite(raw).all()
    ):
        return None
    return Segment(raw.astype(float), origin_s + (first - at) / rate, rate)


def longest_constant_s(segment: Segment, span_s: tuple[float, float]) -> float:
    """The longest stretch of equal samples within `span_s`: a dropout filled by the digitiser."""
    first, last = (max(round((t - segment.start_s) * segment.rate_hz), 0) for t in span_s)
    samples = segment.samples[first : last + 1]
    changes = np.flatnonzero(samples[1:] != samples[:-1])
    return float(np.diff(changes, prepend=-1, append=len(samples) - 1).max() / segment.rate_hz)


def _lay_out(
    traces: Sequence[Trace], reference_ns: int, span_s: tuple[float, float]
) -> tuple[np.ndarray, float]:
    """Samples over `span_s` on the grid of the trace that covers most of it, NaN where absent."""
    starts = [(trace.start_ns - reference_ns) / NS for trace in traces]
    covered = [
        min(start + len(trace.samples) / trace.rate_hz, span_s[1]) - max(start, span_s[0])
        for start, trace in zip(starts, traces, strict=True)
    ]
    rate, anchor = traces[0].rate_hz, starts[int(np.argmax(covered))]
    origin = anchor + np.floor((span_s[0] - anchor) * rate) / rate
    laid = np.full(int(np.ceil((span_s[1] - origin) * rate)) + 1, np.nan)
    for start, trace in zip(starts, traces, strict=True):
        at = round((start - origin) * rate)
        first, last = max(at, 0), min(at + len(trace.samples), len(laid))
        if first >= last:
            continue
        if abs(trace.rate_hz / rate - 1) * (last - at) > MAX_DRIFT_SAMPLES:
            raise Rejected(
                "sampling rate", f"{trace.channel} changes from {rate:g} to {trace.rate_hz:g} Hz"
            )
        piece, held = trace.samples[first - at : last - at], laid[first:last]
        if len(traces) > 1 and (np.isfinite(held) & (held != piece)).any():
            raise Rejected("overlap", f"{trace.channel} has overlapping pieces that disagree")
        held[:] = piece
    laid[np.isinf(laid)] = np.nan
    return laid, float(origin)
