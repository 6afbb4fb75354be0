"""Decide which events are the same earthquake, and which event a trace belongs to."""

import bisect
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from typing import NamedTuple

from seisbatch.core.records import Event
from seisbatch.core.times import NS, time_name

#: Two locations within this time and distance may be of one earthquake, whatever its size.
_SAME_S, _SAME_DEG = 3, 0.5
#: The largest ruptures put their centroid this long after their beginning.
LONGEST_S = 300
#: An event without a magnitude is given the reach of this one. Two that differ by more are two.
_USUAL_MAGNITUDE, _SAME_MAGNITUDE = 6.3, 0.7
#: A window cut around a late phase may begin this long after its event.
LATEST_START_S = 3600


class Pick(NamedTuple):
    """An analyst's. The network may be empty."""

    network: str
    station: str
    phase: str
    time_ns: int


@dataclass(frozen=True)
class CatalogueEntry:
    """An event of a catalogue."""

    event: Event
    picks: tuple[Pick, ...] = ()


def completed(event: Event, other: Event) -> Event:
    """The event, with the other's values where it has none."""
    own = {field.name: getattr(event, field.name) for field in fields(Event)}
    missing = [name for name, value in own.items() if value == () or value != value]
    return replace(event, **{name: getattr(other, name) for name in missing})


