"""Picks as QuakeML, each under its event and tied to its origin by an arrival."""

import math
from pathlib import Path
from typing import Any

from obspy import UTCDateTime
from obspy.core import event as qml

from seisbatch.core.records import Event, Record
from seisbatch.export.finished import FinishedJob, flags
from seisbatch.storage.files import atomic, digest

_POLARITIES = {1: "positive", -1: "negative"}


def write(job: FinishedJob, out: Path) -> str:
    """Write the picks to the QuakeML file `out`, and return a line for the user."""
    events: dict[str, qml.Event] = {}
    for record, picks in job.records():
        name = record.event.id or record.id  # a record without an event gets an empty one
        if name not in events:
            events[name] = _event(name, record.event)
        event = events[name]
        for pick in picks:
            qml_pick = _pick(record, pick, job)
            event.picks.append(qml_pick)
            for origin in event.origins:
                origin.arrivals.append(
                    qml.Arrival(
                        resource_id=_identifier("arrival", str(qml_pick.resource_id)),
                        pick_id=qml_pick.resource_id,
                        phase=pick["phase"],
                        distance=_finite_or_none(pick["distance_deg"]),
                    )
                )
    with atomic(out) as stream:
        catalog = qml.Catalog(list(events.values()), resource_id=_identifier("catalog", *events))
        catalog.write(stream, format="QUAKEML")
    pick_count = sum(len(event.picks) for event in events.values())
    return f"Wrote {pick_count:,} picks to {out}"


def _identifier(kind: str, *names: Any) -> qml.ResourceIdentifier:
    """Return an identifier that depends only on its arguments, so that exports are repeatable."""
    return qml.ResourceIdentifier(f"smi:local/seisbatch/{kind}/{digest(*names)}")


def _finite_or_none(value: float) -> float | None:
    return value if math.isfinite(value) else None


def _event(name: str, event: Event) -> qml.Event:
    qml_event = qml.Event(resource_id=_identifier("event", name))
    if event.timed and event.located:
        origin = qml.Origin(
            resource_id=_identifier("origin", name),
            time=UTCDateTime(ns=event.time_ns),
            latitude=event.latitude_deg,
            longitude=event.longitude_deg,
            depth=_finite_or_none(1000 * event.depth_km),
        )
        qml_event.origins = [origin]
        qml_event.preferred_origin_id = origin.resource_id
    if math.isfinite(event.magnitude):
        qml_event.magnitudes = [
            qml.Magnitude(resource_id=_identifier("magnitude", name), mag=event.magnitude)
        ]
    return qml_event


def _pick(record: Record, pick: dict[str, Any], job: FinishedJob) -> qml.Pick:
    first_trace = record.traces[0]
    comments = {
        name: pick[name] for name in ("probability", "quality") if _finite_or_none(pick[name])
    }
    comments |= flags(pick)
    channels = {trace.channel for trace in record.traces}
    # A pick on several channels names their sensor.
    channel = first_trace.channel if len(channels) == 1 else first_trace.channel[:-1] + "?"
    codes = (first_trace.network, first_trace.station, first_trace.location, channel)
    reviewed = pick.get("reviewed") is True
    status = "reviewed" if reviewed else "preliminary"
    return qml.Pick(
        resource_id=_identifier("pick", record.id, pick["phase"], pick["time_ns"]),
        time=UTCDateTime(ns=pick["time_ns"]),
        time_errors=qml.QuantityError(uncertainty=_finite_or_none(pick["error_s"])),
        # QuakeML allows codes of at most 8 characters.
        waveform_id=qml.WaveformStreamID(*(code[:8] for code in codes)),
        method_id=f"smi:local/seisbatch/{job.summary['provenance']['settings']['method']}",
        phase_hint=pick["phase"],
        polarity=_POLARITIES.get(pick["polarity"]),
        evaluation_mode="manual" if reviewed else "automatic",
        evaluation_status=status if pick["accepted"] else "rejected",
        comments=[
            qml.Comment(text=f"{name}={value}", force_resource_id=False)
            for name, value in comments.items()
        ],
    )
