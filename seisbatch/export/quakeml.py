"""Picks as QuakeML, each under its event and tied to its origin by an arrival."""

import math
from pathlib import Path
from typing import Any

from obspy import UTCDateTime
from obspy.core import event as qml

from seisbatch.core.records import Event, Record
from seisbatch.export.finished import Finished, flags
from seisbatch.storage.files import atomic, digest

_POLARITIES = {1: "positive", -1: "negative"}


def write(job: Finished, out: Path) -> str:
    events: dict[str, qml.Event] = {}
    for record, picks in job.records():
        name = record.event.id or record.id  # a record without an event gets an empty one
        if name not in events:
            events[name] = _event(name, record.event)
        event = events[name]
        for pick in picks:
            event.picks.append(made := _pick(record, pick, job))
            for origin in event.origins:
                origin.arrivals.append(
                    qml.Arrival(
                        resource_id=_identifier("arrival", str(made.resource_id)),
                        pick_id=made.resource_id,
                        phase=pick["phase"],
                        distance=_known(pick["distance_deg"]),
                    )
                )
    with atomic(out) as stream:
        catalog = qml.Catalog(list(events.values()), resource_id=_identifier("catalog", *events))
        catalog.write(stream, format="QUAKEML")
    return f"Wrote {sum(len(e.picks) for e in events.values()):,} picks to {out}"


def _identifier(kind: str, *names: Any) -> qml.ResourceIdentifier:
    return qml.ResourceIdentifier(f"smi:local/seisbatch/{kind}/{digest(*names)}")


def _known(value: float) -> float | None:
    return value if math.isfinite(value) else None


def _event(name: str, own: Event) -> qml.Event:
    event = qml.Event(resource_id=_identifier("event", name))
    if own.timed and own.located:
        origin = qml.Origin(
            resource_id=_identifier("origin", name),
            time=UTCDateTime(ns=own.time_ns),
            latitude=own.latitude_deg,
            longitude=own.longitude_deg,
            depth=_known(1000 * own.depth_km),
        )
        event.origins, event.preferred_origin_id = [origin], origin.resource_id
    if math.isfinite(own.magnitude):
        event.magnitudes = [
            qml.Magnitude(resource_id=_identifier("magnitude", name), mag=own.magnitude)
        ]
    return event


def _pick(record: Record, pick: dict[str, Any], job: Finished) -> qml.Pick:
    trace = record.traces[0]
    notes = {name: pick[name] for name in ("probability", "quality") if _known(pick[name])}
    notes |= flags(pick)
    channels = {own.channel for own in record.traces}
    return qml.Pick(
        resource_id=_identifier("pick", record.id, pick["phase"], pick["time_ns"]),
        time=UTCDateTime(ns=pick["time_ns"]),
        time_errors=qml.QuantityError(uncertainty=_known(pick["error_s"])),
        # QuakeML allows codes of 8 characters. A pick on several channels names their sensor.
        waveform_id=qml.WaveformStreamID(
            *(code[:8] for code in (trace.network, trace.station, trace.location)),
            (trace.channel if len(channels) == 1 else trace.channel[:-1] + "?")[:8],
        ),
        method_id=f"smi:local/seisbatch/{job.summary['provenance']['settings']['method']}",
        phase_hint=pick["phase"],
        polarity=_POLARITIES.get(pick["polarity"]),
        evaluation_mode="automatic",
        evaluation_status="preliminary" if pick["accepted"] else "rejected",
        comments=[qml.Comment(text=f"{k}={v}", force_resource_id=False) for k, v in notes.items()],
    )
