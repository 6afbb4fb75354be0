"""Write one archive file. docs/formats.md describes the layout."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from seisbatch.archive.columns import ADDED, to_row
from seisbatch.archive.contents import Contents
from seisbatch.archive.deferred import Blocked
from seisbatch.archive.read import FORMAT
from seisbatch.archive.spool import packed
from seisbatch.core.records import Record, Trace
from seisbatch.storage.files import digest, remove
from seisbatch.storage.hdf5 import write_table
from seisbatch.storage.retries import retry_io

#: Blocked samples are buffered, and written when there are more than this many bytes.
_WRITE_BYTES = 500_000


@retry_io
def write_file(path: Path, contents: Contents) -> None:
    """Replace the archive file as a whole, or remove it if it has no traces and no sources."""
    if not contents.traces and not contents.sources:
        remove(path)
        return
    records = contents.records()
    traces = [trace for record in records for trace in record.traces]
    traces += [trace for trace in contents.traces if contents.withdrawn(trace)]
    rows = [to_row(trace) for trace in traces]
    summaries, first = [], 0
    for record in records:
        summaries.append(_summary(record, first, rows[first : first + len(record.traces)]))
        first += len(record.traces)
    labels = [
        row | {"from_catalogue": row["phase"] in contents.picked.get(row["record_id"], ())}
        for row in _by_phase(contents.labels, "time_ns")
    ]
    with FORMAT.create(path) as file:
        file.attrs["event_deleted"] = int(contents.event_deleted)
        _write_samples(file, traces, rows)
        _write_responses(file, traces)
        _write_rows(file, "traces", rows)
        _write_rows(file, "records", summaries)
        _write_rows(file, "labels", labels)
        _write_rows(file, "grades", _by_phase(contents.grades, "grade"))
        _write_rows(
            file, "sources", [vars(source) for _, source in sorted(contents.sources.items())]
        )


def _by_phase(values: Mapping[str, Mapping[str, Any]], column: str) -> list[dict[str, Any]]:
    """Return a table row for each record and phase, with its value in `column`."""
    return [
        {"record_id": record_id, "phase": phase, column: value}
        for record_id, by_phase in sorted(values.items())
        for phase, value in sorted(by_phase.items())
    ]


def _summary(record: Record, first: int, rows: list[dict[str, Any]]) -> dict[str, Any]:
    """Return a record's row of the `records` table. `rows` are its traces', from row `first`."""
    names = list(dict.fromkeys(trace.source_file for trace in record.traces))
    # Results must not go stale when the ingested files move, so only their names are hashed.
    # Columns that format 1 lacks are hashed only where they have a value.
    hashed_rows = [
        {column: value for column, value in row.items() if column not in ADDED or value}
        | {"trace_path": ""}
        for row in rows
    ]
    return {
        "record_id": record.id,
        "source_id": record.event.id,
        "source_files": json.dumps(names),
        "digest": digest(
            record.id, names, hashed_rows, dict(record.labels), dict(record.grades), record.problem
        ),
        "problem": record.problem,
        "first_trace": first,
        "trace_count": len(rows),
        "sample_count": sum(row["trace_npts"] for row in rows),
    }


def _write_samples(file: h5py.File, traces: list[Trace], rows: list[dict[str, Any]]) -> None:
    """Write all samples as one contiguous dataset of bytes, and add each trace's place to its row.

    Samples that are already packed pass through memory one trace at a time.
    """
    packed_traces: list[Any] = [
        trace.samples if isinstance(trace.samples, Blocked) else packed(trace.samples)
        for trace in traces
    ]
    end = 0
    for samples, row in zip(packed_traces, rows, strict=True):
        row["trace_offset"] = end
        row["trace_bytes"] = samples.size if isinstance(samples, Blocked) else len(samples)
        end += row["trace_bytes"]
    dataset = file.create_dataset("samples", (end,), "u1")
    buffer, first = bytearray(), 0
    for number, samples in enumerate(packed_traces, start=1):
        buffer += samples.packed() if isinstance(samples, Blocked) else samples
        if len(buffer) > _WRITE_BYTES or number == len(packed_traces):
            dataset[first : first + len(buffer)] = np.frombuffer(buffer, "u1")
            first += len(buffer)
            buffer = bytearray()


def _write_responses(file: h5py.File, traces: list[Trace]) -> None:
    responses = {trace.response.key: trace.response for trace in traces if trace.response}
    if responses:
        file["responses/key"] = np.array(list(responses), "S")
        file["responses/frequency_hz"] = np.stack(
            [response.frequency_hz for response in responses.values()]
        )
        file["responses/gain"] = np.stack([response.gain for response in responses.values()])


def _write_rows(file: h5py.File, name: str, rows: Sequence[Mapping[str, Any]]) -> None:
    if rows:
        write_table(file, name, {column: [row[column] for row in rows] for column in rows[0]})
