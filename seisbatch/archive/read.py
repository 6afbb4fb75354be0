"""Read archive files: their index alone, some of their records, or all that they hold."""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import islice
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from seisbatch.archive.columns import from_row, numeric_dtype, stand_in
from seisbatch.archive.contents import Contents, Source
from seisbatch.archive.deferred import Copied, Deferred
from seisbatch.core.records import Event, Record, Response, Trace
from seisbatch.errors import SeisbatchError
from seisbatch.storage.hdf5 import Format, contiguous_dataset, has, read_checked, read_table
from seisbatch.storage.retries import retry_io

FORMAT = Format("seisbatch-archive", 3, "Ingest its source files again, which rebuilds it.")

#: Where an archive file that cannot be read is put, so that it is rebuilt but never lost.
DAMAGED_SUFFIX = ".damaged"

Rows = list[dict[str, Any]]
#: Some rows of a table: a run of them, or their indices.
Selection = slice | Sequence[int]


@dataclass(frozen=True, kw_only=True)
class IndexEntry:
    """A record as the index lists it. `digest` changes whenever anything in the record does."""

    record_id: str
    event_id: str
    source_files: list[str]
    digest: str
    sample_count: int


@dataclass(frozen=True)
class Index:
    """The records and the source files of one archive file."""

    entries: list[IndexEntry]
    sources: list[Source]


@retry_io
def list_files(archive: Path) -> list[Path]:
    """Return the paths of the archive's files, sorted."""
    return sorted(path for path in archive.glob("*.h5") if not path.name.startswith("."))


def damaged_files(archive: Path) -> list[Path]:
    """Return the files that were set aside as damaged and have not been rebuilt."""
    return sorted(
        path for path in archive.glob(f"*.h5{DAMAGED_SUFFIX}") if not path.with_suffix("").exists()
    )


def require_files(archive: Path) -> list[Path]:
    """Return the paths of the archive's files, or raise `SeisbatchError` if there are none."""
    if files := list_files(archive):
        return files
    raise SeisbatchError(
        f"{archive} holds no archive files" if archive.is_dir() else f"{archive} is not a folder",
        "Make an archive with `seisbatch ingest PATH --out ARCHIVE`, and give that folder.",
    )


@retry_io
def read_index(path: Path) -> Index:
    """Return the index of an archive file, without reading traces or samples."""
    with FORMAT.open(path) as file:
        entries = [
            IndexEntry(
                record_id=row["record_id"],
                event_id=row["source_id"],
                source_files=json.loads(row["source_files"]),
                digest=row["digest"],
                sample_count=row["sample_count"],
            )
            for row in _rows(file, "records")
        ]
        return Index(entries, [Source(**row) for row in _rows(file, "sources")])


@retry_io
def read_records(
    path: Path, rows: Selection = slice(None), *, defer: bool = False
) -> tuple[list[Record], list[str]]:
    """Return the records in these rows of the index, and their digests.

    With `defer`, each trace holds a `Deferred`, which reads its samples only when they are used.
    """
    with FORMAT.open(path) as file:
        status = path.stat()
        _check_tables(path, (status.st_ino, status.st_size, status.st_ctime_ns))
        summaries = _rows(file, "records", rows)
        if not summaries:
            return [], []
        wanted = [row["first_trace"] + n for row in summaries for n in range(row["trace_count"])]
        traces = iter(_traces(file, wanted, _deferred if defer else _samples))
        labels = _by_record(file, "labels", "time_ns")
        grades = _by_record(file, "grades", "grade")
    records = [
        Record(
            id=row["record_id"],
            traces=tuple(islice(traces, row["trace_count"])),
            labels=labels.get(row["record_id"], {}),
            grades=grades.get(row["record_id"], {}),
            problem=row["problem"],
        )
        for row in summaries
    ]
    return records, [row["digest"] for row in summaries]


@lru_cache(maxsize=256)
def _check_tables(path: Path, _stamp: tuple[int, ...]) -> None:
    """Verify the tables that are read in parts, once for as long as the file's stamp is the same.

    A checksum covers a whole table, so a part of one is not checked when it is read.
    """
    with FORMAT.open(path) as file:
        for name in ("records", "traces"):
            if has(file, name):
                read_checked(file, name)


@retry_io
def read_sources(path: Path) -> tuple[list[Source], Event | None, bool]:
    """Return an archive file's sources, its event or None, and whether it has labels or grades."""
    with FORMAT.open(path) as file:
        sources = [Source(**row) for row in _rows(file, "sources")]
        if file.attrs["format_version"] == 1 and not all(source.names_event for source in sources):
            sources = _with_spans(sources, _traces(file, slice(None), _deferred))
        events = (from_row(row, np.empty(0), None).event for row in _rows(file, "traces", slice(1)))
        return (
            sources,
            next((event for event in events if event.id), None),
            has(file, "labels") or has(file, "grades"),
        )


def _with_spans(sources: list[Source], traces: list[Trace]) -> list[Source]:
    """Return the sources with the time spans of their traces, which format 1 does not store."""
    by_path: dict[str, list[Trace]] = {}
    for trace in traces:
        by_path.setdefault(trace.path, []).append(trace)
    return [source.spanning(by_path.get(source.path, [])) for source in sources]


