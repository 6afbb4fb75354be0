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
from seisbatch.ingest.events import CatalogueEntry, Pick, fill_missing
from seisbatch.ingest.stations import Stations

if TYPE_CHECKING:
    from seisbatch.text.labels import Labels


@dataclass
class Change:
    """What to do to one archive file.

    Attributes:
        add: The sources to add or replace, by path.
        traces: The traces of those sources that belong in this file.
        drop: The paths of the sources to remove.
        withdrawn: By path, True for a source to withdraw and False for one to restore.
        warnings: Warnings about sources that could not be added.
    """

    add: dict[str, Source] = field(default_factory=dict)
    traces: list[Trace] = field(default_factory=list)
    drop: set[str] = field(default_factory=set)
    withdrawn: dict[str, bool] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True, kw_only=True)
class Metadata:
    """The station epochs, catalogue events (by id) and label table that an ingest applies."""

    stations: Stations
    events: Mapping[str, CatalogueEntry]
    labels: "Labels | None"

    def apply(self, trace: Trace) -> Trace:
        """Return the trace with the catalogue's event and the station files' metadata.

        Values that the catalogue lacks are kept from the header.
        """
        entry = self.events.get(trace.event.id)
        if entry and entry.event is not trace.event:
            trace = replace(trace, event=fill_missing(entry.event, trace.event))
        return self.stations.describe(trace)


@dataclass(kw_only=True)
class UpdateOutcome:
    """The result of updating one archive file.

    `labelled` holds the names in the label table that matched a record, and `doubts` what is
    doubtful in the response of each channel.
    """

    written: bool = False
    labelled: list[str] = field(default_factory=list)
    doubts: dict[str, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


def update_file(path: Path, change: Change, metadata: Metadata) -> UpdateOutcome:
    """Apply a change and the metadata to an archive file, and write it if anything differs.

    A damaged file is set aside, and a new one is started from the backup of its labels.
    """
    outcome = UpdateOutcome(warnings=change.warnings)
    if path.exists():
        try:
            contents = read.read_contents(path, with_samples=False)
            return _update(path, contents, change, metadata, outcome)
        except DamagedFileError as error:
            if str(path) not in error.cause:
                raise
            outcome.warnings.append(f"{survey.set_aside(path, error)}. Ingest again to rebuild it")
    return _update(path, labelled.load_copy(path), change, metadata, outcome)


def _update(
    path: Path, contents: Contents, change: Change, metadata: Metadata, outcome: UpdateOutcome
) -> UpdateOutcome:
    removed = change.drop | change.add.keys()
    old_sources = dict(contents.sources)
    contents.sources = {
        name: replace(source, withdrawn=change.withdrawn.get(name, source.withdrawn))
        for name, source in old_sources.items()
        if name not in removed
    } | change.add
    replaced: dict[str, list[Trace]] = {}
    for trace in contents.traces:
        if trace.path in removed and trace.response:
            replaced.setdefault(trace.source_file, []).append(trace)
    kept = [trace for trace in contents.traces if trace.path not in removed]
    added = [_inherit(trace, replaced.get(trace.source_file, [])) for trace in change.traces]
    contents.traces = [metadata.apply(trace) for trace in (*kept, *added)]
    changed = _follow_deletion(path, contents, metadata, outcome)
    changed = changed or bool(added) or contents.sources != old_sources
    changed = changed or any(
        json.dumps(describe(old)) != json.dumps(describe(new))
        for old, new in zip(kept, contents.traces, strict=True)
    )
    if _add_labels(contents, metadata, outcome) or changed:
        labelled.save_copy(path, contents)
        write_file(path, contents)
        outcome.written = True
        outcome.doubts = {
            trace.sensor + trace.component: trace.doubt for trace in contents.traces if trace.doubt
        }
    return outcome


def _follow_deletion(
    path: Path, contents: Contents, metadata: Metadata, outcome: UpdateOutcome
) -> bool:
    """Mark the file's event as deleted or as restored, and return whether that is a change."""
    entry = metadata.events.get(contents.traces[0].event.id) if contents.traces else None
    if not entry or entry.deleted in (None, contents.event_deleted):
        return False
    contents.event_deleted = bool(entry.deleted)
    news = (
        "does not exist, so its records give no more results"
        if entry.deleted
        else "exists after all, so its records count again"
    )
    outcome.warnings.append(f"the catalogue says that the event {path.stem} {news}")
    return True


def _inherit(trace: Trace, earlier: list[Trace]) -> Trace:
    """Return a trace that was read again with the response and coordinates that it had before.

    Newer metadata, if there are any, are applied afterwards.
    """
    if trace.response is not None:
        return trace
    for old in earlier:
        if (old.sensor, old.channel) == (trace.sensor, trace.channel):
            inherited = (
                "latitude_deg",
                "longitude_deg",
                "elevation_m",
                "azimuth_deg",
                "dip_deg",
                "response",
                "doubt",
            )
            return replace(trace, **{name: getattr(old, name) for name in inherited})
    return trace


def _add_labels(contents: Contents, metadata: Metadata, outcome: UpdateOutcome) -> bool:
    """Add the catalogue's picks and then the table's labels, and return whether any changed."""
    entry = metadata.events.get(contents.traces[0].event.id) if contents.traces else None
    if not metadata.labels and not (entry and entry.picks):
        return False
    before = json.dumps([contents.labels, contents.grades, contents.picked], sort_keys=True)
    at_station: dict[str, list[Pick]] = {}
    if entry:
        for pick in entry.picks:
            at_station.setdefault(pick.station, []).append(pick)
    for record in contents.records():
        _add_picks(contents, record, at_station.get(record.traces[0].station, []))
        if metadata.labels:
            _add_table_labels(contents, record, metadata.labels, outcome)
    return before != json.dumps([contents.labels, contents.grades, contents.picked], sort_keys=True)


def _add_picks(contents: Contents, record: Record, picks: list[Pick]) -> None:
    """Add picks as labels. A pick replaces an earlier pick, but never a label from a table."""
    network = record.traces[0].network
    for pick in picks:
        if network and pick.network not in ("", network):
            continue
        picked = contents.picked.get(record.id, [])
        if pick.phase in picked or pick.phase not in contents.labels.get(record.id, {}):
            contents.labels.setdefault(record.id, {})[pick.phase] = pick.time_ns
            contents.picked[record.id] = sorted({*picked, pick.phase})


def _add_table_labels(
    contents: Contents, record: Record, labels: "Labels", outcome: UpdateOutcome
) -> None:
    """Add the table's labels and grades for a record. They replace a catalogue's picks."""
    files = [trace.source_file for trace in record.traces]
    outcome.labelled += [name for name in (record.id, *files) if name in labels.rows]
    times = labels.of(record.id, files)
    updates: tuple[tuple[dict[str, Any], dict[str, Any]], ...] = (
        (contents.labels, times),
        (contents.grades, labels.grades_of(record.id, files)),
    )
    for by_record, values in updates:
        if values:
            by_record[record.id] = by_record.get(record.id, {}) | values
    if picked := [phase for phase in contents.picked.pop(record.id, []) if phase not in times]:
        contents.picked[record.id] = picked
