"""Spoil real records with a false distance, origin time or depth, or with a foreshock."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import obspy

from seisbatch.archive.contents import assemble
from seisbatch.core.records import Record, Trace
from seisbatch.core.times import NS, after
from seisbatch.earth import geometry, paths, traveltimes
from seisbatch.earth.layered import Layers
from seisbatch.errors import Rejected
from seisbatch.ingest.formats import streams
from seisbatch.methods.surface import decoys as surface_decoys
from seisbatch.synthetic.backgrounds import Background
from tests import harness
from tests.accuracy import false_picks, real

Records = list[Record]


@cache
def real_records(name: str) -> Records:
    """Return the records of a real data set, with their samples in memory."""
    return [
        _changed(record, lambda trace: {"samples": np.asarray(trace.samples[:])})
        for record in harness.records(harness.ingested(name))
    ]


@cache
def _backgrounds(job: str, name: str) -> list[Background]:
    """Return a data set's noise and coda, without the half that a shipped model was trained on."""
    method = harness.job(job).method
    trained_on = name in ("chile-2010", "socal-2022")
    records = false_picks.unseen(harness.ingested(name)) if trained_on else real_records(name)
    backgrounds = []
    for record in records:
        with suppress(Rejected):
            backgrounds.append(method.background(record))
    return backgrounds


def planted(
    job: str, name: str, keys: Sequence[str], events: int, stations: int, rng: np.random.Generator
) -> Records:
    """Return new events' records in the noise and coda of a real set, as `simulate` plants them."""
    method = harness.job(job, *keys).method
    backgrounds = _backgrounds(job, name)
    return [record for _ in range(events) for record in method.plant(backgrounds, stations, rng)]


@cache
def _stack_traces(name: str) -> list[Any]:
    folder = harness.DATA / name
    if name == "ss-stacks":
        files = real.graded_stacks()["file"]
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
    """Return a copy of a record whose traces have the fields that `change` returns for them."""
    return replace(record, traces=tuple(replace(trace, **change(trace)) for trace in record.traces))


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
    """Return a record that is moved to the station of the `other`, as `false_places` says."""
    old_path, new_path = paths.path_of(record), paths.path_of(other)
    delay_s = turn_deg = 0.0
    if record.event.located:
        turn_deg = new_path.back_azimuth_deg - old_path.back_azimuth_deg
    if phase:
        depth_km = record.event.depth_km
        old_s = traveltimes.first_s("prem", phase, old_path.distance_deg, depth_km)
        new_s = traveltimes.first_s("prem", phase, new_path.distance_deg, depth_km)
        delay_s = new_s - old_s
    return _changed(
        record,
        lambda trace: {
            "latitude_deg": other.station_deg[0],
            "longitude_deg": other.station_deg[1],
            "azimuth_deg": (trace.azimuth_deg + turn_deg) % 360,
            "start_ns": after(trace.start_ns, delay_s),
        },
    )


def nearer_or_farther(records: Records, rng: np.random.Generator, crust: Layers) -> Records:
    """Give each local record the place of another of its event, 25 to 60 km nearer or farther.

    It is moved in time, with its markers, so that P still arrives when it is due.
    """
    distances_km = np.array([paths.path_of(record).distance_km for record in records])
    events = np.array([record.event.id for record in records])
    moved = []
    for record, distance_km in zip(records, distances_km, strict=True):
        apart_km = np.abs(distances_km - distance_km)
        others = np.flatnonzero((events == record.event.id) & (apart_km >= 25) & (apart_km <= 60))
        if len(others):
            other = rng.choice(others)
            both_km = np.array([distance_km, distances_km[other]])
            (delay_s,) = np.diff(crust.first_s(both_km, record.event.depth_km, crust.moho_km))
            moved.append(_delayed(_placed(record, records[other], ""), delay_s))
    return moved


def _delayed(record: Record, delay_s: float) -> Record:
    """Return a record whose samples, markers and labels all come later."""

    def later(times_ns: Mapping[str, int]) -> dict[str, int]:
        return {name: after(time_ns, delay_s) for name, time_ns in times_ns.items()}

    return _changed(
        replace(record, labels=later(record.labels)),
        lambda trace: {"start_ns": after(trace.start_ns, delay_s), "markers": later(trace.markers)},
    )


def false_origin(
    records: Records, rng: np.random.Generator, range_s: tuple[float, float]
) -> Records:
    """Move each event's origin time, and the markers that follow from it, earlier or later."""
    shifts_s = _by_event(records, lambda: rng.choice([-1, 1]) * rng.uniform(*range_s))

    def moved(trace: Trace) -> dict[str, Any]:
        event = trace.event
        shift_s = shifts_s[event.id]
        if event.timed:
            event = replace(event, time_ns=after(event.time_ns, shift_s))
        markers = {name: after(time_ns, shift_s) for name, time_ns in trace.markers.items()}
        return {"event": event, "markers": markers}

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
    """State that each record's event lay deeper than it did."""
    return [_with_event(record, depth_km=record.event.depth_km + by_km) for record in records]


def with_foreshock(records: Records, lead_s: float, size: float = 0.1) -> Records:
    """Add to each record a copy of itself that is scaled by `size` and comes `lead_s` earlier."""

    def added(trace: Trace) -> dict[str, Any]:
        samples = np.asarray(trace.samples, float)
        lead = round(lead_s * trace.rate_hz)
        copy = np.pad(samples[lead:] - samples.mean(), (0, min(lead, len(samples))), "reflect")
        return {"samples": samples + size * copy}

    return [_changed(record, added) for record in records]


def with_aftershock(records: Records, lag_s: float) -> Records:
    """Add to each record a copy of itself that is as large, and comes `lag_s` later."""

    def added(trace: Trace) -> dict[str, Any]:
        samples, lag = np.asarray(trace.samples, float), round(lag_s * trace.rate_hz)
        return {"samples": samples + np.pad(samples[:-lag], (lag, 0), "reflect")}

    return [_changed(record, added) for record in records]


def random_subset(records: Records, rng: np.random.Generator, share: float = 0.85) -> Records:
    """Leave out a few records at random, so that a real set differs from seed to seed."""
    return [record for record in records if rng.random() < share]
