"""Continuous data, such as SDS day files: only a window around each event is stored."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from seisbatch.archive.contents import Source
from seisbatch.core.records import Trace
from seisbatch.core.times import NS, after
from seisbatch.ingest.options import DEFAULT_WINDOW_S, Options
from seisbatch.storage.miniseed import Records

_SDS_NAME = re.compile(r"[^.]*\.[^.]+\.[^.]*\.[^.]+\.D\.\d{4}\.\d{3}")
_LONGEST_RECORD_NS = 6 * 3600 * NS


def mark(source: Source, traces: Sequence[Trace]) -> Source:
    """Return the source with the time span of its traces, and marked if it is continuous.

    A file is continuous if it is named as in SDS, or if a channel runs for over six hours. A file
    with an origin time or markers was cut by someone, so it is not continuous and has no neighbours
    in time.
    """
    source = source.spanning(traces)
    if any(trace.event.timed or trace.markers for trace in traces):
        return replace(source, channel="")
    duration_ns: dict[tuple[str, str], int] = {}
    for trace in traces:
        key = trace.sensor, trace.channel
        duration_ns[key] = duration_ns.get(key, 0) + trace.end_ns - trace.start_ns
    if _SDS_NAME.fullmatch(source.name) or max(duration_ns.values()) > _LONGEST_RECORD_NS:
        return replace(source, continuous_from_ns=source.from_ns, continuous_to_ns=source.to_ns)
    return source


def origins_ns(source: Source, start_ns: int, end_ns: int) -> tuple[int, int]:
    """Return the earliest and the latest origin time whose window overlaps this span of time."""
    from_s, to_s = Options().over(source.options).window_s or DEFAULT_WINDOW_S
    return after(start_ns, -to_s), after(end_ns, -from_s)


def window(source: Source, trace: Trace) -> Trace:
    """Return the part of the trace that lies in its event's window.

    If miniSEED does not decode there, its records are kept whole, so that a job can say so.
    """
    origin_s = (trace.event.time_ns - trace.start_ns) / NS
    from_s, to_s = Options().over(source.options).window_s or DEFAULT_WINDOW_S
    first = min(max(math.floor((origin_s + from_s) * trace.rate_hz), 0), len(trace.samples) - 1)
    last = max(math.ceil((origin_s + to_s) * trace.rate_hz), first)
    samples: Any = trace.samples[first : last + 1].copy()
    if isinstance(trace.samples, Records) and np.isnan(samples).any():
        samples, first = trace.samples.around(first, last + 1)
    return replace(trace, start_ns=after(trace.start_ns, first / trace.rate_hz), samples=samples)
