"""Bring one archive file up to date, if it is not."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from seisbatch.archive import labelled, read
from seisbatch.archive.columns import describe
from seisbatch.archive.contents import Contents, Source
from seisbatch.archive.write import write_file
from seisbatch.core.records import Record, Trace
from seisbatch.errors import DamagedFileError
from seisbatch.ingest import survey
from seisbatch.ingest.events import CatalogueEntry, Pick, completed
from seisbatch.ingest.stations import Stations

if TYPE_CHECKING:
    from seisbatch.text.labels import Labels


@dataclass
class Change:
    """What to do to one archive file. Paths are those of sources, and `traces` those of `add`."""

    add: dict[str, Source] = field(default_factory=dict)
    traces: list[Trace] = field(default_factory=list)
    drop: set[str] = field(default_factory=set)
    withdrawn: dict[str, bool] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True, kw_only=True)
class Metadata:
    stations: Stations
    events: Mapping[str, CatalogueEntry]
    labels: "Labels | None"

    def apply(self, trace: Trace) -> Trace:
        """What a catalogue lacks is kept from the header."""
        if entry := self.events.get(trace.event.id):
            trace = replace(trace, event=completed(entry.event, trace.event))
        return self.stations.describe(trace)


@dataclass(kw_only=True)
class UpdateOutcome:
    """`labelled` are the names in the label table that matched a record."""

    written: bool = False
    labelled: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def update_file(path: Path, change: Change, metadata: Metadata) -> UpdateOutcome:
    outcome = UpdateOutcome(warnings=change.warnings)
    if path.exists():
        try:
            return _update(
                path, read.read_contents(path, with_samples=False), change, metadata, outcome
            )
        except DamagedFileError as error:
            if str(path) not in error.cause:
                raise
            outcome.warnings.append(f"{survey.set_aside(path, error)}. Ingest again to rebuild it")
    return _update(path, labelled.restored(path), change, metadata, outcome)


def _update(
    path: Path, contents: Contents, change: Change, metadata: Metadata, outcome: UpdateOutcome
) -> UpdateOutcome:
    gone, before = change.drop | change.add.keys(), dict(contents.sources)
    contents.sources = {
        name: replace(source, withdrawn=change.withdrawn.get(name, source.withdrawn))
        for name, source in before.items()
        if name not in gone
    } | change.add
    inherited: dict[str, list[Trace]] = {}
    for trace in (own for own in contents.traces if own.path in gone and own.response):
        inherited.setdefault(trace.source_file, []).append(trace)
    kept = [trace for trace in contents.traces if trace.path not in gone]
    added = [_inherit(trace, inherited.get(trace.source_file, [])) for trace in change.traces]
    contents.traces = [metadata.apply(trace) for trace in (*kept, *added)]
    changed = bool(added) or contents.sources != before
    changed = changed or any(
        json.dumps(describe(old)) != json.dumps(describe(new))
        for old, new in zip(kept, contents.traces, strict=True)
    )
    if _label(contents, metadata, outcome) or changed:
        labelled.keep(path, contents)
        write_file(path, contents)
        outcome.written = True
    return outcome


def _inherit(trace: Trace, earlier: list[Trace]) -> Trace:
    """A file read again keeps the metadata that it was given before, unless new ones come."""
    if trace.response is not None:
        return trace
    for old in earlier:
        if (old.sensor, old.channel) == (trace.sensor, trace.channel):
            given = (
                "latitude_deg",
                "longitude_deg",
                "elevation_m",
                "azimuth_deg",
                "dip_deg",
                "response",
            )
            return replace(trace, **{name: getattr(old, name) for name in given})
    return trace


def _label(contents: Contents, metadata: Metadata, outcome: UpdateOutcome) -> bool:
    """Add the catalogue's picks and then the table's labels, and say whether any is new."""
    entry = metadata.events.get(contents.traces[0].event.id) if contents.traces else None
    if not metadata.labels and not (entry and entry.picks):
        return False
    before = json.dumps([contents.labels, contents.grades, contents.picked], sort_keys=True)
    at_station: dict[str, list[Pick]] = {}
    for pick in entry.picks if entry else ():
        at_station.setdefault(pick.station, []).append(pick)
    for record in contents.records():
        _add_picks(contents, record, at_station.get(record.traces[0].station, []))
        if metadata.labels:
            _add_table(contents, record, metadata.labels, outcome)
    return before != json.dumps([contents.labels, contents.grades, contents.picked], sort_keys=True)


def _add_picks(contents: Contents, record: Record, picks: list[Pick]) -> None:
    """A revised pick replaces an earlier one, but never a label from a table."""
    network = record.traces[0].network
    for pick in (own for own in picks if not network or own.network in ("", network)):
        picked = contents.picked.get(record.id, [])
        if pick.phase in picked or pick.phase not in contents.labels.get(record.id, {}):
            contents.labels.setdefault(record.id, {})[pick.phase] = pick.time_ns
            contents.picked[record.id] = sorted({*picked, pick.phase})


def _add_table(
    contents: Contents, record: Record, labels: "Labels", outcome: UpdateOutcome
) -> None:
    files = [trace.source_file for trace in record.traces]
    outcome.labelled += [name for name in (record.id, *files) if name in labels.rows]
    times = labels.of(record.id, files)
    stores: tuple[tuple[dict[str, Any], dict[str, Any]], ...] = (
        (contents.labels, times),
        (contents.grades, labels.grades_of(record.id, files)),
    )
    for store, given in stores:
        if given:
            store[record.id] = store.get(record.id, {}) | given
    if picked := [phase for phase in contents.picked.pop(record.id, []) if phase not in times]:
        contents.picked[record.id] = picked
