"""Ask a centre for all events of a span of time, whatever limits it sets on a reply."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import pairwise
from typing import Any

import numpy as np
from lxml import etree
from obspy import UTCDateTime

from seisbatch.core.times import NS
from seisbatch.errors import SeisbatchError
from seisbatch.fetch import regions
from seisbatch.fetch.centre import Centre, Failed, TooLarge
from seisbatch.ingest.formats import markup
from seisbatch.jobfile.keys import Fetch
from seisbatch.storage.files import check_xml

#: Some centres refuse a longer catalogue without saying that it is too large.
_YEAR_NS = 366 * 86400 * NS
#: A reply with fewer events than this is taken to be whole.
_LEAST_CAP = 10
#: Events within this time of a reply's first or last may be others that share its origin time.
_TICK_NS = 10**6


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


def served_events(centre: Centre, settings: Fetch, span_ns: tuple[int, int]) -> dict[str, bytes]:
    """Return the XML of each event that the centre has within the job's limits, by identifier."""
    names = "minmagnitude", "maxmagnitude", "mindepth", "maxdepth"
    limits = dict(zip(names, (*settings.magnitude, *settings.depth_km), strict=True))
    names = "minlatitude", "maxlatitude", "minlongitude", "maxlongitude"
    sides = regions.sides(settings.region) if settings.region else []
    boxes = [dict(zip(names, side, strict=True)) for side in sides] or [{}]
    edges_ns = np.linspace(*span_ns, math.ceil((span_ns[1] - span_ns[0]) / _YEAR_NS) + 1)
    served: dict[str, bytes] = {}
    for start_ns, end_ns in pairwise(edges_ns):
        for box in boxes:
            served |= events_between(centre, int(start_ns), int(end_ns), limits | box)
    return served


def events_between(
    centre: Centre, start_ns: int, end_ns: int, limits: dict[str, Any]
) -> dict[str, bytes]:
    """Return the XML of each event between two times and within `limits`, by identifier."""

    def ask(first_ns: int, last_ns: int) -> bytes:
        times = {"starttime": UTCDateTime(ns=first_ns), "endtime": UTCDateTime(ns=last_ns)}
        return centre.ask_twice("get_events", xml_checker("quakeml"), **times, **limits)

    def ask_for_all(first_ns: int, last_ns: int) -> bytes:
        """Raise `TooLarge` also if the centre seems to have cut the list short in silence."""
        reply = ask(first_ns, last_ns)
        times_ns = _origin_times_ns(reply)
        if len(times_ns) < _LEAST_CAP or last_ns - first_ns < 3600 * NS:
            return reply
        if len(times_ns) % 100 == 0:
            raise TooLarge
        known = xml_by_id(reply).keys()
        for span in (first_ns, min(times_ns) - _TICK_NS), (max(times_ns) + _TICK_NS, last_ns):
            if span[0] < span[1] and xml_by_id(ask(*span)).keys() - known:
                raise TooLarge
        return reply

    served: dict[str, bytes] = {}
    try:
        for reply in ask_over_time(ask_for_all, start_ns, end_ns):
            served |= xml_by_id(reply)
    except Failed as error:
        remedy = "Check the keys under fetch." if error.refused else "Try again later."
        remedy += " If this centre has no catalogue, add --event-provider."
        raise SeisbatchError(f"{centre.address} gives no events ({error})", remedy) from error
    return served


def _origin_times_ns(reply: bytes) -> list[int]:
    """Return the time of the first origin of each event in a reply that has one."""
    times_ns = []
    for element in markup.elements(reply, "event") if reply else ():
        with suppress(ValueError, TypeError):
            times_ns.append(UTCDateTime(element.findtext("{*}origin/{*}time/{*}value", "")).ns)
    return times_ns


def xml_by_id(content: bytes) -> dict[str, bytes]:
    """Return the XML of each event in a QuakeML document, by its public identifier."""
    events = {}
    for element in markup.elements(content, "event") if content else ():
        detached = etree.fromstring(markup.text_of(element))
        etree.cleanup_namespaces(detached)  # so that it reads the same from any document
        events[element.get("publicID", "")] = markup.text_of(detached)
    return events
