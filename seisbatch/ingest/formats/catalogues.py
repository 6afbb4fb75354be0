"""Event files with their analysts' picks: QuakeML, CMTSOLUTION, NDK, tables, and others."""

import io
import math
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import obspy
from obspy.core.event.header import EventType

from seisbatch.core.records import Event
from seisbatch.core.times import NO_TIME
from seisbatch.errors import one_line
from seisbatch.ingest.detect import EVENT_COLUMNS, Kind
from seisbatch.ingest.events import CatalogueEntry, Pick
from seisbatch.ingest.formats import foreign, markup
from seisbatch.ingest.reader_warnings import warn
from seisbatch.storage.files import read_text, read_xml

#: No earthquake is deeper than this.
DEEPEST_KM = 800
#: This is the type that QuakeML gives to an event which its catalogue has deleted.
DELETED = "not existing"

#: The earliest pick of these phases at a station also counts as its P, or its S.
_FIRST_ARRIVAL = re.compile(r"([PS])[gbn*]|([ps])")
_QUAKEML = (
    b'<q:quakeml xmlns:q="http://quakeml.org/xmlns/quakeml/1.2" '
    b'xmlns="http://quakeml.org/xmlns/bed/1.2"><eventParameters publicID="smi:local/events">'
    b"%b</eventParameters></q:quakeml>"
)
#: The first line of a CMTSOLUTION, however it is spaced.
_HYPOCENTRE = re.compile(
    r"\s*[A-Za-z]\w{0,3}?\s*(\d{4})"
    + r"\s+(\d+)" * 4
    + r"\s+([\d.]+)"
    + r"\s*(-?\d+\.\d+|-?\d+\b)" * 5
    + r"(.*)"
)


def read_events(path: Path, kind: Kind) -> list[Event]:
    """Return the events of a catalogue file, without their picks."""
    return [entry.event for entry in read_catalogue(path, kind)]


def read_catalogue(path: Path, kind: Kind) -> list[CatalogueEntry]:
    """Return the events of a catalogue file, with their picks.

    An event that cannot be used is passed over with a warning. If none can, `ValueError` is raised.
    """
    if kind == "event table":
        entries = _read_table(path)
    elif kind == "quakeml":
        entries = [
            replace(entry, public_id=name) for name, entry in read_quakeml(read_xml(path)).items()
        ]
    elif kind == "cmtsolution":
        entries = list(_entries(_parse_each(_cmt_blocks(read_text(path)), "CMTSOLUTION")).values())
    elif kind == "ndk":
        lines = [line for line in read_text(path).splitlines() if line.strip()]
        starts = [i - 2 for i, line in enumerate(lines) if line.startswith("CENTROID") and i > 1]
        blocks = ("\n".join([*lines[i : i + 5], ""]).encode() for i in starts)
        entries = list(_entries(_parse_each(blocks, "NDK")).values())
    else:
        entries = list(_entries(foreign.read(path, "event")).values())
    if not entries:
        raise ValueError("it holds no event with a usable origin")
    return entries


def read_quakeml(content: bytes) -> dict[str, CatalogueEntry]:
    """Return the events of a QuakeML document, by their resource identifiers."""
    blocks = (quakeml([_with_known_type(element)]) for element in markup.elements(content, "event"))
    return _entries(_parse_each(blocks, "QUAKEML"))


def is_deleted(event: Any) -> bool:
    """Return whether the type of an `event` element says that the event does not exist."""
    return _type_of(event) == DELETED


def _type_of(event: Any) -> str:
    return (event.findtext("{*}type") or "").strip().lower().replace("_", " ")


def _with_known_type(event: Any) -> bytes:
    """Return an `event` element as text, without a type for which ObsPy would drop the event."""
    for element in event.findall("{*}type"):
        element.text = _type_of(event)
        if element.text not in EventType:
            name = event.get("publicID", "")
            warn(f"event {name} has the type {element.text!r}, which QuakeML lacks; it is used")
            event.remove(element)
    return markup.text_of(event)


def quakeml(events: Iterable[bytes]) -> bytes:
    """Return a QuakeML document that holds these serialised `event` elements."""
    return _QUAKEML % b"\n".join(events)


def _cmt_blocks(text: str) -> Iterator[bytes]:
    """Yield the text of each event. Its first line is realigned, as ObsPy reads that by column."""
    lines = [line for line in text.splitlines() if line.strip()]
    for number, line in enumerate(lines):
        if number == 0 or not re.match(r"\s*event name:", line, re.I):
            continue
        first = lines[number - 1]
        if match := _HYPOCENTRE.match(first):
            first = " PDE {} {:>2} {:>2} {:>2} {:>2} {:>5} {} {} {} {} {}{}".format(*match.groups())
        yield "\n".join([first, *lines[number : number + 12], ""]).encode()


def _parse_each(blocks: Iterable[bytes], format_name: str) -> Iterator[Any]:
    """Yield ObsPy's events from each block, so that a malformed one costs only itself."""
    for number, block in enumerate(blocks, start=1):
        try:
            with foreign.forward_warnings():
                events = obspy.read_events(io.BytesIO(block), format_name)
        except Exception as error:  # ObsPy raises all sorts on a malformed event
            warn(f"event {number} is passed over ({one_line(error)})")
        else:
            yield from events


