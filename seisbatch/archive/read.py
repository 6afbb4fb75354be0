"""Read archive files: their index alone, some of their records, or all that they hold."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from seisbatch.archive.columns import from_row
from seisbatch.archive.contents import Contents, Source
from seisbatch.archive.deferred import Deferred, Packed
from seisbatch.core.records import Event, Record, Response, Trace
from seisbatch.errors import SeisbatchError
from seisbatch.storage.hdf5 import Format, has, read_table, stored
from seisbatch.storage.retries import retry_io

FORMAT = Format("seisbatch-archive", 2, "Ingest its source files again, which rebuilds it.")

#: Where an archive file that cannot be read is put, so that it is rebuilt but never lost.
DAMAGED_SUFFIX = ".damaged"

Rows = list[dict[str, Any]]


@dataclass(frozen=True, kw_only=True)
class IndexEntry:
    """A record as the index knows it. `digest` changes whenever anything in the record does."""

    record_id: str
    event_id: str
    source_files: list[str]
    digest: str
    sample_count: int


@dataclass(frozen=True)
class Index:
    entries: list[IndexEntry]
    sources: list[Source]


@retry_io
def list_files(archive: Path) -> list[Path]:
    return sorted(path for path in archive.glob("*.h5") if not path.name.startswith("."))


def unmended(archive: Path) -> list[Path]:
    """Files that were set aside as damaged, and have not been built again."""
    return sorted(
        p for p in archive.glob(f"*.h5{DAMAGED_SUFFIX}") if not p.with_suffix("").exists()
    )


def require_files(archive: Path) -> list[Path]:
    if files := list_files(archive):
        return files
    raise SeisbatchError(
        f"{archive} holds no archive files" if archive.is_dir() else f"{archive} is not a folder",
        "Make an archive with `seisbatch ingest PATH --out ARCHIVE`, and give that folder.",
    )


@retry_io
def read_index(path: Path) -> Index:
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
    path: Path, rows: slice = slice(None), *, defer: bool = False
) -> tuple[list[Record], list[str]]:
    """Records by their place in the index, and their digests. See `Deferred` for `defer`."""
    with FORMAT.open(path) as file:
        summaries = _rows(file, "records", rows)
        if not summaries:
            return [], []
        first = summaries[0]["first_trace"]
        last = summaries[-1]["first_trace"] + summaries[-1]["trace_count"]
        traces = _traces(file, slice(first, last), _deferred if defer else _samples)
        labels, grades = _by_record(file, "labels", "time_ns"), _by_record(file, "grades", "grade")
    records = [
        Record(
            id=row["record_id"],
            traces=tuple(traces[row["first_trace"] - first :][: row["trace_count"]]),
            labels=labels.get(row["record_id"], {}),
            grades=grades.get(row["record_id"], {}),
            problem=row["problem"],
        )
        for row in summaries
    ]
    return records, [row["digest"] for row in summaries]


@retry_io
def read_sources(path: Path) -> tuple[list[Source], Event | None, bool]:
    """The files that it was made from, its event if it has one, and whether it holds labels."""
    with FORMAT.open(path) as file:
        sources = [Source(**row) for row in _rows(file, "sources")]
        if file.attrs["format_version"] == 1 and not all(s.names_event for s in sources):
            sources = _with_spans(sources, _traces(file, slice(None), _deferred))
        events = (from_row(row, np.empty(0), None).event for row in _rows(file, "traces", slice(1)))
        return (
            sources,
            next((e for e in events if e.id), None),
            has(file, "labels") or has(file, "grades"),
        )


def _with_spans(sources: list[Source], traces: list[Trace]) -> list[Source]:
    """Format 1 does not store them."""
    held: dict[str, list[Trace]] = {}
    for trace in traces:
        held.setdefault(trace.path, []).append(trace)
    return [source.spanning(held.get(source.path, [])) for source in sources]


@retry_io
def read_contents(path: Path, *, with_samples: bool = True) -> Contents:
    """Without samples, each trace holds a `Deferred`."""
    with FORMAT.open(path) as file:
        picked: dict[str, list[str]] = {}
        for row in _rows(file, "labels"):
            if row.get("from_catalogue"):
                picked.setdefault(row["record_id"], []).append(row["phase"])
        traces = _traces(file, slice(None), _samples if with_samples else _deferred)
        sources = [Source(**row) for row in _rows(file, "sources")]
        sources = _with_spans(sources, traces) if file.attrs["format_version"] == 1 else sources
        return Contents(
            traces=traces,
            picked=picked,
            sources={source.path: source for source in sources},
            labels=_by_record(file, "labels", "time_ns"),
            grades=_by_record(file, "grades", "grade"),
        )


@retry_io
def read_paths(path: Path) -> dict[str, list[str]]:
    """Where the files of each record were when they were ingested."""
    with FORMAT.open(path) as file:
        paths = [row["trace_path"] for row in _rows(file, "traces")]
        return {
            row["record_id"]: list(dict.fromkeys(paths[row["first_trace"] :][: row["trace_count"]]))
            for row in _rows(file, "records")
        }


@retry_io
def verify_file(path: Path) -> int:
    """Try the checksums of its tables, responses and samples, and count its traces."""
    with FORMAT.open(path) as file:
        for name in ("records", "labels", "grades", "sources"):
            _rows(file, name)
        keys = {row["trace_response"] for row in _rows(file, "traces")}
        if any(key != own.key for key, own in _responses(file, keys).items()):
            raise ValueError("a response fails its checksum")
        samples = _deferred(file, _rows(file, "traces"))
    for own in samples:
        own.load()
    return len(samples)


def _rows(file: h5py.File, name: str, rows: slice = slice(None)) -> list[dict[str, Any]]:
    if not has(file, name):
        return []
    table = read_table(file, name, rows)
    columns = (column.tolist() for column in table.values())
    return [dict(zip(table, row, strict=True)) for row in zip(*columns, strict=True)]


def _by_record(file: h5py.File, table: str, column: str) -> dict[str, dict[str, Any]]:
    found: dict[str, dict[str, Any]] = {}
    for row in _rows(file, table):
        found.setdefault(row["record_id"], {})[row["phase"]] = row[column]
    return found


def _traces(
    file: h5py.File, which: slice, fetch: Callable[[h5py.File, Rows], list[Any]]
) -> list[Trace]:
    rows = _rows(file, "traces", which)
    responses = _responses(file, {row["trace_response"] for row in rows})
    return [
        from_row(row, array, responses[row["trace_response"]] if row["trace_response"] else None)
        for row, array in zip(rows, fetch(file, rows), strict=True)
    ]


def _deferred(file: h5py.File, rows: Rows) -> list[Deferred]:
    """The arrays are contiguous, so a trace is a run of the file's bytes."""
    if file.attrs["format_version"] == 1:
        return _unpacked(file, rows)
    first = stored(file, "samples").id.get_offset() if rows else 0
    return [
        Packed(
            path=Path(file.filename),
            byte=first + row["trace_offset"],
            size=row["trace_bytes"],
            count=row["trace_npts"],
            dtype=_numbers(row["trace_dtype"]),
            crc32=row["trace_crc32"],
        )
        for row in rows
    ]


