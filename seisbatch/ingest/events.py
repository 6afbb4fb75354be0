"""Decide which events are the same earthquake, and which event a trace belongs to."""

import bisect
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from seisbatch.core.records import Event
from seisbatch.core.times import NS, time_name
from seisbatch.ingest import reach

#: Two locations within this time and distance may be of one earthquake, whatever its size.
_SAME_S, _SAME_DEG = 3, 0.5
#: In choosing between two events, this much depth counts as that time or that distance does.
_SAME_KM = 30
#: The centroid time of the largest ruptures is this long after their origin time.
LONGEST_S = 300
#: Events without a magnitude are matched as if they had this one.
_USUAL_MAGNITUDE = 6.3
#: Events whose magnitudes differ by more than this match only within `_SAME_S` and `_SAME_DEG`.
_SAME_MAGNITUDE = 0.7
#: A window cut around a late phase may begin this long after its event.
LATEST_START_S = 3600


class Pick(NamedTuple):
    """An analyst's pick from a catalogue. The network may be empty."""

    network: str
    station: str
    phase: str
    time_ns: int


@dataclass(frozen=True)
class CatalogueEntry:
    """An event of a catalogue, with its picks.

    `deleted` says whether the catalogue holds that the event does not exist. It is None if the
    entry comes from the archive, and no catalogue of this ingest has it. `public_id` is the
    identifier that a QuakeML file gives the event.
    """

    event: Event
    picks: tuple[Pick, ...] = ()
    deleted: bool | None = None
    public_id: str = ""


def fill_missing(event: Event, other: Event) -> Event:
    """Return the event, with the other's values where its own are NaN or empty."""
    filled = {
        name: getattr(other, name)
        for name, value in vars(event).items()
        if _is_missing(value) and not _is_missing(getattr(other, name))
    }
    return replace(event, **filled) if filled else event


def _is_missing(value: object) -> bool:
    return not value if isinstance(value, tuple) else value != value


