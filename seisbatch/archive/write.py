"""Write one archive file. docs/formats.md describes the layout."""

import json
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from seisbatch.archive.columns import TENSOR, to_row
from seisbatch.archive.contents import Contents
from seisbatch.archive.read import FORMAT
from seisbatch.files import digest
from seisbatch.hdf5 import write_table
from seisbatch.records import Record, Trace


def write_file(path: Path, contents: Contents) -> None:
    """Replace the file whole, or remove it if nothing is left to hold."""
    if not contents.traces and not contents.sources:
        path.unlink(missing_ok=True)
        return
    records = contents.records()
    traces = [trace for record in records for trace in record.traces]
    traces += [trace for trace in contents.traces if contents.withdrawn(trace)]
    rows = [to_row(trace) for trace in traces]
    summaries, first = [], 0
    for record in records:
        summaries.append(_summary(record, first, rows[first : first + len(record.traces)]))
        first += len(record.traces)
    with FORMAT.create(path) as file:
        _write_samples(file, traces, rows)
        _write_responses(file, traces)
        _write_rows(file, "traces", rows)
        _write_rows(file, "records", summaries)
        _write_rows(file, "labels", _by_phase(contents.labels, "time_ns"))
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
        {k: v for k, v in row.items() if k != TENSOR or v} | {"trace_path": ""} for row in rows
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
    """One contiguous array per sample type; adds each trace's place in it to its row."""
    sizes: Counter[str] = Counter()
    for row in rows:
        row["trace_offset"] = sizes[row["trace_dtype"]]
        sizes[row["trace_dtype"]] += row["trace_npts"]
    arrays = {name: file.create_dataset(f"samples/{name}", (n,), name) for name, n in sizes.items()}
    for trace, row in zip(traces, rows, strict=True):
        offset = row["trace_offset"]
        arrays[row["trace_dtype"]][offset : offset + row["trace_npts"]] = trace.samples


def _write_responses(file: h5py.File, traces: list[Trace]) -> None:
    responses = {trace.response.key: trace.response for trace in traces if trace.response}
    if responses:
        file["responses/key"] = np.array(list(responses), "S")
        file["responses/frequency_hz"] = np.stack([r.frequency_hz for r in responses.values()])
        file["responses/gain"] = np.stack([r.gain for r in responses.values()])


def _write_rows(file: h5py.File, name: str, rows: Sequence[Mapping[str, Any]]) -> None:
    if rows:
        write_table(file, name, {column: [row[column] for row in rows] for column in rows[0]})
