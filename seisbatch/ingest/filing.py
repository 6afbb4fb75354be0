"""Decide, from the survey alone, what each archive file gains and loses."""

import bisect
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

from seisbatch.archive.contents import Source, amended, file_name
from seisbatch.core.records import Event
from seisbatch.core.times import NS
from seisbatch.ingest import continuous, reach, survey
from seisbatch.ingest.events import LONGEST_S, Events, fill_missing
from seisbatch.ingest.file_index import FileIndex
from seisbatch.ingest.options import Options
from seisbatch.ingest.stations import Stations
from seisbatch.ingest.survey import Stamp, TraceSpan

#: The archive file that lists inputs which could not be read. It holds no traces.
UNREADABLE = "unreadable.h5"
#: The archive file that lists continuous inputs without a known event. It holds no traces either.
UNCUT = "uncut.h5"
#: How `fetch` names the event of a file: by its origin time, which may since have been revised.
NAME_FORMAT = "event-%Y%m%dT%H%M%S%f"
_NAME_PATTERN = re.compile(r"event-\d{8}T\d{9}")
#: A revised origin time may be this far from the time in a file's name.
_MAX_REVISION_S = LONGEST_S
#: A file up to this long that adjoins another is stored whole if no event lies near it.
_SHORTEST_UNCUT_NS = 1700 * NS
#: Traces of one file and station are pieces of one recording if they lie this close together.
_GAP_NS = 60 * NS

#: For each archive file, the traces of a source that go there: (index in the source, event).
Places = dict[str, list[tuple[int, Event]]]
#: A trace, and the events that it is filed under.
_Match = tuple[TraceSpan, list[Event]]


def options_of(copies: dict[str, Source], given: Options) -> str:
    """Return a file's options as text: those given now, over those that it was stored with.

    `copies` is the file's entry in each archive file; see `FileIndex.copies`.
    """
    stored = next((source.options for source in copies.values()), "")
    return given.over(stored).text() if stored else given.text()


def is_fully_stored(copies: dict[str, Source], stamp: Stamp | None, options: str) -> bool:
    """Return whether a file is stored as it is now, in all the archive files that it belongs in."""
    return bool(copies) and all(
        (copy.copies, (copy.size, copy.modified_ns), copy.options) == (len(copies), stamp, options)
        and not (copy.problem or copy.withdrawn)
        for copy in copies.values()
    )


def names_event(event: Event) -> bool:
    """Return whether a header's event has both an origin time and an epicentre."""
    return event.timed and event.located


def may_have_moved(
    file_index: FileIndex, events: Events, changed: Sequence[Event]
) -> Iterator[str]:
    """Yield the paths of stored sources that may belong to one of these new or revised events."""
    if not changed:
        return
    changed = sorted(changed, key=lambda event: event.time_ns)
    times_ns = [event.time_ns for event in changed]
    # The archive files of other events that are close in time to a changed catalogue event.
    nearby_files = {
        file_name(other.id, "", "")
        for event in changed
        if event.id in events.catalogued
        for other in events.around(event.time_ns, LONGEST_S)
        if other.id != event.id
    }
    for file, source in file_index.stored():
        if source.names_event or source.problem:
            if file in nearby_files:
                yield source.path
            continue
        if source.continuous:
            first_ns, last_ns = continuous.origins_ns(source, source.from_ns, source.to_ns)
        else:
            first_ns, last_ns = source.from_ns - reach.LATEST_S * NS, source.to_ns
        first = bisect.bisect_left(times_ns, first_ns)
        end = bisect.bisect_right(times_ns, last_ns)
        event_files = {file_name(event.id, "", "") for event in changed[first:end]}
        if event_files and event_files - file_index.copies(source.path).keys():
            yield source.path


def newly_placed(file_index: FileIndex, events: Events, stations: set[str]) -> Iterator[str]:
    """Yield the stored sources of these stations that were filed among several events by time."""
    for _, source in file_index.stored() if stations else ():
        by_time = not (source.names_event or source.continuous or _time_in_name(source))
        if by_time and source.channel.rsplit(".", 2)[0] in stations:
            candidates = events.between(source.from_ns - reach.LATEST_S * NS, source.to_ns)
            files = {file_name(event.id, "", "") for event in candidates}
            if files and (len(files) > 1 or files != file_index.copies(source.path).keys()):
                yield source.path


def stored_neighbours(file_index: FileIndex) -> Iterator[str]:
    """Yield the paths of stored sources that a newly surveyed file shows to be continuous."""
    for source, _, _ in file_index.surveyed():
        if _time_in_name(source):
            continue
        for path in file_index.neighbours(source):
            if any(not copy.continuous for copy in file_index.copies(path).values()):
                yield path


def _time_in_name(source: Source) -> int | None:
    """Return the origin time in ns that `fetch` put in the file's name, or None."""
    if match := _NAME_PATTERN.match(source.name):
        with suppress(ValueError):
            origin = datetime.strptime(match[0], NAME_FORMAT).replace(tzinfo=UTC)
            return round(origin.timestamp() * NS)
    return None


def _events_in_name(source: Source, events: Events) -> list[Event]:
    """Return the event nearest to the time in the file's name, and any that share its time."""
    time_ns = _time_in_name(source)
    if not time_ns or not (nearby := events.around(time_ns, _MAX_REVISION_S)):
        return []
    nearest = min(nearby, key=lambda event: abs(event.time_ns - time_ns))
    return [event for event in nearby if event.time_ns == nearest.time_ns]