def _entries(events: Iterable[Any]) -> dict[str, CatalogueEntry]:
    """Convert ObsPy events, keyed by resource identifier. A repeated one gets a number added."""
    entries: dict[str, CatalogueEntry] = {}
    for event in events:
        name = str(event.resource_id)
        try:
            entry = CatalogueEntry(from_obspy(event), _picks(event), event.event_type == DELETED)
        except ValueError as error:
            warn(f"event {name} is passed over ({error})")
        else:
            entries[f"{name} {len(entries)}" if name in entries else name] = entry
    return entries


def from_obspy(event: Any) -> Event:
    """Convert an ObsPy event. Raise `ValueError` if it has no usable origin.

    Travel times count from the hypocentre, so that is taken even if a centroid is preferred.
    """
    preferred_origins = [
        origin for origin in event.origins if origin.resource_id == event.preferred_origin_id
    ]
    complete = [
        origin
        for origin in (*preferred_origins, *event.origins)
        if None not in (origin.time, origin.latitude, origin.longitude)
    ]
    if not complete:
        raise ValueError("it has no origin with a time and a place")
    origin = next((origin for origin in complete if origin.origin_type != "centroid"), complete[0])
    if abs(origin.time.ns) >= 2**63:
        raise ValueError(f"the year {origin.time.year} is outside 1678 to 2261")
    depth_km = math.nan if origin.depth is None else origin.depth / 1000
    if abs(origin.latitude) > 90 or abs(origin.longitude) > 360 or abs(depth_km) > DEEPEST_KM:
        raise ValueError("its origin is no place in the Earth")
    preferred_magnitudes = [
        magnitude
        for magnitude in event.magnitudes
        if magnitude.resource_id == event.preferred_magnitude_id
    ]
    magnitudes = (
        magnitude.mag
        for magnitude in (*preferred_magnitudes, *event.magnitudes)
        if magnitude.mag is not None
    )
    return Event(
        time_ns=origin.time.ns,
        latitude_deg=float(origin.latitude),
        longitude_deg=float(origin.longitude),
        depth_km=depth_km,
        magnitude=float(next(magnitudes, math.nan)),
        moment_tensor=_moment_tensor(event),
    )


def _moment_tensor(event: Any) -> tuple[float, ...]:
    """Return Mrr, Mtt, Mpp, Mrt, Mrp and Mtp of the first complete tensor, or an empty tuple."""
    for mechanism in (event.preferred_focal_mechanism(), *event.focal_mechanisms):
        tensor = getattr(getattr(mechanism, "moment_tensor", None), "tensor", None)
        components = [
            getattr(tensor, f"m_{axes}", None) for axes in ("rr", "tt", "pp", "rt", "rp", "tp")
        ]
        if any(components) and None not in components:
            return tuple(float(component or 0) for component in components)
    return ()


def _picks(event: Any) -> tuple[Pick, ...]:
    """Return each station's earliest pick of each phase, ignoring automatic and rejected picks."""
    phases = {
        str(arrival.pick_id): arrival.phase
        for origin in event.origins
        for arrival in origin.arrivals
    }
    earliest: dict[tuple[str, str, str], int] = {}
    for pick in event.picks:
        phase = phases.get(str(pick.resource_id)) or pick.phase_hint
        waveform_id = pick.waveform_id
        if pick.evaluation_mode == "automatic" or pick.evaluation_status == "rejected":
            continue
        if not (phase and waveform_id and waveform_id.station_code and pick.time):
            continue
        if abs(pick.time.ns) >= 2**63:
            continue
        first_arrival = _FIRST_ARRIVAL.fullmatch(phase)
        for name in {
            phase,
            (first_arrival[1] or first_arrival[2]).upper() if first_arrival else phase,
        }:
            key = (waveform_id.network_code or "").upper(), waveform_id.station_code.upper(), name
            earliest[key] = min(earliest.get(key, pick.time.ns), pick.time.ns)
    return tuple(Pick(*key, time_ns) for key, time_ns in sorted(earliest.items()))


def _read_table(path: Path) -> list[CatalogueEntry]:
    from seisbatch.text.tables import read_user_table  # imports pandas

    table = read_user_table(path, EVENT_COLUMNS, lenient=True)
    time, latitude, longitude = (table.first_of(names) for names in EVENT_COLUMNS)
    depth = table.first_of(("depth_km", "depth", "dep", "evdp", "depth_m"))
    depths = table.numbers(depth) / (1000 if depth == "depth_m" else 1)
    problem = "is too deep for km; if the column is in metres, name it depth_m"
    table.refuse(depth, depths.abs() > DEEPEST_KM, problem, whole=True)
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
    good = table.good_lines(warn)
    rows = zip(*(column[good].tolist() for column in columns.values()), strict=True)
    types = table.text(table.first_of(("type", "eventtype", "event_type"))).str.lower()
    deleted = types.str.replace("_", " ") == DELETED
    deleted |= table.text("status").str.lower() == "deleted"  # as ComCat marks it
    return [
        CatalogueEntry(Event(**dict(zip(columns, row, strict=True))), deleted=is_deleted)
        for row, is_deleted in zip(rows, deleted[good].tolist(), strict=True)
    ]
