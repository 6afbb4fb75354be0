"""For notebooks: pick an ObsPy stream, open an archive, load a job's results."""

import io
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import obspy
import pandas as pd

from seisbatch.archive import read
from seisbatch.archive.contents import assemble
from seisbatch.core.records import Record
from seisbatch.engine.gathering import csv_files, groups, verdict
from seisbatch.engine.gathering.blocks import as_frames
from seisbatch.engine.job import Job, load_settings
from seisbatch.engine.parallel.devices import choose_device
from seisbatch.engine.parallel.ranks import World
from seisbatch.engine.scanning.batches import Batcher, detect
from seisbatch.engine.scanning.prepare import prepare_records
from seisbatch.engine.scanning.scan import detect_part
from seisbatch.errors import SeisbatchError
from seisbatch.ingest.events import Events
from seisbatch.ingest.formats import catalogues, inventories, streams
from seisbatch.ingest.stations import Stations


@dataclass(frozen=True)
class Results:
    """`records` and `picks` have the columns of their CSV files; `tables` are a job's others."""

    records: pd.DataFrame
    picks: pd.DataFrame
    summary: dict[str, Any] = field(default_factory=dict)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)


def pick(
    stream: obspy.Stream,
    job: str | Path = "ss",
    *,
    inventory: obspy.Inventory | None = None,
    event: Any = None,
    model: str | Path | None = None,
    settings: Mapping[str, Any] | None = None,
) -> Results:
    """Prepare, scan and judge a stream in memory, as `ingest` and `run` would its files.

    `event` is an ObsPy event, and `settings` are dotted keys as for `--set`. SAC headers count.
    """
    task = job_in_memory(job, model=model, settings=settings)
    return pick_records(task, records_of_stream(stream, inventory, event))


def job_in_memory(
    job: str | Path, *, model: str | Path | None = None, settings: Mapping[str, Any] | None = None
) -> Job:
    """Return a job that has neither an archive nor a folder. The arguments are those of `pick`."""
    assignments = [
        f"{key}={json.dumps(value, default=str)}" for key, value in (settings or {}).items()
    ]
    return Job(
        name=str(job),
        settings=load_settings(str(job), assignments),
        out=Path(),
        model_path=Path(model) if model else None,
    )


def records_of_stream(
    stream: obspy.Stream, inventory: obspy.Inventory | None = None, event: Any = None
) -> list[Record]:
    """Sort a stream's traces into records, as `ingest` would. The arguments are those of `pick`."""
    stations, events = Stations(inventories.from_inventory(inventory or ())), Events(())
    traces = [streams.from_obspy(trace) for trace in stream if len(trace)]
    if not traces:
        raise SeisbatchError("The stream holds no samples", "Give one that does.")
    described = []
    for trace in traces:
        source = trace.event if event is None else catalogues.from_obspy(event)
        if source.timed and source.located:
            source = replace(source, id=events.file(source).id)
        described.append(stations.describe(replace(trace, event=source)))
    return assemble(described)


def pick_records(task: Job, own: Sequence[Record]) -> Results:
    compute = task.settings.compute
    detector = task.method.detector(task.model, choose_device(compute, World()))
    prepared = prepare_records(task, own, "stream")
    batcher = Batcher(detector, compute.batch_size)
    part = detect_part(batcher, prepared)
    judged = groups.of_records(task, own, partial(detect, batcher))
    files = io.BytesIO(), io.BytesIO()
    tables = csv_files.stream_tables(
        task,
        lambda _, **how: groups.joined_to(as_frames([part], **how), judged),
        1,
        files[0],
        files[1],
        World(),
    )
    records, picks = (
        csv_files.read_table(io.BytesIO(file.getvalue()), task.settings.method) for file in files
    )
    summary = {"decoys": verdict.values(verdict.tallies(task, tables))}
    return Results(
        records,
        picks,
        summary,
        {name: table for name, table in judged.items() if name != "records"},
    )


def load_results(out: str | Path) -> Results:
    """What `run` or `gather` wrote into a folder."""
    summary = csv_files.read_summary(Path(out))

    def read_table(name: str) -> pd.DataFrame:
        return csv_files.read_table(Path(out) / name, csv_files.method_of(summary))

    others = {
        Path(name).stem: read_table(name) for name in summary["files"] if name.endswith(".csv")
    }
    return Results(read_table("records.csv"), read_table("picks.csv"), summary, others)


class Archive:
    """An archive, to read. Samples are fetched a record at a time."""

    def __init__(self, folder: Path) -> None:
        self._files = read.require_files(folder)

    @cached_property
    def records(self) -> pd.DataFrame:
        """A row for each record, indexed by `record_id`."""
        rows = [
            (entry.record_id, entry.event_id, ";".join(entry.source_files), str(path), row)
            for path in self._files
            for row, entry in enumerate(read.read_index(path).entries)
        ]
        columns = ["record_id", "event_id", "source_files", "archive_file", "row"]
        return pd.DataFrame(rows, columns=columns).set_index("record_id")

    def stream(self, record_id: str) -> obspy.Stream:
        """The record's traces as recorded, with event, station and markers in `stats.sac`."""
        path, row = self.records.loc[record_id, ["archive_file", "row"]]
        (record,), _ = read.read_records(Path(path), slice(row, row + 1))
        return obspy.Stream([streams.to_obspy(trace) for trace in record.traces])


def open_archive(folder: str | Path) -> Archive:
    return Archive(Path(folder))
