"""QuakeML and CMTSOLUTION, and deciding which event a trace belongs to."""

import bisect
import io
import math
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import obspy

from seisbatch.earth import geometry
from seisbatch.files import read_text
from seisbatch.records import Event
from seisbatch.times import NS, time_name

#: Two locations within this time and distance are of one earthquake.
_SAME_S, _SAME_DEG = 3, 0.5
#: A window cut around a late phase may begin this long after its event.
_LATEST_START_S = 3600


def read_events(path: Path) -> list[Event]:
    content = path.read_bytes()
    if b"<" in content[:64]:
        catalog = obspy.read_events(io.BytesIO(content), format="QUAKEML")
    else:
        text = read_text(path).strip("\n") + "\n"
        catalog = obspy.read_events(io.BytesIO(text.encode()), format="CMTSOLUTION")
    events = [_event(event) for event in catalog if event.origins]
    if not events:
        raise ValueError("it holds no event with an origin")
    return events


def _event(event: Any) -> Event:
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
    )


class Events:
    """Known events in order of time. An event keeps the name that it was first filed under."""

    def __init__(self, stored: Iterable[Event]) -> None:
        self._events = sorted((event for event in stored if event.timed), key=_time)
        self._names = {event.id for event in self._events}
        self.catalogued: dict[str, Event] = {}

    def add_catalogue(self, events: Iterable[Event]) -> None:
        """A catalogue's values replace those of the same event in the archive and in headers."""
        for event in events:
            name = self.file(event).id
            self.catalogued.setdefault(name, replace(event, id=name))

    def file(self, event: Event) -> Event:
        """The known event that this one is, after adding it if it is new."""
        near = self._between(event.time_ns - _SAME_S * NS, event.time_ns + _SAME_S * NS)
        if same := [known for known in near if _same_place(known, event)]:
            return min(same, key=lambda known: abs(known.time_ns - event.time_ns))
        name, number = time_name(event.time_ns), 1
        while name in self._names:
            number += 1
            name = f"{time_name(event.time_ns)}-{number}"
        event = replace(event, id=name)
        self._names.add(name)
        bisect.insort(self._events, event, key=_time)
        return event

    def recorded_in(self, start_ns: int, end_ns: int) -> list[Event]:
        """For a trace that names no event: each one that happens during it.

        Unless one happens in its first half, also the last in the hour before it begins.
        """
        during = self._between(start_ns, end_ns)
        if any(event.time_ns <= (start_ns + end_ns) // 2 for event in during):
            return during
        return self._between(start_ns - _LATEST_START_S * NS, start_ns)[-1:] + during

    def _between(self, first_ns: int, last_ns: int) -> list[Event]:
        first = bisect.bisect_left(self._events, first_ns, key=_time)
        return self._events[first : bisect.bisect_right(self._events, last_ns, key=_time)]


def _time(event: Event) -> int:
    return event.time_ns


def _same_place(a: Event, b: Event) -> bool:
    if (a.latitude_deg, a.longitude_deg) == (b.latitude_deg, b.longitude_deg):
        return True
    places = geometry.unit_vectors(
        (a.latitude_deg, b.latitude_deg), (a.longitude_deg, b.longitude_deg)
    )
    return bool(geometry.distance_deg(*places) <= _SAME_DEG)
