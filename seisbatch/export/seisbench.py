"""The prepared windows as a SeisBench dataset, with picks as labels. A work unit is a bucket."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from seisbatch.archive import read
from seisbatch.core.records import Record
from seisbatch.core.times import NS, after, iso
from seisbatch.engine.gathering.csv_files import finished_job
from seisbatch.engine.parallel.ranks import World
from seisbatch.engine.scanning.plan import make_plan
from seisbatch.engine.scanning.prepare import prepare_unit, windows_of
from seisbatch.errors import SeisbatchError
from seisbatch.export.finished import FinishedJob, flags
from seisbatch.methods.protocol import Seismograms, Windows
from seisbatch.storage.files import digest, write_bytes
from seisbatch.storage.hdf5 import Format
from seisbatch.text.tables import csv_bytes

_FORMAT = Format("seisbench-dataset", 1, "Export it again.")
#: A tenth of the events each is set aside for testing and for development.
_SPLITS = ("test", "dev", *["train"] * 8)


def write(finished: FinishedJob, out: Path) -> str:
    """Write waveforms.hdf5 and metadata.csv into the folder `out`. Return a line for the user."""
    job = finished_job(finished.folder, finished.archive)
    rows: list[dict[str, Any]] = []
    window_cache = windows_of(job)
    with _FORMAT.create(out / "waveforms.hdf5") as file:
        for number, unit in enumerate(make_plan(job, World()).units):
            windows = prepare_unit(job, window_cache, unit).windows
            if len(windows):
                seismograms = _with_z_component(job.method.seismograms(windows))
                file[f"data/bucket{number}"] = seismograms.samples
                unit_rows = slice(unit.first, unit.first + unit.count)
                records = read.read_records(finished.archive / unit.file, unit_rows, defer=True)[0]
                by_id = {record.id: record for record in records}
                rows += _metadata_rows(f"bucket{number}", windows, seismograms, by_id, finished)
        if not rows:
            raise SeisbatchError(
                f"{finished.folder} has no windows", "See its records.csv for why."
            )
        file["data_format/dimension_order"] = "CW"
        file["data_format/component_order"] = seismograms.components
    write_bytes(out / "metadata.csv", csv_bytes(pd.DataFrame(rows)))
    return f"Wrote {len(rows):,} windows to {out}"


def _with_z_component(seismograms: Seismograms) -> Seismograms:
    """Add a copy of the first component as Z, if the seismograms have none of Z, N and E.

    SeisBench loads those three unless it is told otherwise, and fills missing ones with zeros.
    """
    if set(seismograms.components) & set("ZNE"):
        return seismograms
    samples = np.concatenate([seismograms.samples, seismograms.samples[:, :1]], axis=1)
    return replace(seismograms, samples=samples, components=seismograms.components + "Z")


def _metadata_rows(
    bucket: str,
    windows: Windows,
    seismograms: Seismograms,
    records: dict[str, Record],
    job: FinishedJob,
) -> Iterator[dict[str, Any]]:
    """Yield the row of metadata.csv for each window of a bucket."""
    _, components, length = seismograms.samples.shape
    starts_s = np.broadcast_to(seismograms.start_s, len(windows))
    rates_hz = np.broadcast_to(seismograms.rate_hz, len(windows))
    for row, group in enumerate(windows.groups):
        record = records[windows.table["record_id"][row]]
        trace, event = record.traces[0], record.event
        rate_hz = float(rates_hz[row])
        start_ns = after(int(windows.table["reference_ns"][row]), float(starts_s[row]))
        yield {
            "trace_name": f"{bucket}${row},:{components},:{length}",
            "trace_name_original": record.id,
            "split": _SPLITS[int(digest(group), 16) % len(_SPLITS)],
            "trace_start_time": np.datetime_as_string(
                np.datetime64(start_ns, "ns"), "us", "UTC"
            ).item(),
            "trace_sampling_rate_hz": rate_hz,
            "trace_channel": trace.channel[:-1],
            "station_network_code": trace.network,
            "station_code": trace.station,
            "station_location_code": trace.location,
            "station_latitude_deg": record.station_deg[0],
            "station_longitude_deg": record.station_deg[1],
            "source_id": event.id,
            "source_origin_time": iso(event.time_ns).item(),
            "source_latitude_deg": event.latitude_deg,
            "source_longitude_deg": event.longitude_deg,
            "source_depth_km": event.depth_km,
            "source_magnitude": event.magnitude,
            **_pick_columns(job.picks.get(record.id, []), start_ns, rate_hz),
        }


def _pick_columns(picks: list[dict[str, Any]], start_ns: int, rate_hz: float) -> dict[str, Any]:
    """Return the metadata of a window's picks, which are given with the likeliest first."""
    columns = {}
    for pick in reversed(picks):  # so that the likeliest of a phase overwrites the others
        values: dict[str, Any] = {
            "arrival_sample": round((pick["time_ns"] - start_ns) / NS * rate_hz, 3),
            "status": "automatic" if pick["accepted"] else "declined",
            **flags(pick),
        }
        for name, value in values.items():
            columns[f"trace_{pick['phase']}_{name}"] = value
    return columns
