"""Keep the folder's catalogue. Every run asks afresh, so that revisions and deletions reach it."""

from dataclasses import dataclass, field
from typing import Any

from lxml import etree

from seisbatch.core.records import Event
from seisbatch.core.times import NS
from seisbatch.errors import SeisbatchError
from seisbatch.fetch import catalogue, regions
from seisbatch.fetch.catalogue import ask_over_time, xml_checker
from seisbatch.fetch.centre import Centre
from seisbatch.fetch.folder import Folder, event_name
from seisbatch.ingest.events import LONGEST_S, CatalogueEntry, match_events
from seisbatch.ingest.formats import catalogues, markup
from seisbatch.ingest.reader_warnings import collect_warnings
from seisbatch.jobfile.keys import Fetch
from seisbatch.storage.files import read_xml

__all__ = ["EventList", "ask_over_time", "fetch_events", "update_events", "xml_checker"]

#: If more than this many of the folder's events vanish at once, and they are over half of them,
#: the catalogue is taken to be broken.
_MOST_VANISHED = 3


@dataclass
class EventList:
    """The events to fetch, and what has changed in the catalogue.

    Attributes:
        events: The events, by the name of their folder.
        revised: How many of them have a revised origin.
        withdrawn: The names of the events that the catalogue has just deleted, or merged.
        warnings: What else the user should know of single events.
    """

    events: dict[str, Event] = field(default_factory=dict)
    revised: int = 0
    withdrawn: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def fetch_events(
    centre: Centre, folder: Folder, settings: Fetch, span_ns: tuple[int, int]
) -> tuple[dict[str, Event], int]:
    """Do as `update_events` does, and return only the events and how many are revised."""
    found = update_events(centre, folder, settings, span_ns)
    return found.events, found.revised


def update_events(
    centre: Centre, folder: Folder, settings: Fetch, span_ns: tuple[int, int]
) -> EventList:
    """Fetch the events within a span of time, and bring the folder's catalogue up to date.

    An event keeps the name that it was first given, even if its origin is revised. One that the
    centre has deleted stays in the catalogue as `not existing`, so that `ingest` withdraws it.
    """
    found = EventList()
    stored = catalogue.xml_by_id(read_xml(folder.catalogue)) if folder.catalogue.exists() else {}
    served = catalogue.served_events(centre, settings, span_ns)
    entries = _entries(served, found.warnings)
    events = {
        event_id: entry.event
        for event_id, entry in entries.items()
        if not entry.deleted and _is_wanted(entry.event, settings, span_ns)
    }
    # This holds the folder name and the origin of each event of earlier runs, by its identifier.
    state = folder.read_state("events")
    gone = {event_id for event_id in state if event_id not in entries or entries[event_id].deleted}
    for old_id in _follow_new_identifiers(state, gone, events):
        stored.pop(old_id, None)
        served.pop(old_id, None)

    unserved = _entries({key: xml for key, xml in stored.items() if key not in served}, [])
    # An event that a revision has moved past a limit still gives results, so it is still watched.
    watched = {event_id for event_id, known in state.items() if known.get("past_a_limit")}
    vanished = {
        event_id: entry.event
        for event_id, entry in unserved.items()
        if not entry.deleted and (event_id in watched or _is_wanted(entry.event, settings, span_ns))
    }
    served |= _found_again_or_deleted(centre, vanished, stored, len(stored.keys() & served.keys()))
    for event_id in vanished.keys() & state.keys():
        state[event_id]["past_a_limit"] = True
    for event_id, xml in served.items():
        name = state.get(event_id, {}).get("name", event_id)
        if _is_deleted(xml) and event_id not in stored:
            found.warnings.append(f"{name} is typed as not existing, and is not fetched")
        elif _is_deleted(xml) and not _is_deleted(stored[event_id]):
            found.withdrawn.append(name)

    _name_new_events(events, state, found)
    # An event that no longer suits the job keeps its waveforms, and so its place in the catalogue.
    kept = stored | {key: xml for key, xml in served.items() if key in events or key in stored}
    folder.write_state("events", state)
    if kept:
        folder.write(folder.catalogue, catalogues.quakeml(kept[key] for key in sorted(kept)))
    return found


