"""Continuous data, such as SDS day files: only a window around each event is stored."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace

from seisbatch.archive.contents import Source
from seisbatch.core.records import Trace
from seisbatch.core.times import NS, after
from seisbatch.ingest.options import DEFAULT_WINDOW_S, Options

_SDS_NAME = re.compile(r"[^.]*\.[^.]+\.[^.]*\.[^.]+\.D\.\d{4}\.\d{3}")
_LONGEST_RECORD_NS = 6 * 3600 * NS


def mark(source: Source, traces: Sequence[Trace]) -> Source:
    """With the span of its data. It is continuous if it is named as in SDS, or if a channel runs
    for over six hours. A file with an origin or markers was cut by someone, and has no
    neighbours."""
    source = source.spanning(traces)
    if any(trace.event.timed or trace.markers for trace in traces):
        return replace(source, channel="")
    covered: dict[tuple[str, str], int] = {}
    for trace in traces:
        key = trace.sensor, trace.channel
        covered[key] = covered.get(key, 0) + trace.end_ns - trace.start_ns
    if _SDS_NAME.fullmatch(source.name) or max(covered.values()) > _LONGEST_RECORD_NS:
        return replace(source, continuous_from_ns=source.from_ns, continuous_to_ns=source.to_ns)
    return source


def origins_ns(source: Source, start_ns: int, end_ns: int) -> tuple[int, int]:
    """The earliest and the latest origin time whose window meets this span of the source."""
    before_s, after_s = Options().over(source.options).window_s or DEFAULT_WINDOW_S
    return after(start_ns, -after_s), after(end_ns, -before_s)


def window(source: Source, trace: Trace) -> Trace:
    """The part of the trace that lies in its event's window."""
    lag_s = (trace.event.time_ns - trace.start_ns) / NS
    before_s, after_s = Options().over(source.options).window_s or DEFAULT_WINDOW_S
    first = min(max(math.floor((lag_s + before_s) * trace.rate_hz), 0), len(trace.samples) - 1)
    last = max(math.ceil((lag_s + after_s) * trace.rate_hz), first)
    samples = trace.samples[first : last + 1].copy()
    return replace(trace, start_ns=after(trace.start_ns, first / trace.rate_hz), samples=samples)
