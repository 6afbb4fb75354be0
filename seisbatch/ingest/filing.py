"""Decide, from the survey alone, what each archive file gains and loses."""

import bisect
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

from seisbatch.archive.contents import Source, file_name
from seisbatch.core.records import Event
from seisbatch.core.times import NS
from seisbatch.ingest import continuous, survey
from seisbatch.ingest.events import LATEST_START_S, LONGEST_S, Events, completed
from seisbatch.ingest.file_index import FileIndex
from seisbatch.ingest.options import Options
from seisbatch.ingest.survey import Stamp, TraceSpan

#: The archive file that lists inputs which could not be read. It holds no traces.
UNREADABLE = "unreadable.h5"
#: The archive file that lists continuous inputs without a known event. It holds none either.
UNCUT = "uncut.h5"
#: How `fetch` names the event of a file: by its origin time, which may since have been revised.
NAME_FORMAT, _NAMED, _REVISED_S = "event-%Y%m%dT%H%M%S%f", re.compile(r"event-\d{8}T\d{9}"), 60
#: A shorter file that adjoins another stays whole if no event lies near it.
_SHORTEST_UNCUT_NS = 1700 * NS

#: For each archive file, the traces of a source that go there: (number in the source, event).
Places = dict[str, list[tuple[int, Event]]]


def options_of(copies: dict[str, Source], given: Options) -> str:
    """What the user says now of a file, and else what they said when it was stored."""
    stored = next((source.options for source in copies.values()), "")
    return given.over(stored).text() if stored else given.text()


def is_whole(copies: dict[str, Source], stamp: Stamp | None, options: str) -> bool:
    """Whether a file is stored as it is now, in all the archive files that it belongs in."""
    return bool(copies) and all(
        (s.copies, (s.size, s.modified_ns), s.options) == (len(copies), stamp, options)
        and not (s.problem or s.withdrawn)
        for s in copies.values()
    )


def names_event(event: Event) -> bool:
    return event.timed and event.located


def may_have_moved(file_index: FileIndex, events: Events, fresh: Sequence[Event]) -> Iterator[str]:
    """Stored sources that may belong to one of these new or revised events."""
    fresh = sorted(fresh, key=lambda event: event.time_ns)
    times = [event.time_ns for event in fresh]
    beside = {
        file_name(other.id, "", "")
        for event in fresh
        if event.id in events.catalogued
        for other in events.around(event.time_ns, LONGEST_S)
        if other.id != event.id
    }
    for file, source in file_index.stored() if fresh else ():
        if source.names_event or source.problem:
            yield from [source.path] * (file in beside)
            continue
        span = source.from_ns - LATEST_START_S * NS, source.to_ns
        span = (
            continuous.origins_ns(source, source.from_ns, source.to_ns)
            if source.continuous
            else span
        )
        near = fresh[bisect.bisect_left(times, span[0]) : bisect.bisect_right(times, span[1])]
        if (
            near
            and {file_name(own.id, "", "") for own in near} - file_index.copies(source.path).keys()
        ):
            yield source.path


def stored_neighbours(file_index: FileIndex) -> Iterator[str]:
    """Stored sources that a file just found shows to be continuous."""
    for source, _, _ in file_index.found():
        for path in file_index.neighbours(source) if not _named_time(source) else ():
            yield from {path for own in file_index.copies(path).values() if not own.continuous}


def _named_time(source: Source) -> int | None:
    if found := _NAMED.match(source.name):
        with suppress(ValueError):
            return round(
                datetime.strptime(found[0], NAME_FORMAT).replace(tzinfo=UTC).timestamp() * NS
            )
    return None


def places(source: Source, spans: Iterable[TraceSpan], events: Events) -> Places:
    found: Places = defaultdict(list)
    named: list[Event] = []
    if time_ns := _named_time(source):
        named = sorted(events.around(time_ns, _REVISED_S), key=lambda e: abs(e.time_ns - time_ns))[
            :1
        ]
    for number, span in enumerate(spans):
        if names_event(span.event):
            filed = [replace(span.event, id=events.file(span.event).id)]
        elif source.continuous:
            filed = events.between(*continuous.origins_ns(source, span.start_ns, span.end_ns))
        else:
            known = named or events.recorded_in(span.start_ns, span.end_ns, span.event)
            filed = [completed(event, span.event) for event in known] or [span.event]
        for event in filed:
            found[file_name(event.id, span.network, span.station)].append((number, event))
    return found or {UNCUT: []}


def _adjoined(source: Source, file_index: FileIndex, events: Events) -> Source:
    """Marked as continuous if another file goes on from it."""
    if source.continuous or _named_time(source) or not any(file_index.neighbours(source)):
        return source
    marked = replace(source, continuous_from_ns=source.from_ns, continuous_to_ns=source.to_ns)
    near = events.between(*continuous.origins_ns(marked, source.from_ns, source.to_ns))
    return marked if near or source.to_ns - source.from_ns > _SHORTEST_UNCUT_NS else source


def plan_changes(file_index: FileIndex, events: Events) -> Counter[str]:
    """Plan for all files that were found, and count them as `new`, `repeated`, `uncut` and
    `uncatalogued`."""
    counts = Counter[str]()
    for source, spans, again in file_index.found():
        before = file_index.copies(source.path)
        if source.problem:
            # What the file held while it was whole stays stored, but gives no more results.
            for name in before.keys() - {UNREADABLE}:
                file_index.plan(name, "withdraw", source)
            file_index.plan(UNREADABLE, "add", source)
            continue
        twin = None if before else file_index.twin(source)
        twins = file_index.copies(twin) if twin else {}
        if twin and is_whole(twins, survey.stamp(twin), options_of(twins, Options())):
            counts["repeated"] += 1
            continue
        source = _adjoined(source, file_index, events)
        new = places(source, spans, events)
        if (
            again
            and new.keys() == before.keys()
            and all(own.continuous == source.continuous for own in before.values())
        ):
            continue
        named = any(names_event(span.event) for span in spans)
        source = replace(source, copies=len(new), names_event=named)
        for name in before:
            file_index.plan(name, "drop", source)
        if twin and not Path(twin).exists():  # it has moved
            file_index.add_listed([twin])
            for name, own in twins.items():
                file_index.plan(name, "drop", own)
        for name, traces in new.items():
            file_index.plan(
                name, "add", source, [(number, file_index.number(own)) for number, own in traces]
            )
        filed = {event.id for traces in new.values() for _, event in traces}
        counts["new"] += not again
        counts["uncut"] += UNCUT in new
        counts["uncatalogued"] += bool(
            events.catalogued and UNCUT not in new and not filed & events.catalogued.keys()
        )
    return counts