def _numbers(name: Any) -> np.dtype:
    if (dtype := np.dtype(name)).kind not in "iuf":
        raise ValueError("its samples are not numbers")
    return dtype


def _unpacked(file: h5py.File, rows: Rows) -> list[Deferred]:
    path, blocks = Path(file.filename), {}
    for name in {row["trace_dtype"] for row in rows}:
        dataset = stored(file, f"samples/{name}")
        blocks[name] = dataset.id.get_offset(), _numbers(dataset.dtype)
    found = []
    for row in rows:
        first, dtype = blocks[row["trace_dtype"]]
        byte, count = first + row["trace_offset"] * dtype.itemsize, row["trace_npts"]
        found.append(
            Deferred(path=path, byte=byte, count=count, dtype=dtype, crc32=row["trace_crc32"])
        )
    return found


def _samples(file: h5py.File, rows: Rows) -> list[np.ndarray]:
    return [own.array for own in _deferred(file, rows)]


def _responses(file: h5py.File, keys: set[str]) -> dict[str, Response]:
    if not keys - {""}:
        return {}
    known = [key.decode() for key in stored(file, "responses/key")[:]]
    rows = [known.index(key) for key in keys - {""}]
    rows.sort()
    frequencies, gains = (
        stored(file, f"responses/{n}")[rows[0] : rows[-1] + 1] for n in ("frequency_hz", "gain")
    )
    responses = [
        Response(frequency_hz=frequencies[i], gain=gains[i]) for i in np.subtract(rows, rows[0])
    ]
    return {known[row]: response for row, response in zip(rows, responses, strict=True)}
