"""Event files: QuakeML, CMTSOLUTION, NDK, and tables such as ComCat's CSV and FDSN's text."""

import io
import math
import warnings
from pathlib import Path
from typing import Any

import obspy

from seisbatch.files import read_text, read_xml
from seisbatch.ingest.detect import EVENT_COLUMNS, Kind
from seisbatch.records import Event
from seisbatch.tables import read_user_table
from seisbatch.times import NO_TIME

DEEPEST_KM = 800


def read_events(path: Path, kind: Kind) -> list[Event]:
    if kind == "event table":
        events = _read_table(path)
    elif kind == "quakeml":
        events = list(read_quakeml(read_xml(path)).values())
    else:
        lines = [line for line in read_text(path).splitlines() if line.strip()]
        with warnings.catch_warnings():
            warnings.filterwarnings("error", module="obspy.io")  # it only warns of a lost event
            catalog = obspy.read_events(io.BytesIO("\n".join([*lines, ""]).encode()), kind.upper())
        events = [from_obspy(event) for event in catalog]
    if not events:
        raise ValueError("it holds no event with an origin")
    return events


def read_quakeml(content: bytes) -> dict[str, Event]:
    """Events by their resource identifiers."""
    catalog = obspy.read_events(io.BytesIO(content), format="QUAKEML")
    return {str(event.resource_id): from_obspy(event) for event in catalog if event.origins}


def from_obspy(event: Any) -> Event:
    """Travel times count from the hypocentre, so it is taken before a preferred centroid."""
    preferred = event.preferred_origin() or event.origins[0]
    origin = next(
        (o for o in (preferred, *event.origins) if o.origin_type != "centroid"), preferred
    )
    magnitude = event.preferred_magnitude() or next(iter(event.magnitudes), None)
    return Event(
        time_ns=origin.time.ns,
        latitude_deg=float(origin.latitude),
        longitude_deg=float(origin.longitude),
        depth_km=math.nan if origin.depth is None else origin.depth / 1000,
        magnitude=math.nan if magnitude is None or magnitude.mag is None else float(magnitude.mag),
        moment_tensor=_moment_tensor(event),
    )


def _moment_tensor(event: Any) -> tuple[float, ...]:
    for mechanism in (event.preferred_focal_mechanism(), *event.focal_mechanisms):
        tensor = getattr(getattr(mechanism, "moment_tensor", None), "tensor", None)
        parts = [getattr(tensor, f"m_{n}", None) for n in ("rr", "tt", "pp", "rt", "rp", "tp")]
        if any(parts) and None not in parts:
            return tuple(float(part or 0) for part in parts)
    return ()


def _read_table(path: Path) -> list[Event]:
    table = read_user_table(path, EVENT_COLUMNS)
    time, latitude, longitude = (table.first_of(names) for names in EVENT_COLUMNS)
    depth = table.first_of(("depth_km", "depth", "evdp", "depth_m"))
    depths = table.numbers(depth) / (1000 if depth == "depth_m" else 1)
    problem = "is too deep for km; if the column is in metres, name it depth_m"
    table.refuse(depth, depths.abs() > DEEPEST_KM, problem)
    columns = {
        "time_ns": table.times_ns(time, date="date"),
        "latitude_deg": table.numbers(latitude, -90, 90),
        "longitude_deg": table.numbers(longitude, -180, 360),
        "depth_km": depths,
        "magnitude": table.numbers(table.first_of(("magnitude", "mag", "mw")), -5, 10),
    }
    table.refuse(time, columns["time_ns"] == NO_TIME, "is empty")
    table.refuse(latitude, columns["latitude_deg"].isna(), "is empty")
    table.refuse(longitude, columns["longitude_deg"].isna(), "is empty")
    rows = zip(*(column.tolist() for column in columns.values()), strict=True)
    return [Event(**dict(zip(columns, row, strict=True))) for row in rows]
