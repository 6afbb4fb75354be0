"""The job's events: asked for afresh in every run, so that revised origins replace the old ones."""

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
from seisbatch.ingest.events import paired
from seisbatch.ingest.formats import catalogues, markup
from seisbatch.jobfile.keys import Fetch
from seisbatch.storage.files import check_xml, read_xml

#: Some centres refuse a longer catalogue without saying that it is too large.
_YEAR_NS = 366 * 86400 * NS


def whole_xml(root: str) -> Callable[[bytes], None]:
    """A check that a reply is all of such a document, and not half of one or a proxy's page."""

    def check(content: bytes) -> None:
        safely = etree.XMLParser(resolve_entities=False, no_network=True)
        if (
            markup.name_of(etree.fromstring(check_xml(content, "the reply").lstrip(), safely))
            != root
        ):
            raise ValueError(f"the reply is no {root}")

    return check


def over_time(ask: Callable[[int, int], bytes], start_ns: int, end_ns: int) -> Iterator[bytes]:
    """The replies for a span of time, which is halved for as long as it is too large."""
    try:
        yield ask(start_ns, end_ns)
    except TooLarge:
        if end_ns - start_ns < 3600 * NS:
            raise Failed(413, "even an hour is too much to ask for") from None
        yield from over_time(ask, start_ns, middle_ns := (start_ns + end_ns) // 2)
        yield from over_time(ask, middle_ns, end_ns)


def fetch_events(
    centre: Centre, folder: Folder, settings: Fetch, span_ns: tuple[int, int]
) -> tuple[dict[str, Event], int]:
    """The events by the name of their folder, and how many of them are revised."""
    held = _elements(read_xml(folder.catalogue)) if folder.catalogue.exists() else {}
    texts: dict[str, bytes] = {}
    for reply in _replies(centre, settings, span_ns):
        texts |= _elements(reply) if reply else {}
    parsed = catalogues.read_quakeml(catalogues.quakeml(texts.values()))
    found = {
        key: own.event
        for key, own in parsed.items()
        if key in texts and _wanted(own.event, settings, span_ns)
    }
    notes = folder.notes("events")
    # A centre may give a revised event a new identifier.
    lost, new = (
        [key for key in notes if key not in texts],
        [key for key in found if key not in notes],
    )
    for i, j in paired(
        [found[key] for key in new], [Event(**notes[key]["origin"]) for key in lost], wide=False
    ).items():
        notes[new[i]] = notes.pop(lost[j])
        held.pop(lost[j], None)
    revised, names = 0, {own["name"] for own in notes.values()}
    for key, event in sorted(found.items(), key=lambda pair: pair[1].time_ns):
        origin = {
            name: getattr(event, name) for name in ("time_ns", "latitude_deg", "longitude_deg")
        }
        if key in notes:
            revised += notes[key]["origin"] != origin
        else:
            name = next(
                n
                for ms in range(1000)
                if (n := event_name(event.time_ns + ms * 10**6)) not in names
            )
            notes[key] = {"name": name}
            names.add(name)
        notes[key]["origin"] = origin
    # An event that no longer suits the job keeps its waveforms, and so its place in the catalogue.
    every = held | {key: text for key, text in texts.items() if key in found or key in held}
    folder.keep("events", notes)
    if every:
        folder.write(folder.catalogue, catalogues.quakeml(every[key] for key in sorted(every)))
    return dict(sorted((notes[key]["name"], event) for key, event in found.items())), revised


def _replies(centre: Centre, settings: Fetch, span_ns: tuple[int, int]) -> list[bytes]:
    (low, high), (top, bottom) = settings.magnitude, settings.depth_km
    query: dict[str, Any] = {
        "minmagnitude": low,
        "maxmagnitude": high,
        "mindepth": top,
        "maxdepth": bottom,
    }
    if settings.region:
        query |= zip(
            ("minlatitude", "maxlatitude", "minlongitude", "maxlongitude"),
            settings.region,
            strict=True,
        )

    def ask(start_ns: int, end_ns: int) -> bytes:
        times = {"starttime": UTCDateTime(ns=start_ns), "endtime": UTCDateTime(ns=end_ns)}
        return centre.ask_twice("get_events", whole_xml("quakeml"), **times, **query)

    edges = np.linspace(*span_ns, math.ceil((span_ns[1] - span_ns[0]) / _YEAR_NS) + 1)
    try:
        return [reply for a, b in pairwise(edges) for reply in over_time(ask, int(a), int(b))]
    except Failed as error:
        remedy = "Try again later. If this centre has no catalogue, add --event-provider."
        raise SeisbatchError(f"{centre.address} gives no events ({error})", remedy) from error


def _elements(content: bytes) -> dict[str, bytes]:
    found = {}
    for element in markup.elements(content, "event"):
        alone = etree.fromstring(markup.text_of(element))
        etree.cleanup_namespaces(alone)  # so that it reads the same from any document
        found[element.get("publicID", "")] = markup.text_of(alone)
    return found


def _wanted(event: Event, settings: Fetch, span_ns: tuple[int, int]) -> bool:
    """Not every service heeds all that it is asked."""
    ranges = (event.magnitude, settings.magnitude), (event.depth_km, settings.depth_km)
    outside = any(value < low or value > high for value, (low, high) in ranges)
    return span_ns[0] <= event.time_ns <= span_ns[1] and not outside