def places(
    source: Source, spans: Iterable[TraceSpan], events: Events, stations: Stations | None = None
) -> Places:
    """Return the archive files that a source's traces go to, with the event of each trace.

    A trace may belong to several events. Continuous data without any event goes to `UNCUT`.
    """
    by_file: Places = defaultdict(list)
    named = _events_in_name(source, events)
    matches: list[_Match] = []
    for span in spans:
        if names_event(span.event):
            trace_events = [replace(span.event, id=events.file(span.event).id)]
        elif source.continuous:
            trace_events = events.between(
                *continuous.origins_ns(source, span.start_ns, span.end_ns)
            )
        else:
            place_deg = span.place_deg
            if stations and not named:
                place_deg = (
                    stations.place_of(span.network, span.station, span.start_ns) or place_deg
                )
            matching = named or events.recorded_in(
                span.start_ns, span.end_ns, span.event, place_deg
            )
            trace_events = [fill_missing(event, span.event) for event in matching]
        matches.append((span, trace_events))
    if not source.continuous and not all(trace_events for _, trace_events in matches):
        matches = _joined_to_neighbours(matches)
    for number, (span, trace_events) in enumerate(matches):
        for event in trace_events:
            by_file[file_name(event.id, span.network, span.station)].append((number, event))
    return by_file or {UNCUT: []}


def _joined_to_neighbours(matches: Sequence[_Match]) -> list[_Match]:
    """Give each trace without an event those of the recording that it is a piece of.

    That is a run of one station's traces with only short gaps between them. The nearest earlier
    piece that has events counts, or else the first later one. If none has any, the trace keeps the
    event of its header.
    """
    spans = [span for span, _ in matches]
    stations = [(span.network, span.station) for span in spans]
    recordings: list[list[int]] = []
    station, end_ns = None, 0
    for row in sorted(range(len(spans)), key=lambda row: (stations[row], spans[row].start_ns)):
        if stations[row] != station or spans[row].start_ns - end_ns >= _GAP_NS:
            recordings.append([])
            station, end_ns = stations[row], spans[row].end_ns
        recordings[-1].append(row)
        end_ns = max(end_ns, spans[row].end_ns)
    joined = list(matches)
    for rows in recordings:
        events = next((matches[row][1] for row in rows if matches[row][1]), [])
        for row in rows:
            events = matches[row][1] or events
            joined[row] = spans[row], events or [spans[row].event]
    return joined


def _mark_if_adjoined(source: Source, file_index: FileIndex, events: Events) -> Source:
    """Return the source, marked as continuous if another file adjoins it in time."""
    if source.continuous or _time_in_name(source) or not any(file_index.neighbours(source)):
        return source
    marked = amended(source, continuous_from_ns=source.from_ns, continuous_to_ns=source.to_ns)
    nearby = events.between(*continuous.origins_ns(marked, source.from_ns, source.to_ns))
    return marked if nearby or source.to_ns - source.from_ns > _SHORTEST_UNCUT_NS else source


def plan_changes(
    file_index: FileIndex, events: Events, stations: Stations | None = None
) -> Counter[str]:
    """Add to the index's plan what must be done for each surveyed file.

    Returns:
        The numbers of files that are `new`, `repeated` (already stored under another path),
        `uncut` (continuous, without an event) and `uncatalogued` (matching no catalogue event).
    """
    counts = Counter[str]()
    for source, spans, again in file_index.surveyed():
        copies = file_index.copies(source.path)
        if source.problem:
            # What the file held while it was whole stays stored, but gives no more results.
            for name in copies.keys() - {UNREADABLE}:
                file_index.plan(name, "withdraw", source)
            file_index.plan(UNREADABLE, "add", source)
            continue
        duplicate = None if copies else file_index.duplicate_of(source)
        duplicate_copies = file_index.copies(duplicate) if duplicate else {}
        if duplicate and is_fully_stored(
            duplicate_copies, survey.stamp(duplicate), options_of(duplicate_copies, Options())
        ):
            counts["repeated"] += 1
            continue
        source = _mark_if_adjoined(source, file_index, events)
        destinations = places(source, spans, events, stations)
        if (
            again
            and destinations.keys() == copies.keys()
            and all(copy.continuous == source.continuous for copy in copies.values())
        ):
            continue
        has_event = any(names_event(span.event) for span in spans)
        source = amended(source, copies=len(destinations), names_event=has_event)
        for name in copies:
            file_index.plan(name, "drop", source)
        if duplicate and not Path(duplicate).exists():  # the file has moved
            file_index.add_listed([duplicate])
            for name, copy in duplicate_copies.items():
                file_index.plan(name, "drop", copy)
        for name, traces in destinations.items():
            wanted = [(number, file_index.event_index(event)) for number, event in traces]
            file_index.plan(name, "add", source, wanted)
        event_ids = {event.id for traces in destinations.values() for _, event in traces}
        if not again:
            counts["new"] += 1
        if UNCUT in destinations:
            counts["uncut"] += 1
        elif events.catalogued and not event_ids & events.catalogued.keys():
            counts["uncatalogued"] += 1
    return counts