@retry_io
def read_contents(path: Path, *, with_samples: bool = True) -> Contents:
    """Return all that an archive file holds. Without samples, each trace holds a `Deferred`."""
    with FORMAT.open(path) as file:
        picked: dict[str, list[str]] = {}
        for row in _rows(file, "labels"):
            if row.get("from_catalogue"):
                picked.setdefault(row["record_id"], []).append(row["phase"])
        traces = _traces(file, slice(None), _samples if with_samples else _deferred)
        sources = [Source(**row) for row in _rows(file, "sources")]
        if file.attrs["format_version"] == 1:
            sources = _with_spans(sources, traces)
        return Contents(
            traces=traces,
            picked=picked,
            event_deleted=bool(file.attrs.get("event_deleted", False)),
            sources={source.path: source for source in sources},
            labels=_by_record(file, "labels", "time_ns"),
            grades=_by_record(file, "grades", "grade"),
        )


@retry_io
def read_paths(path: Path) -> dict[str, list[str]]:
    """Return, by record, the paths that its source files had when they were ingested."""
    with FORMAT.open(path) as file:
        paths = [row["trace_path"] for row in _rows(file, "traces")]
        return {
            row["record_id"]: list(dict.fromkeys(paths[row["first_trace"] :][: row["trace_count"]]))
            for row in _rows(file, "records")
        }


@retry_io
def verify_file(path: Path, undecodable: Callable[[Trace, int], None] | None = None) -> int:
    """Verify the checksums of a file's tables, responses and samples, and count its traces.

    A miniSEED record that was faulty when it was ingested is no damage to this file. `undecodable`
    is called with the trace and the first sample of each such record, unless it is withdrawn.
    """
    with FORMAT.open(path) as file:
        for name in ("records", "labels", "grades", "sources"):
            _rows(file, name)
        traces = _traces(file, slice(None), _deferred)
        withdrawn = {row["path"] for row in _rows(file, "sources") if row.get("withdrawn")}
    for trace in traces:
        samples: Any = trace.samples
        samples.load()
        if undecodable and isinstance(samples, Copied) and trace.path not in withdrawn:
            for first in sorted(samples.undecodable):
                undecodable(trace, first)
    return len(traces)


def _rows(file: h5py.File, name: str, rows: Selection = slice(None)) -> list[dict[str, Any]]:
    """Return rows of a table as dicts. A table without rows is absent from the file."""
    if not has(file, name):
        return []
    table = read_table(file, name, rows)
    columns = (column.tolist() for column in table.values())
    return [dict(zip(table, row, strict=True)) for row in zip(*columns, strict=True)]


def _by_record(file: h5py.File, table: str, column: str) -> dict[str, dict[str, Any]]:
    """Return one column of a table, by record and then by phase."""
    values: dict[str, dict[str, Any]] = {}
    for row in _rows(file, table):
        values.setdefault(row["record_id"], {})[row["phase"]] = row[column]
    return values


def _traces(
    file: h5py.File, selection: Selection, read_samples: Callable[[h5py.File, Rows], list[Any]]
) -> list[Trace]:
    rows = _rows(file, "traces", selection)
    responses = _responses(file, {row["trace_response"] for row in rows})
    return [
        from_row(row, array, responses[row["trace_response"]] if row["trace_response"] else None)
        for row, array in zip(rows, read_samples(file, rows), strict=True)
    ]


def _deferred(file: h5py.File, rows: Rows) -> list[Deferred]:
    """Return a stand-in for the samples of each row.

    The datasets are contiguous, so a trace is a run of the file's bytes.
    """
    if file.attrs["format_version"] == 1:
        return _deferred_format_1(file, rows)
    dataset_offset = contiguous_dataset(file, "samples").id.get_offset() if rows else 0
    path = Path(file.filename)
    return [stand_in(row, path, dataset_offset) for row in rows]


def _deferred_format_1(file: h5py.File, rows: Rows) -> list[Deferred]:
    """Return stand-ins for format 1, which has one uncompressed dataset for each dtype."""
    path = Path(file.filename)
    datasets = {}
    for name in {row["trace_dtype"] for row in rows}:
        dataset = contiguous_dataset(file, f"samples/{name}")
        datasets[name] = dataset.id.get_offset(), numeric_dtype(dataset.dtype)
    deferred = []
    for row in rows:
        dataset_offset, dtype = datasets[row["trace_dtype"]]
        byte = dataset_offset + row["trace_offset"] * dtype.itemsize
        count = row["trace_npts"]
        deferred.append(
            Deferred(path=path, byte=byte, count=count, dtype=dtype, crc32=row["trace_crc32"])
        )
    return deferred


def _samples(file: h5py.File, rows: Rows) -> list[np.ndarray]:
    return [deferred.array for deferred in _deferred(file, rows)]


def _responses(file: h5py.File, keys: set[str]) -> dict[str, Response]:
    """Return the responses with these keys. The empty key stands for none, and is left out."""
    if not keys - {""}:
        return {}
    stored_keys = [key.decode() for key in contiguous_dataset(file, "responses/key")[:]]
    rows = [stored_keys.index(key) for key in keys - {""}]
    rows.sort()
    frequencies, gains = (
        contiguous_dataset(file, f"responses/{name}")[rows[0] : rows[-1] + 1]
        for name in ("frequency_hz", "gain")
    )
    responses = [
        Response(frequency_hz=frequencies[i], gain=gains[i]) for i in np.subtract(rows, rows[0])
    ]
    if [response.key for response in responses] != [stored_keys[row] for row in rows]:
        raise ValueError("a response fails its checksum")
    return {response.key: response for response in responses}