def _entries(xml_by_id: dict[str, bytes], warnings: list[str]) -> dict[str, CatalogueEntry]:
    """Return the events that can be read, and add the reader's remarks to `warnings`."""
    with collect_warnings() as remarks:
        entries = catalogues.read_quakeml(catalogues.quakeml(xml_by_id.values()))
    warnings += remarks
    return {event_id: entry for event_id, entry in entries.items() if event_id in xml_by_id}


def _follow_new_identifiers(
    state: dict[str, Any], gone: set[str], events: dict[str, Event]
) -> list[str]:
    """Give the state of a gone event to a new one at its place, and return the old identifiers.

    A centre may give a revised event a new identifier.
    """
    lost_ids = sorted(gone)
    new_ids = [event_id for event_id in events if event_id not in state]
    lost_events = [Event(**state[event_id]["origin"]) for event_id in lost_ids]
    matches = match_events([events[event_id] for event_id in new_ids], lost_events, wide=False)
    for new_index, lost_index in matches.items():
        state[new_ids[new_index]] = state.pop(lost_ids[lost_index])
    return [lost_ids[lost_index] for lost_index in matches.values()]


def _found_again_or_deleted(
    centre: Centre, vanished: dict[str, Event], stored: dict[str, bytes], remaining: int
) -> dict[str, bytes]:
    """Ask for each vanished event without limits, since a revision may have moved it past one."""
    answers = {}
    for event_id, event in vanished.items():
        span_ns = event.time_ns - LONGEST_S * NS, event.time_ns + LONGEST_S * NS
        answers[event_id] = catalogue.events_between(centre, *span_ns, {}).get(event_id, b"")
    deleted_count = sum(not xml for xml in answers.values())
    if deleted_count > max(_MOST_VANISHED, remaining):
        raise SeisbatchError(
            f"{centre.address} no longer lists {deleted_count:,} of its earlier events, "
            "so its catalogue seems to be broken, and nothing was withdrawn",
            "Try again later. To change to another catalogue, fetch into a new folder.",
        )
    return {event_id: xml or _as_deleted(stored[event_id]) for event_id, xml in answers.items()}


def _is_deleted(xml: bytes) -> bool:
    return b"existing" in xml.lower() and catalogues.is_deleted(etree.fromstring(xml))


def _as_deleted(xml: bytes) -> bytes:
    event = etree.fromstring(xml)
    for element in event.findall("{*}type"):
        event.remove(element)
    etree.SubElement(event, event.tag.removesuffix("event") + "type").text = catalogues.DELETED
    return markup.text_of(event)


def _name_new_events(events: dict[str, Event], state: dict[str, Any], found: EventList) -> None:
    """Enter the events in the state and in `found`, under their old names or else new ones."""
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
            found.revised += 1
        state[event_id]["origin"] = origin
        state[event_id].pop("past_a_limit", None)
        found.events[state[event_id]["name"]] = event


def _unused_name(time_ns: int, taken: set[str]) -> str:
    """Return the name for an origin time, or for the first later millisecond that is not taken."""
    names = (event_name(time_ns + milliseconds * 10**6) for milliseconds in range(1000))
    return next(name for name in names if name not in taken)


def _is_wanted(event: Event, settings: Fetch, span_ns: tuple[int, int]) -> bool:
    """Check an event against the job's limits, since not every service heeds them all."""
    ranges = (event.magnitude, settings.magnitude), (event.depth_km, settings.depth_km)
    outside = any(value < low or value > high for value, (low, high) in ranges)
    if settings.region:
        outside |= not regions.holds(settings.region, event.latitude_deg, event.longitude_deg)
    return span_ns[0] <= event.time_ns <= span_ns[1] and not outside
