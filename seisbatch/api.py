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
from seisbatch.archive.deferred import decoded_pieces
from seisbatch.core.records import Record
from seisbatch.engine.gathering import csv_files, groups, verdict
from seisbatch.engine.gathering.blocks import Block, as_frames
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
    """The tables of a job, as `pick` and `load_results` return them.

    Attributes:
        records: One row for each record, used or rejected, with the columns of records.csv.
        picks: One row for each candidate, accepted or not, with the columns of picks.csv. `time` is
            a datetime in UTC. Other columns give their unit in their name, as `offset_s` does.
        summary: The contents of summary.json. From `pick` it has only the entry `decoys`.
        tables: The job's other tables, by name.

    >>> results = load_results("tests/fixtures/v1/results")
    >>> accepted = results.picks[results.picks["accepted"]]
    >>> accepted[["phase", "offset_s"]].to_dict("records")
    [{'phase': 'P', 'offset_s': 1.4}]
    """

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

    Args:
        stream: The waveforms. The station, event and markers in SAC headers (`stats.sac`) are used.
        job: The name of a bundled job, such as `ss` or `onset`, or the path of a YAML file.
        inventory: The coordinates, orientations and responses of the stations.
        event: An ObsPy event. It takes the place of any event in the headers of the traces.
        model: A folder written by `train`. By default the shipped model is used.
        settings: Values by dotted key, as for `--set`, such as `{"prepare.band_hz": [1, 10]}`.

    Returns:
        The records and picks as `run` would write them. A record that cannot be used is listed with
        the status `rejected` and its reason.

    Raises:
        SeisbatchError: The stream holds no samples, or the job or its model cannot be loaded.

    >>> archive = open_archive("tests/fixtures/v1/archive")
    >>> stream = archive.stream("20200314T233000.NA.ONE.00.HH")
    >>> results = pick(stream, "onset", settings={"picker": "stalta"})
    >>> results.picks[["phase", "offset_s"]].round(1).to_dict("records")
    [{'phase': 'P', 'offset_s': 1.4}]
    """
    loaded_job = job_in_memory(job, model=model, settings=settings)
    return pick_records(loaded_job, records_of_stream(stream, inventory, event))


def job_in_memory(
    job: str | Path, *, model: str | Path | None = None, settings: Mapping[str, Any] | None = None
) -> Job:
    """Return a job that has neither an archive nor a folder, for `pick_records`.

    Args:
        job: The name of a bundled job, or the path of a YAML file.
        model: A folder written by `train`. By default the shipped model is used.
        settings: Values by dotted key, as for `--set`.

    Returns:
        The job. It loads its model once, when that is first used, and so serves many calls.

    >>> job_in_memory("onset", settings={"prepare.phase": "S"}).settings.prepare.phase
    'S'
    """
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
    """Sort a stream's traces into records, as `ingest` would.

    Args:
        stream: The waveforms. The station, event and markers in SAC headers (`stats.sac`) are used.
        inventory: The coordinates, orientations and responses of the stations.
        event: An ObsPy event. It takes the place of any event in the headers of the traces.

    Returns:
        One record for each instrument and event. Traces without samples are left out.

    Raises:
        SeisbatchError: The stream holds no samples.

    >>> [len(record.traces) for record in records_of_stream(obspy.read())]
    [3]
    """
    stations = Stations(inventories.from_inventory(inventory or ()))
    events = Events(())
    traces = [streams.from_obspy(trace) for trace in stream if len(trace)]
    if not traces:
        raise SeisbatchError("The stream holds no samples", "Give one that does.")
    described = []
    for trace in traces:
        trace_event = trace.event if event is None else catalogues.from_obspy(event)
        if trace_event.timed and trace_event.located:
            trace_event = replace(trace_event, id=events.file(trace_event).id)
        described.append(stations.describe(replace(trace, event=trace_event)))
    return assemble(described)


def pick_records(job: Job, records: Sequence[Record]) -> Results:
    """Prepare, scan and judge records in memory.

    Args:
        job: A job, such as `job_in_memory` returns. Its archive and its folder are not used.
        records: The records, such as `records_of_stream` returns.

    Returns:
        The records and picks as `run` would write them.

    >>> job = job_in_memory("onset", settings={"picker": "stalta"})
    >>> stream = open_archive("tests/fixtures/v1/archive").stream("20200314T233000.NA.ONE.00.HH")
    >>> pick_records(job, records_of_stream(stream)).records["status"].tolist()
    ['ok']
    """
    compute = job.settings.compute
    detector = job.method.detector(job.model, choose_device(compute, World()))
    prepared = prepare_records(job, records, "stream")
    batcher = Batcher(detector, compute.batch_size)
    part = detect_part(batcher, prepared)
    group_tables = groups.of_records(job, records, partial(detect, batcher))

    def only_block(_number: int, *, decoys: bool = False) -> Block:
        return groups.joined_to(as_frames([part], decoys=decoys), group_tables)

    # The tables pass through CSV, so that their rounding and types are those of a job's files.
    record_file, pick_file = io.BytesIO(), io.BytesIO()
    judged = csv_files.stream_tables(job, only_block, 1, record_file, pick_file, World())
    return Results(
        records=csv_files.read_table(io.BytesIO(record_file.getvalue()), job.settings.method),
        picks=csv_files.read_table(io.BytesIO(pick_file.getvalue()), job.settings.method),
        summary={"decoys": verdict.values(verdict.tallies(job, judged))},
        tables={name: table for name, table in group_tables.items() if name not in groups.JOINED},
    )


def load_results(out: str | Path) -> Results:
    """Load what `run` or `gather` wrote into a folder.

    Args:
        out: The `--out` of a finished job.

    Returns:
        Its records, picks and summary, and its other CSV files by their names without `.csv`.

    Raises:
        SeisbatchError: The folder holds no finished job, or a later release wrote it.

    >>> load_results("tests/fixtures/v1/results").summary["counts"]["accepted"]
    {'P': 1}
    """
    summary = csv_files.read_summary(Path(out))

    def read_table(name: str) -> pd.DataFrame:
        return csv_files.read_table(Path(out) / name, csv_files.method_of(summary))

    other_tables = {
        Path(name).stem: read_table(name) for name in summary["files"] if name.endswith(".csv")
    }
    return Results(read_table("records.csv"), read_table("picks.csv"), summary, other_tables)


class Archive:
    """An archive that is open for reading. Samples are read one record at a time.

    Args:
        folder: The `--out` of `ingest` or `simulate`.

    >>> Archive(Path("tests/fixtures/v1/archive")).records.index.tolist()
    ['20200314T233000.NA.ONE.00.HH']
    """

    def __init__(self, folder: Path) -> None:
        self._files = read.require_files(folder)

    @cached_property
    def records(self) -> pd.DataFrame:
        """Return a table with one row for each record, without reading any samples.

        Returns:
            A table indexed by `record_id`. It has `event_id`, the names of the `source_files`
            joined by semicolons, the path of the `archive_file`, and the record's `row` in that.

        >>> open_archive("tests/fixtures/v1/archive").records["event_id"].tolist()
        ['20200314T233000']
        """
        rows = [
            (entry.record_id, entry.event_id, ";".join(entry.source_files), str(path), row)
            for path in self._files
            for row, entry in enumerate(read.read_index(path).entries)
        ]
        columns = ["record_id", "event_id", "source_files", "archive_file", "row"]
        return pd.DataFrame(rows, columns=columns).set_index("record_id")

    def stream(self, record_id: str) -> obspy.Stream:
        """Read the traces of one record.

        Args:
            record_id: A name from the index of `records`, or from a job's results.

        Returns:
            The traces as recorded, with their event, station and markers in `stats.sac`. A miniSEED
            record that does not decode leaves a gap between two traces.

        Raises:
            KeyError: The archive has no such record.

        >>> archive = open_archive("tests/fixtures/v1/archive")
        >>> archive.stream("20200314T233000.NA.ONE.00.HH")[0].stats.station
        'ONE'
        """
        path, row = self.records.loc[record_id, ["archive_file", "row"]]
        (record,), _ = read.read_records(Path(path), slice(row, row + 1), defer=True)
        pieces = [piece for trace in record.traces for piece in decoded_pieces(trace)]
        return obspy.Stream([streams.to_obspy(piece) for piece in pieces])


def open_archive(folder: str | Path) -> Archive:
    """Open an archive for reading.

    Args:
        folder: The `--out` of `ingest` or `simulate`.

    Returns:
        The archive, which lists its `records` and gives each as an ObsPy `stream`.

    Raises:
        SeisbatchError: The folder holds no archive files.

    >>> len(open_archive("tests/fixtures/v1/archive").records)
    1
    """
    return Archive(Path(folder))
