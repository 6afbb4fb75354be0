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
#: The numeric columns, each with its lowest and highest valid value.
_NUMBER_COLUMNS = {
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
_TEXT_COLUMNS = (
    *("trace_name", "trace_channel", "trace_component_order"),
    *("station_network_code", "station_code", "station_location_code"),
)

Index = tuple[int | slice, ...]


def read_seisbench(path: Path) -> Waveforms:
    """Read a SeisBench waveforms file and the metadata file beside it. Samples load on demand."""
    rows = _rows(read_user_table(seisbench_metadata(path), ["trace_name"]))
    traces: list[Trace] = []
    # For each trace: its dataset, its index there, its component, and whether channels are last.
    locations: list[tuple[str, Index, int, bool]] = []
    with h5py.File(path, "r", locking=False) as file:
        data_format = _data_format(file)
        data = member(file, "data")
        channels_last = data_format.get("dimension_order") == "WC"
        for number, row in enumerate(rows):
            name, _, index_text = row["trace_name"].partition("$")
            index = _index(index_text)
            dataset = member(data, name)
            require_numbers(dataset)
            shape = np.broadcast_to(0, dataset.shape)[index].shape
            count, length = (1, *shape)[-2:]
            if channels_last and len(shape) > 1:
                count, length = length, count
            order = row["trace_component_order"] or data_format.get("component_order", "")
            if len(order) < count:
                raise Rejected("ambiguous", "no component_order names its traces' components")
            traces += _traces(row, number, order[:count], length, data_format, path)
            locations += [
                (dataset.name, index, component, channels_last) for component in range(count)
            ]

    def load(numbers: Sequence[int]) -> Iterator[np.ndarray]:
        with h5py.File(path, "r", locking=False) as file:
            for name, index, component, transposed in (locations[number] for number in numbers):
                block = member(file, name)[index]
                yield np.ascontiguousarray(
                    np.atleast_2d(block.T if transposed else block)[component]
                )

    return Waveforms(traces=traces, load=load)


def _data_format(file: h5py.File) -> dict[str, Any]:
    """Return the small values of the `data_format` group, with bytes decoded."""
    group = member(file, "data_format") if has(file, "data_format") else {}
    datasets = {name: member(group, name) for name in group}
    values = {name: dataset[()] for name, dataset in datasets.items() if dataset.size < 100}
    if isinstance(values.get("component_order"), np.ndarray):
        values["component_order"] = b"".join(values["component_order"])
    return {
        name: value.decode() if isinstance(value, bytes) else value
        for name, value in values.items()
    }


def _index(text: str) -> Index:
    """Parse the index that follows `$` in the name of a bucketed trace.

    >>> _index("5,:3,:6000")
    (5, slice(None, 3, None), slice(None, 6000, None))
    """
    index: list[int | slice] = []
    for axis in filter(None, text.split(",")):
        bounds = [int(bound) if bound.strip() else None for bound in axis.split(":")]
        index.append(slice(*bounds) if len(bounds) > 1 else bounds[0] or 0)
    return tuple(index)


def _rows(table: UserTable) -> list[dict[str, Any]]:
    """Return the metadata's rows. A pick's sample number is under the key `pick PHASE`."""
    columns = {name: table.text(name) for name in _TEXT_COLUMNS}
    columns |= {name: table.numbers(name, *limits) for name, limits in _NUMBER_COLUMNS.items()}
    columns |= {name: table.times_ns(name) for name in ("trace_start_time", "source_origin_time")}
    for heading in table.headings:
        if match := re.fullmatch(r"trace_(\w+)_arrival_sample", heading, re.I):
            phase = match[1].upper() if len(match[1]) == 1 else match[1]
            columns[f"pick {phase}"] = table.numbers(table.headings[heading])
    rows = zip(*(column.tolist() for column in columns.values()), strict=True)
    return [dict(zip(columns, row, strict=True)) for row in rows]


def _traces(
    row: dict[str, Any],
    number: int,
    order: str,
    length: int,
    data_format: dict[str, Any],
    path: Path,
) -> list[Trace]:
    """Return a trace with placeholder samples for each component in `order`."""
    rates = (
        row["trace_sampling_rate_hz"],
        1 / row["trace_dt_s"],
        data_format.get("sampling_rate", 0),
    )
    rate_hz = next((float(rate) for rate in rates if rate > 0), 0.0)
    if not rate_hz:
        raise Rejected("ambiguous", "neither its metadata nor data_format give a sampling rate")
    timed = row["trace_start_time"] != NO_TIME
    start_ns = row["trace_start_time"] if timed else number * _UNTIMED_APART_NS
    restituted = data_format.get("instrument_response") == "restituted"
    measurement: Any = data_format.get("measurement")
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
            units=measurement if restituted and measurement in get_args(Motion) else "",
            markers={
                name.removeprefix("pick "): after(start_ns, sample / rate_hz)
                for name, sample in row.items()
                if name.startswith("pick ") and math.isfinite(sample)
            },
            headers={name: value for name, value in headers.items() if math.isfinite(value)},
        )
        for component in order
    ]
