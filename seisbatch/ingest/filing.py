"""Decide, from the survey alone, what each archive file gains and loses."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from seisbatch.archive.contents import Source, file_name
from seisbatch.ingest import continuous
from seisbatch.ingest.events import Events
from seisbatch.ingest.options import Options
from seisbatch.ingest.survey import Found, Span, Stored, unchanged
from seisbatch.records import Event

#: The archive file that lists inputs which could not be read. It holds no traces.
UNREADABLE = "unreadable.h5"
#: The archive file that lists continuous inputs without a known event. It holds none either.
UNCUT = "uncut.h5"

#: For each archive file, the traces of a source that go there: (number in the source, event).
Places = dict[str, list[tuple[int, Event]]]


@dataclass
class Change:
    """What to do to one archive file. Paths are those of sources."""

    add: dict[str, tuple[Source, list[tuple[int, Event]]]] = field(default_factory=dict)
    drop: set[str] = field(default_factory=set)
    withdrawn: dict[str, bool] = field(default_factory=dict)


class Ledger:
    """Which archive files hold each source that was ingested before."""

    def __init__(self, stored: Sequence[Stored]) -> None:
        self.copies: dict[str, dict[str, Source]] = defaultdict(dict)
        self.spans: dict[str, list[Span]] = defaultdict(list)
        for file in stored:
            for source in file.sources:
                self.copies[source.path][file.name] = source
                self.spans[source.path] += file.spans.get(source.path, [])
        self.copies = dict(self.copies)
        self._by_content = {
            (source.name, source.digest): source.path
            for copies in self.copies.values()
            for source in copies.values()
            if source.digest
        }

    def events(self) -> list[Event]:
        filed = (span.event for spans in self.spans.values() for span in spans if span.event.id)
        return list({event.id: event for event in filed}.values())

    def options(self, path: str, given: Options) -> str:
        """What the user says now of a file, and else what they said when it was stored."""
        stored = next((source.options for source in self.copies.get(path, {}).values()), "")
        return given.over(stored).text() if stored else given.text()

    def whole(self, path: str, given: Options = Options()) -> bool:  # noqa: B008 (it is frozen)
        """Whether the file is stored as it is now, in all the archive files that it belongs in."""
        copies = self.copies.get(path, {}).values()
        sound = all(s.copies == len(copies) and not s.problem and not s.withdrawn for s in copies)
        return (
            bool(copies)
            and sound
            and all(unchanged(s) and s.options == self.options(path, given) for s in copies)
        )

    def outdated(self, path: str, events: Events) -> bool:
        """Whether a file that names no event has come to match one that it is not filed under."""
        copies = self.copies[path]
        source = next(iter(copies.values()))
        if source.names_event:
            return False
        spans = [replace(s, event=Event()) if s.event.id else s for s in self.spans[path]]
        if source.continuous:
            spans = [Span("", "", source.continuous_from_ns, source.continuous_to_ns, Event())]
        return not places(source, spans, events).keys() <= copies.keys()

    def twin(self, source: Source) -> str | None:
        """The path at which the same name and content were ingested, if it is another."""
        path = self._by_content.get((source.name, source.digest))
        return path if path != source.path else None


def names_event(span: Span) -> bool:
    return span.event.timed and span.event.located


def places(source: Source, spans: Iterable[Span], events: Events) -> Places:
    found: Places = defaultdict(list)
    for number, span in enumerate(spans):
        if names_event(span):
            filed = [replace(span.event, id=events.file(span.event).id)]
        elif source.continuous:
            filed = events.between(*continuous.origins_ns(source, span.start_ns, span.end_ns))
        else:
            filed = events.recorded_in(span.start_ns, span.end_ns, span.event) or [span.event]
        for event in filed:
            found[file_name(event.id, span.network, span.station)].append((number, event))
    return found or {UNCUT: []}


def plan_changes(
    found: Sequence[Found], ledger: Ledger, events: Events, withdrawn: Mapping[str, bool]
) -> tuple[dict[str, Change], int]:
    """The change to each archive file, and how many files found are copies of stored ones."""
    changes: dict[str, Change] = defaultdict(Change)
    for path, state in withdrawn.items():
        for name in ledger.copies[path]:
            changes[name].withdrawn[path] = state
    for span in (span for item in found for span in item.spans if names_event(span)):
        events.file(span.event)  # first, so that the order of the files does not matter
    repeats = 0
    for item in found:
        source = item.source
        before = ledger.copies.get(source.path, {})
        if source.problem:
            # What the file held while it was whole stays stored, but gives no more results.
            for name in before.keys() - {UNREADABLE}:
                changes[name].withdrawn[source.path] = True
            changes[UNREADABLE].add[source.path] = (source, [])
            continue
        twin = None if before else ledger.twin(source)
        if twin and Path(twin).exists() and ledger.whole(twin):
            repeats += 1
            continue
        new = places(source, item.spans, events)
        source = replace(source, copies=len(new), names_event=any(map(names_event, item.spans)))
        for name in before:
            changes[name].drop.add(source.path)
        if twin and not Path(twin).exists():  # it has moved
            for name in ledger.copies[twin]:
                changes[name].drop.add(twin)
        for name, traces in new.items():
            changes[name].add[source.path] = (source, traces)
    return dict(changes), repeats
