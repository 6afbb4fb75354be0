"""Decide which event a trace belongs to."""

import bisect
from collections.abc import Iterable
from dataclasses import replace

from seisbatch.earth import geometry
from seisbatch.records import Event
from seisbatch.times import NS, time_name

#: Two locations within this time and distance are of one earthquake.
_SAME_S, _SAME_DEG = 3, 0.5
#: A window cut around a late phase may begin this long after its event.
_LATEST_START_S = 3600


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
        near = self.between(event.time_ns - _SAME_S * NS, event.time_ns + _SAME_S * NS)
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

    def recorded_in(self, start_ns: int, end_ns: int, hint: Event) -> list[Event]:
        """For a trace whose header has at most a `hint`: each event that happens during it.

        Unless one happens in its first half, also the last in the hour before it begins.
        """
        if hint.timed:
            return self.between(hint.time_ns - _SAME_S * NS, hint.time_ns + _SAME_S * NS)
        if hint.located:
            near = self.between(start_ns - _LATEST_START_S * NS, end_ns)
            return [event for event in near if _same_place(event, hint)]
        during = self.between(start_ns, end_ns)
        if any(event.time_ns <= (start_ns + end_ns) // 2 for event in during):
            return during
        return self.between(start_ns - _LATEST_START_S * NS, start_ns)[-1:] + during

    def between(self, first_ns: int, last_ns: int) -> list[Event]:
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
