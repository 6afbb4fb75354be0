"""SeisBench datasets: plain, bucketed or chunked, with their picks as markers."""

import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, get_args

import h5py
import numpy as np

from seisbatch.core.records import Event, Motion, Trace
from seisbatch.core.times import NO_TIME, NS, after
from seisbatch.errors import Rejected
from seisbatch.ingest.detect import seisbench_metadata
from seisbatch.ingest.formats.catalogues import DEEPEST_KM
from seisbatch.ingest.waveforms import Waveforms, placeholder, require_numbers
from seisbatch.storage.hdf5 import has, member
from seisbatch.text.tables import UserTable, read_user_table

#: Traces without a start time are set this far apart from 1970 on, so that each is a record.
_UNTIMED_APART_NS = 10_000 * NS
_NUMBERS = {
    "station_latitude_deg": (-90, 90),
    "station_longitude_deg": (-180, 360),
    "station_elevation_m": (-math.inf, math.inf),
    "source_latitude_deg": (-90, 90),
    "source_longitude_deg": (-180, 360),
    "source_depth_km": (-DEEPEST_KM, DEEPEST_KM),
    "source_magnitude": (-math.inf, math.inf),
    "trace_sampling_rate_hz": (1e-6, math.inf),
    "trace_dt_s": (1e-9, math.inf),
    "path_ep_distance_km": (0, math.inf),
    "path_back_azimuth_deg": (-360, 360),
}
_TEXTS = (
    *("trace_name", "trace_channel", "trace_component_order"),
    *("station_network_code", "station_code", "station_location_code"),
)

Index = tuple[int | slice, ...]


def read_seisbench(path: Path) -> Waveforms:
    """`path` is a waveforms file. Its metadata file lies beside it."""
    rows = _rows(read_user_table(seisbench_metadata(path), ["trace_name"]))
    traces: list[Trace] = []
    places: list[tuple[str, Index, int, bool]] = []
    with h5py.File(path, "r", locking=False) as file:
        layout, data = _data_format(file), member(file, "data")
        channels_last = layout.get("dimension_order") == "WC"
        for number, row in enumerate(rows):
            name, _, where = row["trace_name"].partition("$")
            index, dataset = _index(where), member(data, name)
            require_numbers(dataset)
            shape = np.broadcast_to(0, dataset.shape)[index].shape
            count, length = (1, *shape)[-2:][:: -1 if channels_last and len(shape) > 1 else 1]
            order = row["trace_component_order"] or layout.get("component_order", "")
            if len(order) < count:
                raise Rejected("ambiguous", "no component_order names its traces' components")
            traces += _traces(row, number, order[:count], length, layout, path)
            places += [(dataset.name, index, i, channels_last) for i in range(count)]

    def load(numbers: Sequence[int]) -> Iterator[np.ndarray]:
        with h5py.File(path, "r", locking=False) as file:
            for name, index, component, last in (places[number] for number in numbers):
                block = member(file, name)[index]
                yield np.ascontiguousarray(np.atleast_2d(block.T if last else block)[component])

    return Waveforms(traces=traces, load=load)


def _data_format(file: h5py.File) -> dict[str, Any]:
    group = member(file, "data_format") if has(file, "data_format") else {}
    datasets = {name: member(group, name) for name in group}
    values = {name: own[()] for name, own in datasets.items() if own.size < 100}
    if isinstance(values.get("component_order"), np.ndarray):
        values["component_order"] = b"".join(values["component_order"])
    return {name: v.decode() if isinstance(v, bytes) else v for name, v in values.items()}


def _index(text: str) -> Index:
    """
    >>> _index("5,:3,:6000")
    (5, slice(None, 3, None), slice(None, 6000, None))
    """
    parts = [
        [int(end) if end.strip() else None for end in p.split(":")] for p in text.split(",") if p
    ]
    return tuple(slice(*ends) if len(ends) > 1 else ends[0] or 0 for ends in parts)


def _rows(table: UserTable) -> list[dict[str, Any]]:
    columns = {name: table.text(name) for name in _TEXTS}
    columns |= {name: table.numbers(name, *limits) for name, limits in _NUMBERS.items()}
    columns |= {name: table.times_ns(name) for name in ("trace_start_time", "source_origin_time")}
    for written in table.headings:
        if pick := re.fullmatch(r"trace_(\w+)_arrival_sample", written, re.I):
            phase = pick[1].upper() if len(pick[1]) == 1 else pick[1]
            columns[f"pick {phase}"] = table.numbers(table.headings[written])
    rows = zip(*(column.tolist() for column in columns.values()), strict=True)
    return [dict(zip(columns, row, strict=True)) for row in rows]


def _traces(
    row: dict[str, Any], number: int, order: str, length: int, layout: dict[str, Any], path: Path
) -> list[Trace]:
    rates = (row["trace_sampling_rate_hz"], 1 / row["trace_dt_s"], layout.get("sampling_rate", 0))
    if not (rate_hz := next((float(rate) for rate in rates if rate > 0), 0.0)):
        raise Rejected("ambiguous", "neither its metadata nor data_format give a sampling rate")
    timed = row["trace_start_time"] != NO_TIME
    start_ns = row["trace_start_time"] if timed else number * _UNTIMED_APART_NS
    processed = layout.get("instrument_response") == "restituted"
    measurement: Any = layout.get("measurement")
    headers = {"dist": row["path_ep_distance_km"], "baz": row["path_back_azimuth_deg"]}
    location = row["station_location_code"].strip("-").removesuffix(".0")
    return [
        Trace(
            network=row["station_network_code"],
            station=row["station_code"] or f"{path.stem}-{number}",
            location=location.zfill(2) if location.isdigit() else location,  # 00 was read as 0
            channel=row["trace_channel"][:2] + component,
            start_ns=start_ns,
            rate_hz=rate_hz,
            samples=placeholder(length),
            path=str(path),
            event=Event(
                time_ns=row["source_origin_time"] if timed else NO_TIME,
                latitude_deg=row["source_latitude_deg"],
                longitude_deg=row["source_longitude_deg"],
                depth_km=row["source_depth_km"],
                magnitude=row["source_magnitude"],
            ),
            latitude_deg=row["station_latitude_deg"],
            longitude_deg=row["station_longitude_deg"],
            elevation_m=row["station_elevation_m"],
            units=measurement if processed and measurement in get_args(Motion) else "",
            markers={
                name.removeprefix("pick "): after(start_ns, sample / rate_hz)
                for name, sample in row.items()
                if name.startswith("pick ") and math.isfinite(sample)
            },
            headers={name: value for name, value in headers.items() if math.isfinite(value)},
        )
        for component in order
    ]