class Events:
    """The known events, in order of time. An event keeps the id that it was first filed under.

    Attributes:
        catalogued: By id, the events that came from a catalogue. Their values overrule headers.
        added: The new events that came from headers.
        ambiguous: For each header that matches several catalogue events, what was done.
    """

    def __init__(self, stored: Iterable[Event], catalogued: Iterable[str] = ()) -> None:
        self._events = sorted((event for event in stored if event.timed), key=_origin_ns)
        self._ids = {event.id for event in self._events}
        catalogued_ids = set(catalogued)
        self.catalogued = {
            event.id: CatalogueEntry(event) for event in self._events if event.id in catalogued_ids
        }
        self.added: list[Event] = []
        self.ambiguous: dict[str, None] = {}

    @property
    def in_order(self) -> Sequence[Event]:
        """Return all events that are not deleted, in order of origin time."""
        return self._existing(self._events)

    def _existing(self, events: Iterable[Event]) -> list[Event]:
        entries = self.catalogued
        return [one for one in events if not (one.id in entries and entries[one.id].deleted)]

    def add_catalogues(
        self,
        catalogues: Iterable[Sequence[CatalogueEntry]],
        public_ids: dict[str, str] | None = None,
    ) -> None:
        """Add the events of these catalogues, whose values replace those of known events.

        If several catalogues have an event, the first one's values count, and the others fill its
        gaps. The events of one catalogue stay apart, however close they are, unless their times
        and epicentres are identical.

        `public_ids` has the id of each event of earlier catalogues by its public identifier, and
        gains the new ones. An event is known by that however far a revision moves its epicentre.
        """
        merged: list[CatalogueEntry] = []
        for catalogue in catalogues:
            distinct = {
                (entry.event.time_ns, *_epicentre(entry.event)): entry
                for entry in sorted(catalogue, key=lambda entry: not entry.deleted)
            }
            entries = list(distinct.values())
            matches = match_events(
                [entry.event for entry in entries], [entry.event for entry in merged], wide=False
            )
            for number, entry in enumerate(entries):
                if number in matches:
                    first = merged[matches[number]]
                    event = fill_missing(first.event, entry.event)
                    merged[matches[number]] = replace(
                        first, event=event, picks=(*entry.picks, *first.picks)
                    )
                else:
                    merged.append(entry)
        public_ids = {} if public_ids is None else public_ids
        matches = self._match_known(merged, public_ids)
        for number, entry in enumerate(merged):
            if number in matches:
                stored = self._events[matches[number]]
                event = replace(entry.event, id=stored.id)
                self._events[matches[number]] = event
            else:
                event = self._with_new_id(entry.event)
                self._events.append(event)
            self.catalogued[event.id] = replace(entry, event=event)
            if entry.public_id:
                public_ids[entry.public_id] = event.id
        self._events.sort(key=_origin_ns)

    def _match_known(
        self, entries: Sequence[CatalogueEntry], public_ids: dict[str, str]
    ) -> dict[int, int]:
        """Match entries with the known events, first by identifier and then by time and place."""
        unmatched = {event.id: index for index, event in enumerate(self._events)}
        matches = {}
        for number, entry in enumerate(entries):
            index = unmatched.get(public_ids.get(entry.public_id, ""))
            # Files that people make may use one identifier for unrelated events.
            if (
                index is not None
                and abs(self._events[index].time_ns - entry.event.time_ns) <= LONGEST_S * NS
            ):
                matches[number] = unmatched.pop(self._events[index].id)
        numbers = [number for number in range(len(entries)) if number not in matches]
        indices = list(unmatched.values())
        by_place = match_events(
            [entries[number].event for number in numbers],
            [self._events[index] for index in indices],
            wide=True,
        )
        return matches | {numbers[ours]: indices[theirs] for ours, theirs in by_place.items()}

    def no_longer_catalogued(self, former: Iterable[Event]) -> list[str]:
        """Return the ids of those of these events that are stored, but in no catalogue now."""
        origins = {(event.time_ns, *_epicentre(event)) for event in former}
        return [
            event_id
            for event_id, entry in self.catalogued.items()
            if entry.deleted is None and (entry.event.time_ns, *_epicentre(entry.event)) in origins
        ]

    def file(self, event: Event) -> Event:
        """Return the known event that matches a header's, after adding it if there is none.

        A header may hold a centroid, so it is matched with catalogue events at a wider tolerance.
        """
        nearby = self.around(event.time_ns, LONGEST_S)
        catalogued = [known for known in nearby if known.id in self.catalogued]
        for wide, candidates in ((True, catalogued), (False, nearby)):
            misfits = {known.id: _misfit(known, event, wide=wide) for known in candidates}
            matching = [known for known in candidates if misfits[known.id] < math.inf]
            matching = self._existing(matching) or matching
            if matching:
                matching.sort(
                    key=lambda known: math.hypot(misfits[known.id], _depth_misfit(known, event))
                )
                if wide and len(matching) > 1:
                    names = " or ".join(known.id for known in matching)
                    text = f"headers with the origin {time_name(event.time_ns)} could mean {names}"
                    self.ambiguous[f"{text}. They are filed under the first, which is nearer"] = (
                        None
                    )
                return matching[0]
        event = self._with_new_id(event)
        self.added.append(event)
        bisect.insort(self._events, event, key=_origin_ns)
        return event

    def recorded_in(
        self, start_ns: int, end_ns: int, hint: Event, place_deg: tuple[float, float] | None = None
    ) -> list[Event]:
        """Return the events that a trace belongs to, if its header does not name one in full.

        `hint` is what the header does say. With an origin time, the result is the closest event
        that matches it. With an epicentre, it is the events there, during the trace or in the hour
        before. With neither, it is each event whose waves pass the station's `place_deg` during the
        trace. If there is none, or the place is unknown, it is each event during the trace and,
        unless one happens in its first half, also the last in the hour before it begins.
        """
        if hint.timed:
            nearby = self.around(hint.time_ns, LONGEST_S)
            matching = [
                event
                for event in nearby
                if abs(event.time_ns - hint.time_ns)
                <= _tolerance(event, hint, wide=event.id in self.catalogued)[0] * NS
            ]
            return sorted(matching, key=lambda event: abs(event.time_ns - hint.time_ns))[:1]
        if hint.located:
            nearby = self.between(start_ns - LATEST_START_S * NS, end_ns)
            return [
                event
                for event in nearby
                if _distance_deg(event, hint)
                <= _tolerance(event, hint, wide=event.id in self.catalogued)[1]
            ]
        if place_deg and (passing := self._passing(start_ns, end_ns, place_deg)):
            return passing
        during = self.between(start_ns, end_ns)
        if any(event.time_ns <= (start_ns + end_ns) // 2 for event in during):
            return during
        return self.between(start_ns - LATEST_START_S * NS, start_ns)[-1:] + during

    def _passing(self, start_ns: int, end_ns: int, place_deg: tuple[float, float]) -> list[Event]:
        station = Event(latitude_deg=place_deg[0], longitude_deg=place_deg[1])
        passing = []
        for event in self._existing(self.between(start_ns - reach.LATEST_S * NS, end_ns)):
            span_s = (
                reach.passing_s(event, _distance_deg(event, station)) if event.located else None
            )
            start_s, end_s = ((time_ns - event.time_ns) / NS for time_ns in (start_ns, end_ns))
            if span_s and span_s[0] <= end_s and start_s <= span_s[1]:
                passing.append(event)
        return passing

    def around(self, time_ns: int, reach_s: int) -> list[Event]:
        """Return the events whose origin time is within `reach_s` seconds of this time."""
        return self.between(time_ns - reach_s * NS, time_ns + reach_s * NS)

    def between(self, first_ns: int, last_ns: int) -> list[Event]:
        """Return the events whose origin time is between these two, inclusive."""
        first = bisect.bisect_left(self._events, first_ns, key=_origin_ns)
        return self._events[first : bisect.bisect_right(self._events, last_ns, key=_origin_ns)]

    def _with_new_id(self, event: Event) -> Event:
        """Return the event with an unused id that is made from its origin time."""
        name, number = time_name(event.time_ns), 1
        while name in self._ids:
            number += 1
            name = f"{time_name(event.time_ns)}-{number}"
        self._ids.add(name)
        return replace(event, id=name)


def _origin_ns(event: Event) -> int:
    return event.time_ns


def _epicentre(event: Event) -> tuple[float, float]:
    return event.latitude_deg, event.longitude_deg


def match_events(events: Sequence[Event], others: Sequence[Event], *, wide: bool) -> dict[int, int]:
    """Return, for the index of each event that has a match in `others`, the index of that match.

    The closest pairs are matched first, and each event at most once. With `wide`, the tolerance
    grows with magnitude, so that a centroid matches its hypocentre.
    """
    order = sorted(range(len(others)), key=lambda index: others[index].time_ns)
    times_ns = [others[index].time_ns for index in order]
    reach_ns = LONGEST_S * NS
    candidates = []
    for index, event in enumerate(events):
        first = bisect.bisect(times_ns, event.time_ns - reach_ns)
        end = bisect.bisect(times_ns, event.time_ns + reach_ns)
        for other_index in order[first:end]:
            misfit = _misfit(event, others[other_index], wide=wide)
            if misfit < math.inf:
                candidates.append((misfit, index, other_index))

    matches: dict[int, int] = {}
    taken = set()
    for _, index, other_index in sorted(candidates):
        if index not in matches and other_index not in taken:
            matches[index] = other_index
            taken.add(other_index)
    return matches


def _misfit(event: Event, other: Event, *, wide: bool) -> float:
    """Return the scaled distance of two events in time and space, or inf if they do not match."""
    tolerance_s, tolerance_deg = _tolerance(event, other, wide=wide)
    seconds = abs(event.time_ns - other.time_ns) / NS
    if seconds > tolerance_s:
        return math.inf
    degrees = _distance_deg(event, other)
    return (
        math.hypot(seconds / _SAME_S, degrees / _SAME_DEG) if degrees <= tolerance_deg else math.inf
    )


def _depth_misfit(event: Event, other: Event) -> float:
    """Return the difference of two depths on the scale of `_misfit`, or 0 if one is unknown."""
    difference_km = abs(event.depth_km - other.depth_km)
    return 0 if math.isnan(difference_km) else difference_km / _SAME_KM


def _tolerance(event: Event, other: Event, *, wide: bool) -> tuple[float, float]:
    """Return how far apart, in seconds and degrees, two locations of one earthquake may be.

    A centroid lags by about the half duration, which is scaled with moment as Global CMT does.
    """
    if not wide or abs(event.magnitude - other.magnitude) > _SAME_MAGNITUDE:
        return _SAME_S, _SAME_DEG
    magnitude = next(
        (value for value in (event.magnitude, other.magnitude) if value <= 10), _USUAL_MAGNITUDE
    )
    half_duration_s = 1.05e-8 * 10 ** ((1.5 * magnitude + 16.1) / 3)
    return min(_SAME_S + 3 * half_duration_s, LONGEST_S), _SAME_DEG + max(magnitude - 4, 0) / 4


def _distance_deg(event: Event, other: Event) -> float:
    """Return the great-circle distance between two epicentres, by the haversine formula."""
    lat, lon, other_lat, other_lon = map(math.radians, (*_epicentre(event), *_epicentre(other)))
    longitude_term = math.cos(lat) * math.cos(other_lat) * math.sin((lon - other_lon) / 2) ** 2
    return math.degrees(
        2 * math.asin(min(math.sqrt(math.sin((lat - other_lat) / 2) ** 2 + longitude_term), 1))
    )
