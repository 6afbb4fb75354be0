"""Fetch the job's events. Every run asks afresh, so that revised origins replace the old ones."""

import math
from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import Any

import numpy as np
from lxml import etree
from obspy import UTCDateTime

from seisbatch.core.records import Event
from seisbatch.core.times import NS
from seisbatch.errors import SeisbatchError
from seisbatch.fetch.centre import Centre, Failed, TooLarge
from seisbatch.fetch.folder import Folder, event_name
from seisbatch.ingest.events import match_events
from seisbatch.ingest.formats import catalogues, markup
from seisbatch.jobfile.keys import Fetch
from seisbatch.storage.files import check_xml, read_xml

#: Some centres refuse a longer catalogue without saying that it is too large.
_YEAR_NS = 366 * 86400 * NS


def xml_checker(root: str) -> Callable[[bytes], None]:
    """Return a function that raises unless a reply is whole XML with this root element.

    It catches half of a document, and the error page of a proxy.
    """

    def check(content: bytes) -> None:
        safe_parser = etree.XMLParser(resolve_entities=False, no_network=True)
        document = etree.fromstring(check_xml(content, "the reply").lstrip(), safe_parser)
        if markup.name_of(document) != root:
            raise ValueError(f"the reply is no {root}")

    return check


def ask_over_time(ask: Callable[[int, int], bytes], start_ns: int, end_ns: int) -> Iterator[bytes]:
    """Yield the replies of `ask(start_ns, end_ns)`, and halve the span whenever it is too large.

    Raises:
        Failed: Even a span of less than an hour is too large.
    """
    try:
        yield ask(start_ns, end_ns)
    except TooLarge:
        if end_ns - start_ns < 3600 * NS:
            raise Failed(413, "even an hour is too much to ask for") from None
        middle_ns = (start_ns + end_ns) // 2
        yield from ask_over_time(ask, start_ns, middle_ns)
        yield from ask_over_time(ask, middle_ns, end_ns)


def fetch_events(
    centre: Centre, folder: Folder, settings: Fetch, span_ns: tuple[int, int]
) -> tuple[dict[str, Event], int]:
    """Fetch the events within a span of time, and bring the folder's catalogue up to date.

    An event keeps the name that it was first given, even if its origin is revised.

    Returns:
        The events by the name of their folder, and how many of them have a revised origin.
    """
    stored_xml = _event_xml_by_id(read_xml(folder.catalogue)) if folder.catalogue.exists() else {}
    served_xml: dict[str, bytes] = {}
    for reply in _request_catalogues(centre, settings, span_ns):
        if reply:
            served_xml |= _event_xml_by_id(reply)
    entries = catalogues.read_quakeml(catalogues.quakeml(served_xml.values()))
    events = {
        event_id: entry.event
        for event_id, entry in entries.items()
        if event_id in served_xml and _is_wanted(entry.event, settings, span_ns)
    }
    # This holds the folder name and the origin of each event of earlier runs, by its identifier.
    state = folder.read_state("events")

    # A centre may give a revised event a new identifier.
    lost_ids = [event_id for event_id in state if event_id not in served_xml]
    new_ids = [event_id for event_id in events if event_id not in state]
    new_events = [events[event_id] for event_id in new_ids]
    lost_events = [Event(**state[event_id]["origin"]) for event_id in lost_ids]
    for new_index, lost_index in match_events(new_events, lost_events, wide=False).items():
        state[new_ids[new_index]] = state.pop(lost_ids[lost_index])
        stored_xml.pop(lost_ids[lost_index], None)

    revised_count = 0
    names = {known["name"] for known in state.values()}
    for event_id, event in sorted(events.items(), key=lambda pair: pair[1].time_ns):
        origin = {
            "time_ns": event.time_ns,
            "latitude_deg": event.latitude_deg,
            "longitude_deg": event.longitude_deg,
        }
        if event_id not in state:
            name = _unused_name(event.time_ns, names)
            state[event_id] = {"name": name}
            names.add(name)
        elif state[event_id]["origin"] != origin:
            revised_count += 1
        state[event_id]["origin"] = origin

    # An event that no longer suits the job keeps its waveforms, and so its place in the catalogue.
    all_xml = stored_xml | {
        event_id: xml
        for event_id, xml in served_xml.items()
        if event_id in events or event_id in stored_xml
    }
    folder.write_state("events", state)
    if all_xml:
        catalogue = catalogues.quakeml(all_xml[event_id] for event_id in sorted(all_xml))
        folder.write(folder.catalogue, catalogue)
    named_events = [(state[event_id]["name"], event) for event_id, event in events.items()]
    return dict(sorted(named_events)), revised_count


def _unused_name(time_ns: int, taken: set[str]) -> str:
    """Return the name for an origin time, or for the first later millisecond that is not taken."""
    names = (event_name(time_ns + milliseconds * 10**6) for milliseconds in range(1000))
    return next(name for name in names if name not in taken)


def _request_catalogues(centre: Centre, settings: Fetch, span_ns: tuple[int, int]) -> list[bytes]:
    """Return the centre's QuakeML replies, each for at most a year. Some may be empty."""
    min_magnitude, max_magnitude = settings.magnitude
    min_depth_km, max_depth_km = settings.depth_km
    query: dict[str, Any] = {
        "minmagnitude": min_magnitude,
        "maxmagnitude": max_magnitude,
        "mindepth": min_depth_km,
        "maxdepth": max_depth_km,
    }
    if settings.region:
        query |= zip(
            ("minlatitude", "maxlatitude", "minlongitude", "maxlongitude"),
            settings.region,
            strict=True,
        )

    def ask(start_ns: int, end_ns: int) -> bytes:
        times = {"starttime": UTCDateTime(ns=start_ns), "endtime": UTCDateTime(ns=end_ns)}
        return centre.ask_twice("get_events", xml_checker("quakeml"), **times, **query)

    edges_ns = np.linspace(*span_ns, math.ceil((span_ns[1] - span_ns[0]) / _YEAR_NS) + 1)
    replies: list[bytes] = []
    try:
        for start_ns, end_ns in pairwise(edges_ns):
            replies += ask_over_time(ask, int(start_ns), int(end_ns))
    except Failed as error:
        remedy = "Try again later. If this centre has no catalogue, add --event-provider."
        raise SeisbatchError(f"{centre.address} gives no events ({error})", remedy) from error
    return replies


def _event_xml_by_id(content: bytes) -> dict[str, bytes]:
    """Return the XML of each event in a QuakeML document, by its public identifier."""
    xml_by_id = {}
    for element in markup.elements(content, "event"):
        detached = etree.fromstring(markup.text_of(element))
        etree.cleanup_namespaces(detached)  # so that it reads the same from any document
        xml_by_id[element.get("publicID", "")] = markup.text_of(detached)
    return xml_by_id


def _is_wanted(event: Event, settings: Fetch, span_ns: tuple[int, int]) -> bool:
    """Check an event's time, magnitude and depth, since not every service heeds all limits."""
    ranges = (event.magnitude, settings.magnitude), (event.depth_km, settings.depth_km)
    outside = any(value < low or value > high for value, (low, high) in ranges)
    return span_ns[0] <= event.time_ns <= span_ns[1] and not outside
