"""A trace's metadata as a row of the archive's `traces` table, under SeisBench's names."""

import json
from functools import lru_cache
from typing import Any

import numpy as np

from seisbatch.archive.deferred import checksum
from seisbatch.core.records import Event, Response, Trace

_TRACE = {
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
_EVENT = {
    "source_id": "id",
    "source_origin_time_ns": "time_ns",
    "source_latitude_deg": "latitude_deg",
    "source_longitude_deg": "longitude_deg",
    "source_depth_km": "depth_km",
    "source_magnitude": "magnitude",
}
#: Format 1 lacks these columns.
TENSOR, NOTE = ADDED = "source_moment_tensor", "trace_note"


def describe(trace: Trace) -> dict[str, Any]:
    """The columns that do not depend on the samples."""
    return {
        **{column: getattr(trace, name) for column, name in _TRACE.items()},
        **{column: getattr(trace.event, name) for column, name in _EVENT.items()},
        TENSOR: json.dumps(trace.event.moment_tensor) if trace.event.moment_tensor else "",
        NOTE: trace.note,
        "trace_markers": json.dumps(trace.markers, sort_keys=True),
        "trace_headers": json.dumps(trace.headers, sort_keys=True),
        "trace_response": trace.response.key if trace.response else "",
    }


def to_row(trace: Trace) -> dict[str, Any]:
    return {
        **describe(trace),
        "trace_dtype": trace.samples.dtype.name,
        "trace_npts": len(trace.samples),
        "trace_crc32": checksum(trace.samples),
    }


def _mapping(text: str) -> dict[str, Any]:
    return {} if text == "{}" else json.loads(text)


@lru_cache(maxsize=1)  # a file's traces nearly all have the same
def _event(tensor: str, *values: Any) -> Event:
    known = dict(zip(_EVENT.values(), values, strict=True))
    return Event(**known, moment_tensor=tuple(json.loads(tensor or "[]")))


def from_row(row: dict[str, Any], samples: np.ndarray, response: Response | None) -> Trace:
    return Trace(
        **{name: row[column] for column, name in _TRACE.items()},
        event=_event(row.get(TENSOR, ""), *(row[column] for column in _EVENT)),
        markers=_mapping(row["trace_markers"]),
        headers=_mapping(row["trace_headers"]),
        note=row.get(NOTE, ""),
        samples=samples,
        response=response,
    )
