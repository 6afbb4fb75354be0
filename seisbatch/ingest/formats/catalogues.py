"""Event files with their analysts' picks: QuakeML, CMTSOLUTION, NDK, tables, and others."""

import io
import math
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import obspy

from seisbatch.core.records import Event
from seisbatch.core.times import NO_TIME
from seisbatch.errors import one_line
from seisbatch.ingest.detect import EVENT_COLUMNS, Kind
from seisbatch.ingest.events import CatalogueEntry, Pick
from seisbatch.ingest.formats import foreign, markup
from seisbatch.ingest.reader_warnings import warn
from seisbatch.storage.files import read_text, read_xml

DEEPEST_KM = 800

#: The first of these at a station is also its P, or its S.
_FIRST = re.compile(r"([PS])[gbn*]|([ps])")
_QUAKEML = (
    b'<q:quakeml xmlns:q="http://quakeml.org/xmlns/quakeml/1.2" '
    b'xmlns="http://quakeml.org/xmlns/bed/1.2"><eventParameters publicID="smi:local/events">'
    b"%b</eventParameters></q:quakeml>"
)
_HYPOCENTRE = re.compile(
    r"\s*[A-Za-z]\w{0,3}?\s*(\d{4})"
    + r"\s+(\d+)" * 4
    + r"\s+([\d.]+)"
    + r"\s*(-?\d+\.\d+|-?\d+\b)" * 5
    + r"(.*)"
)


def read_events(path: Path, kind: Kind) -> list[Event]:
    return [entry.event for entry in read_catalogue(path, kind)]


def read_catalogue(path: Path, kind: Kind) -> list[CatalogueEntry]:
    """An event that cannot be used is passed over with a remark."""
    if kind == "event table":
        found = [CatalogueEntry(event) for event in _read_table(path)]
    elif kind == "quakeml":
        found = list(read_quakeml(read_xml(path)).values())
    elif kind == "cmtsolution":
        found = list(_entries(_one_by_one(_cmt_blocks(read_text(path)), "CMTSOLUTION")).values())
    elif kind == "ndk":
        lines = [line for line in read_text(path).splitlines() if line.strip()]
        starts = [i - 2 for i, line in enumerate(lines) if line.startswith("CENTROID") and i > 1]
        blocks = ("\n".join([*lines[i : i + 5], ""]).encode() for i in starts)
        found = list(_entries(_one_by_one(blocks, "NDK")).values())
    else:
        found = list(_entries(foreign.read(path, "event")).values())
    if not found:
        raise ValueError("it holds no event with a usable origin")
    return found


def read_quakeml(content: bytes) -> dict[str, CatalogueEntry]:
    """By their resource identifiers."""
    blocks = (quakeml([markup.text_of(own)]) for own in markup.elements(content, "event"))
    return _entries(_one_by_one(blocks, "QUAKEML"))


def quakeml(events: Iterable[bytes]) -> bytes:
    """A document of these event elements."""
    return _QUAKEML % b"\n".join(events)


def _cmt_blocks(text: str) -> Iterator[bytes]:
    """ObsPy reads the first line of each by its columns, so that is set straight."""
    lines = [line for line in text.splitlines() if line.strip()]
    for at in (i for i, line in enumerate(lines) if re.match(r"\s*event name:", line, re.I) and i):
        first = lines[at - 1]
        if found := _HYPOCENTRE.match(first):
            first = " PDE {} {:>2} {:>2} {:>2} {:>2} {:>5} {} {} {} {} {}{}".format(*found.groups())
        yield "\n".join([first, *lines[at : at + 12], ""]).encode()


def _one_by_one(blocks: Iterable[bytes], name: str) -> Iterator[Any]:
    for number, block in enumerate(blocks, start=1):
        try:
            with foreign.remarking():
                events = obspy.read_events(io.BytesIO(block), name)
        except Exception as error:  # ObsPy raises all sorts on a malformed event
            warn(f"event {number} is passed over ({one_line(error)})")
        else:
            yield from events


def _entries(events: Iterable[Any]) -> dict[str, CatalogueEntry]:
    found: dict[str, CatalogueEntry] = {}
    for event in events:
        name = str(event.resource_id)
        try:
            entry = CatalogueEntry(from_obspy(event), _picks(event))
        except ValueError as error:
            warn(f"event {name} is passed over ({error})")
        else:
            found[f"{name} {len(found)}" if name in found else name] = entry
    return found


def from_obspy(event: Any) -> Event:
    """Travel times count from the hypocentre, so it is taken before a preferred centroid."""
    preferred = [o for o in event.origins if o.resource_id == event.preferred_origin_id]
    whole = [
        o for o in (*preferred, *event.origins) if None not in (o.time, o.latitude, o.longitude)
    ]
    if not whole:
        raise ValueError("it has no origin with a time and a place")
    origin = next((o for o in whole if o.origin_type != "centroid"), whole[0])
    if abs(origin.time.ns) >= 2**63:
        raise ValueError(f"the year {origin.time.year} is outside 1678 to 2261")
    depth_km = math.nan if origin.depth is None else origin.depth / 1000
    if abs(origin.latitude) > 90 or abs(origin.longitude) > 360 or abs(depth_km) > DEEPEST_KM:
        raise ValueError("its origin is no place in the Earth")
    chosen = [m for m in event.magnitudes if m.resource_id == event.preferred_magnitude_id]
    magnitudes = (own.mag for own in (*chosen, *event.magnitudes) if own.mag is not None)
    return Event(
        time_ns=origin.time.ns,
        latitude_deg=float(origin.latitude),
        longitude_deg=float(origin.longitude),
        depth_km=depth_km,
        magnitude=float(next(magnitudes, math.nan)),
        moment_tensor=_moment_tensor(event),
    )


def _moment_tensor(event: Any) -> tuple[float, ...]:
    for mechanism in (event.preferred_focal_mechanism(), *event.focal_mechanisms):
        tensor = getattr(getattr(mechanism, "moment_tensor", None), "tensor", None)
        parts = [getattr(tensor, f"m_{n}", None) for n in ("rr", "tt", "pp", "rt", "rp", "tp")]
        if any(parts) and None not in parts:
            return tuple(float(part or 0) for part in parts)
    return ()


def _picks(event: Any) -> tuple[Pick, ...]:
    """Those that are not marked as automatic or rejected; of several, a station's earliest."""
    phases = {str(own.pick_id): own.phase for origin in event.origins for own in origin.arrivals}
    found: dict[tuple[str, str, str], int] = {}
    for pick in event.picks:
        phase, where = phases.get(str(pick.resource_id)) or pick.phase_hint, pick.waveform_id
        if pick.evaluation_mode == "automatic" or pick.evaluation_status == "rejected":
            continue
        if not (phase and where and where.station_code and pick.time) or abs(pick.time.ns) >= 2**63:
            continue
        first = _FIRST.fullmatch(phase)
        for name in {phase, (first[1] or first[2]).upper() if first else phase}:
            key = (where.network_code or "").upper(), where.station_code.upper(), name
            found[key] = min(found.get(key, pick.time.ns), pick.time.ns)
    return tuple(Pick(*key, time_ns) for key, time_ns in sorted(found.items()))


def _read_table(path: Path) -> list[Event]:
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
    return [Event(**dict(zip(columns, row, strict=True))) for row in rows]
