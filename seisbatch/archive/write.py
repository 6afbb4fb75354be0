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
_WRITE_BYTES = 1_000_000


@retry_io
def write_file(path: Path, contents: Contents) -> None:
    """Replace the archive file as a whole, or remove it if it has no traces and no sources."""
    if not contents.traces and not contents.sources:
        remove(path)
        return
    records = contents.records()
    traces = [trace for record in records for trace in record.traces]
    traces += [trace for trace in contents.traces if contents.withdrawn(trace)]
    labels = [
        row | {"from_catalogue": row["phase"] in contents.picked.get(row["record_id"], ())}
        for row in _by_phase(contents.labels, "time_ns")
    ]
    with FORMAT.create(path) as file:
        file.attrs["event_deleted"] = int(contents.event_deleted)
        # The samples come first, so that the disk takes them while the tables are made.
        places = _write_samples(file, traces)
        _write_responses(file, traces)
        rows = [to_row(trace) for trace in traces]
        _write_rows(file, "traces", [row | place for row, place in zip(rows, places, strict=True)])
        _write_rows(file, "records", _summaries(records, rows))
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


def _summaries(records: list[Record], rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Return the rows of the `records` table, given those of the records' traces in order."""
    summaries, first = [], 0
    for record in records:
        summaries.append(_summary(record, first, rows[first : first + len(record.traces)]))
        first += len(record.traces)
    return summaries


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


def _write_samples(file: h5py.File, traces: list[Trace]) -> list[dict[str, int]]:
    """Write all samples as one contiguous dataset of bytes, and return each trace's place in it.

    Samples that are already packed pass through memory a few traces at a time.
    """
    packed_traces: list[Any] = [
        trace.samples if isinstance(trace.samples, Blocked) else packed(trace.samples)
        for trace in traces
    ]
    places, end = [], 0
    for samples in packed_traces:
        size = samples.size if isinstance(samples, Blocked) else len(samples)
        places.append({"trace_offset": end, "trace_bytes": size})
        end += size
    dataset = file.create_dataset("samples", (end,), "u1")
    # One buffer serves all writes, since fresh memory costs more than the copy does.
    buffer, first, filled = bytearray(), 0, 0
    for number, samples in enumerate(packed_traces, start=1):
        content = samples.packed() if isinstance(samples, Blocked) else samples
        buffer[filled : filled + len(content)] = content
        filled += len(content)
        if filled > _WRITE_BYTES or number == len(packed_traces):
            dataset[first : first + filled] = np.frombuffer(buffer, "u1", filled)
            first, filled = first + filled, 0
    return places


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
