"""Convert traces to and from rows of the archive's `traces` table, under SeisBench's names."""

import json
from collections.abc import Mapping
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from seisbatch.archive.deferred import Blocked, Copied, Packed, checksum
from seisbatch.core.records import Event, Response, Trace

#: For each column, the field of `Trace` that it holds.
_TRACE_FIELDS = {
    "station_network_code": "network",
    "station_code": "station",
    "station_location_code": "location",
    "trace_channel": "channel",
    "trace_start_time_ns": "start_ns",
    "trace_sampling_rate_hz": "rate_hz",
    "trace_path": "path",
    "station_latitude_deg": "latitude_deg",
    "station_longitude_deg": "longitude_deg",
    "station_elevation_m": "elevation_m",
    "trace_azimuth_deg": "azimuth_deg",
    "trace_dip_deg": "dip_deg",
    "trace_units": "units",
}
#: For each column, the field of `Event` that it holds.
_EVENT_FIELDS = {
    "source_id": "id",
    "source_origin_time_ns": "time_ns",
    "source_latitude_deg": "latitude_deg",
    "source_longitude_deg": "longitude_deg",
    "source_depth_km": "depth_km",
    "source_magnitude": "magnitude",
}
#: Format 1 lacks these columns, and format 2 the last two.
ADDED = "source_moment_tensor", "trace_note", "trace_encoding", "trace_doubt"
TENSOR, NOTE, ENCODING, DOUBT = ADDED
_STAND_INS: dict[str, type[Blocked]] = {kind.ENCODING: kind for kind in (Packed, Copied)}


def describe(trace: Trace) -> dict[str, Any]:
    """Return those columns of a trace's row that do not depend on its samples."""
    return {
        **{column: getattr(trace, name) for column, name in _TRACE_FIELDS.items()},
        **{column: getattr(trace.event, name) for column, name in _EVENT_FIELDS.items()},
        TENSOR: json.dumps(trace.event.moment_tensor) if trace.event.moment_tensor else "",
        NOTE: trace.note,
        DOUBT: trace.doubt,
        "trace_markers": _mapping_text(trace.markers),
        "trace_headers": _mapping_text(trace.headers),
        "trace_response": trace.response.key if trace.response else "",
    }


def to_row(trace: Trace) -> dict[str, Any]:
    """Return a trace's row, without the columns that locate its samples in the file."""
    return describe(trace) | describe_samples(trace.samples)


def describe_samples(samples: Any) -> dict[str, Any]:
    """Return the columns that give the type, number, checksum and encoding of some samples."""
    return {
        "trace_dtype": samples.dtype.name,
        "trace_npts": len(samples),
        "trace_crc32": checksum(samples),
        ENCODING: samples.ENCODING if isinstance(samples, Blocked) else "",
    }


def stand_in(row: dict[str, Any], path: Path, offset: int) -> Blocked:
    """Return a stand-in for a row's samples. `trace_offset` counts from `offset` in that file."""
    return _STAND_INS[row.get(ENCODING, "")](
        path=path,
        byte=offset + row["trace_offset"],
        size=row["trace_bytes"],
        count=row["trace_npts"],
        dtype=numeric_dtype(row["trace_dtype"]),
        crc32=row["trace_crc32"],
    )


def numeric_dtype(name: Any) -> np.dtype:
    """Return the type of this name, or raise `ValueError` unless it is of integers or floats."""
    dtype = np.dtype(name)
    if dtype.kind not in "iuf":
        raise ValueError("its samples are not numbers")
    return dtype


def _mapping_text(mapping: Mapping[str, Any]) -> str:
    return json.dumps(mapping, sort_keys=True) if mapping else "{}"


def _mapping(text: str) -> dict[str, Any]:
    return {} if text == "{}" else json.loads(text)


@lru_cache(maxsize=1)  # a file's traces nearly all have the same event
def _event(tensor_json: str, *values: Any) -> Event:
    fields = dict(zip(_EVENT_FIELDS.values(), values, strict=True))
    return Event(**fields, moment_tensor=tuple(json.loads(tensor_json or "[]")))


def from_row(row: dict[str, Any], samples: Any, response: Response | None) -> Trace:
    """Return the trace that a row describes, with these samples and this response."""
    return Trace(
        **{name: row[column] for column, name in _TRACE_FIELDS.items()},
        event=_event(row.get(TENSOR, ""), *(row[column] for column in _EVENT_FIELDS)),
        markers=_mapping(row["trace_markers"]),
        headers=_mapping(row["trace_headers"]),
        note=row.get(NOTE, ""),
        doubt=row.get(DOUBT, ""),
        samples=samples,
        response=response,
    )
