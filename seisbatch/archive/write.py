"""Write one archive file. docs/formats.md describes the layout."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from seisbatch.archive.columns import ADDED, to_row
from seisbatch.archive.contents import Contents
from seisbatch.archive.deferred import Packed
from seisbatch.archive.read import FORMAT
from seisbatch.archive.spool import packed
from seisbatch.core.records import Record, Trace
from seisbatch.storage.files import digest, remove
from seisbatch.storage.hdf5 import write_table
from seisbatch.storage.retries import retry_io

_WRITE_BYTES = 8_000_000


@retry_io
def write_file(path: Path, contents: Contents) -> None:
    """Replace the file whole, or remove it if nothing is left to hold."""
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
        _write_samples(file, traces, rows)
        _write_responses(file, traces)
        _write_rows(file, "traces", rows)
        _write_rows(file, "records", summaries)
        _write_rows(file, "labels", labels)
        _write_rows(file, "grades", _by_phase(contents.grades, "grade"))
        _write_rows(file, "sources", [asdict(s) for _, s in sorted(contents.sources.items())])


def _by_phase(values: Mapping[str, Mapping[str, Any]], column: str) -> list[dict[str, Any]]:
    return [
        {"record_id": record_id, "phase": phase, column: value}
        for record_id, own in sorted(values.items())
        for phase, value in sorted(own.items())
    ]


def _summary(record: Record, first: int, rows: list[dict[str, Any]]) -> dict[str, Any]:
    names = list(dict.fromkeys(trace.source_file for trace in record.traces))
    # Results must not go stale when the ingested files move, so only their names are keyed.
    placeless = [
        {k: v for k, v in row.items() if k not in ADDED or v} | {"trace_path": ""} for row in rows
    ]
    return {
        "record_id": record.id,
        "source_id": record.event.id,
        "source_files": json.dumps(names),
        "digest": digest(
            record.id, names, placeless, dict(record.labels), dict(record.grades), record.problem
        ),
        "problem": record.problem,
        "first_trace": first,
        "trace_count": len(rows),
        "sample_count": sum(row["trace_npts"] for row in rows),
    }


def _write_samples(file: h5py.File, traces: list[Trace], rows: list[dict[str, Any]]) -> None:
    """One contiguous array of bytes; adds each trace's place in it to its row.

    Samples that are already packed pass through one trace at a time.
    """
    held: list[Any] = [
        t.samples if isinstance(t.samples, Packed) else packed(t.samples) for t in traces
    ]
    end = 0
    for own, row in zip(held, rows, strict=True):
        row["trace_offset"] = end
        row["trace_bytes"] = own.size if isinstance(own, Packed) else len(own)
        end += row["trace_bytes"]
    space = file.create_dataset("samples", (end,), "u1")
    waiting, first = bytearray(), 0
    for number, own in enumerate(held, start=1):
        waiting += own.packed() if isinstance(own, Packed) else own
        if len(waiting) > _WRITE_BYTES or number == len(held):
            space[first : first + len(waiting)] = np.frombuffer(waiting, "u1")
            waiting, first = bytearray(), first + len(waiting)


def _write_responses(file: h5py.File, traces: list[Trace]) -> None:
    responses = {trace.response.key: trace.response for trace in traces if trace.response}
    if responses:
        file["responses/key"] = np.array(list(responses), "S")
        file["responses/frequency_hz"] = np.stack([r.frequency_hz for r in responses.values()])
        file["responses/gain"] = np.stack([r.gain for r in responses.values()])


def _write_rows(file: h5py.File, name: str, rows: Sequence[Mapping[str, Any]]) -> None:
    if rows:
        write_table(file, name, {column: [row[column] for row in rows] for column in rows[0]})
