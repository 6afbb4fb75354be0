"""Real records with something wrong: a false distance, origin time or depth, or a foreshock."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import obspy
import pandas as pd

from benchmarks import false_picks, harness, real
from seisbatch.archive.contents import assemble
from seisbatch.core.records import Record, Trace
from seisbatch.core.times import NS, after
from seisbatch.earth import geometry, paths, traveltimes
from seisbatch.errors import Rejected
from seisbatch.ingest.formats import streams
from seisbatch.methods.surface import decoys as surface_decoys
from seisbatch.synthetic.backgrounds import Background

Records = list[Record]


@cache
def real_records(name: str) -> Records:
    """Return one of the real sets, with its samples in memory."""
    return [
        _changed(record, lambda trace: {"samples": np.asarray(trace.samples[:])})
        for record in harness.records(harness.ingested(name))
    ]


@cache
def _backgrounds(job: str, name: str) -> list[Background]:
    """Of the sets that the shipped models were trained on, only the other half serves."""
    method, found = harness.job(job).method, []
    trained_on = name in ("chile-2010", "socal-2022")
    for record in false_picks.unseen(harness.ingested(name)) if trained_on else real_records(name):
        with suppress(Rejected):
            found.append(method.background(record))
    return found


def planted(
    job: str, name: str, keys: Sequence[str], events: int, stations: int, rng: np.random.Generator
) -> Records:
    """Return new events' records in the noise and coda of a real set, as `simulate` plants them."""
    method, chosen = harness.job(job, *keys).method, _backgrounds(job, name)
    return [record for _ in range(events) for record in method.plant(chosen, stations, rng)]


@cache
def _stack_traces(name: str) -> list[Any]:
    folder = harness.DATA / name
    if name == "ss-stacks":
        files = pd.read_csv(folder / "reference.csv").dropna(subset="hand_grade")["file"]
        return [obspy.read(folder / "records" / file)[0] for file in files]
    return [obspy.read(path)[0] for path in sorted(folder.glob("*.sac"))]


def stacks(
    name: str, rows: slice | np.ndarray = slice(None), noise: np.random.Generator | None = None
) -> Records:
    """Return real stacks or, given a generator of `noise`, their noise controls."""
    traces = []
    for number in np.arange(len(_stack_traces(name)))[rows]:
        trace = _stack_traces(name)[number].copy()
        trace.stats.station = f"{number:04d}"
        if noise:
            trace.data = real.noise_control(trace, noise)
        traces.append(streams.from_obspy(trace))
    return assemble(traces)


def _changed(record: Record, change: Callable[[Trace], dict[str, Any]]) -> Record:
    return replace(record, traces=tuple(replace(t, **change(t)) for t in record.traces))


def _with_event(record: Record, **values: Any) -> Record:
    return _changed(record, lambda trace: {"event": replace(trace.event, **values)})


def _by_event(records: Records, draw: Callable[[], float]) -> dict[str, float]:
    return {name: draw() for name in dict.fromkeys(record.event.id for record in records)}


def false_places(
    records: Records, rng: np.random.Generator, phase: str = "", *, across_events: bool = False
) -> Records:
    """Give each record the place of another of its event, or of any other if `across_events`.

    With a `phase`, the record is also moved in time so that this still arrives when it is due, and
    its sensors are turned with the back azimuth. Nothing but the moveout then betrays the lie.
    """
    events: dict[str, Records] = {}
    for record in records:
        events.setdefault("" if across_events else record.event.id, []).append(record)
    return [
        _placed(record, group[other], phase)
        for group in events.values()
        for record, other in zip(group, rng.permutation(len(group)), strict=True)
    ]


def _placed(record: Record, other: Record, phase: str) -> Record:
    was, now, delay_s, turn_deg = paths.path_of(record), paths.path_of(other), 0.0, 0.0
    if record.event.located:
        turn_deg = now.back_azimuth_deg - was.back_azimuth_deg
    if phase:
        depth_km = record.event.depth_km
        due_s = [traveltimes.first_s("prem", phase, p.distance_deg, depth_km) for p in (was, now)]
        delay_s = due_s[1] - due_s[0]
    return _changed(
        record,
        lambda trace: {
            "latitude_deg": other.station_deg[0],
            "longitude_deg": other.station_deg[1],
            "azimuth_deg": (trace.azimuth_deg + turn_deg) % 360,
            "start_ns": after(trace.start_ns, delay_s),
        },
    )


def false_origin(
    records: Records, rng: np.random.Generator, range_s: tuple[float, float]
) -> Records:
    """Move each event's origin time, and the markers that follow from it, earlier or later."""
    shifts_s = _by_event(records, lambda: rng.choice([-1, 1]) * rng.uniform(*range_s))

    def moved(trace: Trace) -> dict[str, Any]:
        shift_s, event = shifts_s[trace.event.id], trace.event
        return {
            "event": replace(event, time_ns=after(event.time_ns, shift_s))
            if event.timed
            else event,
            "markers": {name: after(time, shift_s) for name, time in trace.markers.items()},
        }

    return [_changed(record, moved) for record in records]


def before_p(records: Records, rng: np.random.Generator) -> Records:
    """Keep each record's noise before P, and state that an event lay 8 to 12° away during that."""

    def moved(record: Record) -> Record:
        start_s, end_s = surface_decoys.noise_s(record)
        station = geometry.unit_vectors(*record.station_deg)
        place = geometry.travel(station, rng.uniform(0, 360), rng.uniform(8, 12))
        latitude, longitude = map(float, geometry.coordinates(place))
        end_ns = after(record.event.time_ns, end_s + 30)
        origin_ns = after(record.event.time_ns, max(end_s - 560, start_s + 200))
        record = _changed(
            record,
            lambda trace: {
                "samples": trace.samples[: round((end_ns - trace.start_ns) / NS * trace.rate_hz)]
            },
        )
        return _with_event(
            record, time_ns=origin_ns, latitude_deg=latitude, longitude_deg=longitude
        )

    return [moved(record) for record in records]


def too_deep(records: Records, by_km: float = 30) -> Records:
    return [_with_event(record, depth_km=record.event.depth_km + by_km) for record in records]


def with_foreshock(records: Records, lead_s: float, size: float = 0.1) -> Records:
    """Add to each record a small copy of itself that comes earlier."""

    def added(trace: Trace) -> dict[str, Any]:
        samples, lead = np.asarray(trace.samples, float), round(lead_s * trace.rate_hz)
        copy = np.pad(samples[lead:] - samples.mean(), (0, min(lead, len(samples))), "reflect")
        return {"samples": samples + size * copy}

    return [_changed(record, added) for record in records]


def some(records: Records, rng: np.random.Generator, share: float = 0.85) -> Records:
    """Leave out a few records at random, so that a real set differs from seed to seed."""
    return [record for record in records if rng.random() < share]