class Events:
    """Known events in order of time. An event keeps the name that it was first filed under.

    `catalogued` are those whose values overrule headers, and `added` those that headers brought.
    """

    def __init__(self, stored: Iterable[Event], catalogued: Iterable[str] = ()) -> None:
        self._events = sorted((event for event in stored if event.timed), key=_time)
        self._names, known = {event.id for event in self._events}, set(catalogued)
        self.catalogued = {own.id: CatalogueEntry(own) for own in self._events if own.id in known}
        self.added: list[Event] = []

    @property
    def in_order(self) -> Sequence[Event]:
        return self._events

    def add_catalogues(self, catalogues: Iterable[Sequence[CatalogueEntry]]) -> None:
        """Their values replace those of the same events in the archive, and the first one's count.

        The events of one catalogue stay apart, however close they are.
        """
        merged: list[CatalogueEntry] = []
        for catalogue in catalogues:
            entries = list({(e.event.time_ns, *_place(e.event)): e for e in catalogue}.values())
            same = paired([e.event for e in entries], [e.event for e in merged], wide=False)
            for number, entry in enumerate(entries):
                if number in same:
                    first = merged[same[number]]
                    event = completed(first.event, entry.event)
                    merged[same[number]] = CatalogueEntry(event, (*entry.picks, *first.picks))
                else:
                    merged.append(entry)
        same = paired([entry.event for entry in merged], self._events, wide=True)
        for number, entry in enumerate(merged):
            if number in same:
                stored = self._events[same[number]]
                event = self._events[same[number]] = replace(entry.event, id=stored.id)
            else:
                self._events.append(event := self._named(entry.event))
            self.catalogued[event.id] = CatalogueEntry(event, entry.picks)
        self._events.sort(key=_time)

    def file(self, event: Event) -> Event:
        """The known event that a header's is, after adding it if it is new.

        A header may hold a centroid, so it is matched with a catalogue over a wider reach.
        """
        near = self.around(event.time_ns, LONGEST_S)
        for wide, among in ((True, [e for e in near if e.id in self.catalogued]), (False, near)):
            misfits = [_misfit(known, event, wide=wide) for known in among]
            if min(misfits, default=math.inf) < math.inf:
                return among[misfits.index(min(misfits))]
        self.added.append(event := self._named(event))
        bisect.insort(self._events, event, key=_time)
        return event

    def recorded_in(self, start_ns: int, end_ns: int, hint: Event) -> list[Event]:
        """For a trace whose header has at most a `hint`: each event that happens during it.

        Unless one happens in its first half, also the last in the hour before it begins.
        """
        if hint.timed:
            near = self.around(hint.time_ns, LONGEST_S)
            same = [
                e
                for e in near
                if abs(e.time_ns - hint.time_ns)
                <= _reach(e, hint, wide=e.id in self.catalogued)[0] * NS
            ]
            return sorted(same, key=lambda event: abs(event.time_ns - hint.time_ns))[:1]
        if hint.located:
            near = self.between(start_ns - LATEST_START_S * NS, end_ns)
            return [
                e
                for e in near
                if _apart_deg(e, hint) <= _reach(e, hint, wide=e.id in self.catalogued)[1]
            ]
        during = self.between(start_ns, end_ns)
        if any(event.time_ns <= (start_ns + end_ns) // 2 for event in during):
            return during
        return self.between(start_ns - LATEST_START_S * NS, start_ns)[-1:] + during

    def around(self, time_ns: int, reach_s: int) -> list[Event]:
        return self.between(time_ns - reach_s * NS, time_ns + reach_s * NS)

    def between(self, first_ns: int, last_ns: int) -> list[Event]:
        first = bisect.bisect_left(self._events, first_ns, key=_time)
        return self._events[first : bisect.bisect_right(self._events, last_ns, key=_time)]

    def _named(self, event: Event) -> Event:
        name, number = time_name(event.time_ns), 1
        while name in self._names:
            number += 1
            name = f"{time_name(event.time_ns)}-{number}"
        self._names.add(name)
        return replace(event, id=name)


def _time(event: Event) -> int:
    return event.time_ns


def _place(event: Event) -> tuple[float, float]:
    return event.latitude_deg, event.longitude_deg


def paired(ours: Sequence[Event], theirs: Sequence[Event], *, wide: bool) -> dict[int, int]:
    """For those of ours that are among theirs, which one: the closest pairs first, each once."""
    order = sorted(range(len(theirs)), key=lambda j: theirs[j].time_ns)
    times, reach_ns = [theirs[j].time_ns for j in order], LONGEST_S * NS

    def candidates() -> Iterator[tuple[float, int, int]]:
        for i, event in enumerate(ours):
            ends = (bisect.bisect(times, event.time_ns + side) for side in (-reach_ns, reach_ns))
            yield from ((_misfit(event, theirs[j], wide=wide), i, j) for j in order[slice(*ends)])

    found: dict[int, int] = {}
    taken = set()
    for _, i, j in sorted(own for own in candidates() if own[0] < math.inf):
        if i not in found and j not in taken:
            found[i] = j
            taken.add(j)
    return found


def _misfit(a: Event, b: Event, *, wide: bool) -> float:
    """Infinite for two earthquakes."""
    reach_s, reach_deg = _reach(a, b, wide=wide)
    if (seconds := abs(a.time_ns - b.time_ns) / NS) > reach_s:
        return math.inf
    degrees = _apart_deg(a, b)
    return math.hypot(seconds / _SAME_S, degrees / _SAME_DEG) if degrees <= reach_deg else math.inf


def _reach(a: Event, b: Event, *, wide: bool) -> tuple[float, float]:
    """In s and degrees. A centroid lags by about the half duration, which Global CMT scales so."""
    if not wide or abs(a.magnitude - b.magnitude) > _SAME_MAGNITUDE:
        return _SAME_S, _SAME_DEG
    size = next((own for own in (a.magnitude, b.magnitude) if own <= 10), _USUAL_MAGNITUDE)
    half_s = 1.05e-8 * 10 ** ((1.5 * size + 16.1) / 3)
    return min(_SAME_S + 3 * half_s, LONGEST_S), _SAME_DEG + max(size - 4, 0) / 4


def _apart_deg(a: Event, b: Event) -> float:
    lat, lon, other_lat, other_lon = map(math.radians, (*_place(a), *_place(b)))
    across = math.cos(lat) * math.cos(other_lat) * math.sin((lon - other_lon) / 2) ** 2
    return math.degrees(
        2 * math.asin(min(math.sqrt(math.sin((lat - other_lat) / 2) ** 2 + across), 1))
    )
