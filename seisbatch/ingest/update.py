"""The second pass of an ingest: bring one archive file up to date, if it is not."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from seisbatch.archive import read
from seisbatch.archive.columns import describe
from seisbatch.archive.contents import Contents
from seisbatch.archive.write import write_file
from seisbatch.errors import DamagedFileError
from seisbatch.ingest import continuous, survey
from seisbatch.ingest.filing import Change
from seisbatch.ingest.readers import read_waveforms
from seisbatch.ingest.stations import Stations
from seisbatch.labels import Labels
from seisbatch.records import Event, Trace


@dataclass(frozen=True, kw_only=True)
class Metadata:
    stations: Stations
    events: Mapping[str, Event]
    labels: Labels | None

    def apply(self, trace: Trace) -> Trace:
        event = self.events.get(trace.event.id, trace.event)
        return self.stations.describe(
            trace if event is trace.event else replace(trace, event=event)
        )


@dataclass(kw_only=True)
class Outcome:
    """`labelled` are the names in the label table that matched a record."""

    written: bool = False
    labelled: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def update_file(path: Path, change: Change, metadata: Metadata) -> Outcome:
    outcome = Outcome()
    if path.exists() and not _differs(path, change, metadata, outcome):
        return outcome
    try:
        contents = read.read_contents(path) if path.exists() else Contents()
    except DamagedFileError as error:
        outcome.warnings.append(
            f"{survey.set_aside(path, error).damage}. Ingest again to rebuild it"
        )
        contents = Contents()
    gone = change.drop | change.add.keys()
    for source_path, state in change.withdrawn.items():
        if source_path in contents.sources:
            contents.sources[source_path] = replace(contents.sources[source_path], withdrawn=state)
    added = _read_sources(change, outcome)
    gone -= change.add.keys() - added.sources.keys()  # those that failed keep what they had
    inherited = [trace for trace in contents.traces if trace.path in gone]
    contents.traces = [trace for trace in contents.traces if trace.path not in gone]
    contents.traces += [_inherit(trace, inherited) for trace in added.traces]
    contents.traces = [metadata.apply(trace) for trace in contents.traces]
    contents.sources = {p: s for p, s in contents.sources.items() if p not in gone} | added.sources
    _label(contents, metadata.labels, outcome)
    write_file(path, contents)
    outcome.written = True
    return outcome


def _differs(path: Path, change: Change, metadata: Metadata, outcome: Outcome) -> bool:
    """Whether anything would change, judged without reading the samples."""
    contents = read.read_contents(path, with_samples=False)
    sources = contents.sources
    if change.drop or any(sources.get(p) != source for p, (source, _) in change.add.items()):
        return True
    if any(sources[p].withdrawn != state for p, state in change.withdrawn.items()):
        return True
    for trace in contents.traces:
        if json.dumps(describe(metadata.apply(trace))) != json.dumps(describe(trace)):
            return True
    if metadata.labels is None:
        return False
    names = [(entry.record_id, entry.source_files) for entry in read.read_index(path).entries]
    return _label_records(contents, names, metadata.labels, outcome)


def _read_sources(change: Change, outcome: Outcome) -> Contents:
    added = Contents()
    for path, (source, wanted) in change.add.items():
        if wanted:
            try:
                now, found = read_waveforms(Path(path), source.options)
                numbers = [number for number, _ in wanted]
                samples = (
                    list(found.load(numbers))
                    if found.load
                    else [found.traces[number].samples for number in numbers]
                )
            except Exception as error:  # as in the survey, which read this file a moment ago
                outcome.warnings.append(
                    f"{path} was left out ({survey.problem(error, Path(path))})"
                )
                continue
            if now.digest != source.digest:
                outcome.warnings.append(f"{path} is still being written; ingest it again later")
                continue
            for (number, event), own in zip(wanted, samples, strict=True):
                trace = replace(found.traces[number], event=event, samples=own)
                added.traces.append(
                    continuous.window(source, trace) if source.continuous else trace
                )
        added.sources[path] = source
    return added


def _inherit(trace: Trace, earlier: list[Trace]) -> Trace:
    """A file read again keeps the metadata that it was given before, unless new ones come."""
    if trace.response is not None:
        return trace
    for old in earlier:
        if old.response and (old.source_file, old.sensor, old.channel) == (
            trace.source_file,
            trace.sensor,
            trace.channel,
        ):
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


def _label(contents: Contents, labels: Labels | None, outcome: Outcome) -> None:
    if labels:
        names = [(r.id, [trace.source_file for trace in r.traces]) for r in contents.records()]
        _label_records(contents, names, labels, outcome)


def _label_records(
    contents: Contents, names: list[tuple[str, list[str]]], labels: Labels, outcome: Outcome
) -> bool:
    """Add the table's labels, and say whether any is new."""
    changed = False
    for record_id, files in names:
        outcome.labelled += [name for name in (record_id, *files) if name in labels.rows]
        stores: tuple[tuple[dict[str, Any], dict[str, Any]], ...] = (
            (contents.labels, labels.of(record_id, files)),
            (contents.grades, labels.grades_of(record_id, files)),
        )
        for store, given in stores:
            held = store.get(record_id, {})
            if held | given != held:
                store[record_id], changed = held | given, True
    return changed
