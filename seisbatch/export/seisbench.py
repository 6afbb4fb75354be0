"""The prepared windows as a SeisBench dataset, a bucket to a work unit, with picks as labels."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from seisbatch import methods
from seisbatch.archive import read
from seisbatch.core.records import Record
from seisbatch.core.times import NS, after, iso
from seisbatch.engine.job import Job
from seisbatch.engine.parallel.ranks import World
from seisbatch.engine.scanning.plan import make_plan
from seisbatch.engine.scanning.prepare import prepare_unit, windows_of
from seisbatch.engine.workspace.rerun import as_scanned
from seisbatch.errors import SeisbatchError
from seisbatch.export.finished import Finished, flags
from seisbatch.jobfile import checking
from seisbatch.methods.protocol import Seismograms, Windows
from seisbatch.storage.files import digest, write_bytes
from seisbatch.storage.hdf5 import Format
from seisbatch.text.tables import csv_bytes

_FORMAT = Format("seisbench-dataset", 1, "Export it again.")
#: A tenth of the events each is set aside for testing and for development.
_SPLITS = ("test", "dev", *["train"] * 8)


def write(finished: Finished, out: Path) -> str:
    provenance = finished.summary["provenance"]
    values = provenance["settings"]
    settings = checking.validate(
        methods.settings_class(values["method"]), values, str(finished.folder)
    )
    job = Job(name=provenance["job"], settings=settings, out=finished.folder)
    job = replace(as_scanned(job), archive=finished.archive)
    rows: list[dict[str, Any]] = []
    shelf = windows_of(job)
    with _FORMAT.create(out / "waveforms.hdf5") as file:
        for number, unit in enumerate(make_plan(job, World()).units):
            if len(windows := prepare_unit(job, shelf, unit).windows):
                shown = _also_as_z(job.method.seismograms(windows))
                file[f"data/bucket{number}"] = shown.samples
                own = slice(unit.first, unit.first + unit.count)
                records = {
                    r.id: r
                    for r in read.read_records(finished.archive / unit.file, own, defer=True)[0]
                }
                rows += _rows(f"bucket{number}", windows, shown, records, finished)
        if not rows:
            raise SeisbatchError(
                f"{finished.folder} has no windows", "See its records.csv for why."
            )
        file["data_format/dimension_order"] = "CW"
        file["data_format/component_order"] = shown.components
    write_bytes(out / "metadata.csv", csv_bytes(pd.DataFrame(rows)))
    return f"Wrote {len(rows):,} windows to {out}"


def _also_as_z(shown: Seismograms) -> Seismograms:
    """SeisBench loads Z, N and E unless it is told otherwise, and pads those that it lacks with
    zeros."""
    if set(shown.components) & set("ZNE"):
        return shown
    samples = np.concatenate([shown.samples, shown.samples[:, :1]], axis=1)
    return replace(shown, samples=samples, components=shown.components + "Z")


def _rows(
    bucket: str, windows: Windows, shown: Seismograms, records: dict[str, Record], job: Finished
) -> Iterator[dict[str, Any]]:
    _, components, length = shown.samples.shape
    starts_s, rates_hz = (
        np.broadcast_to(own, len(windows)) for own in (shown.start_s, shown.rate_hz)
    )
    for row, group in enumerate(windows.groups):
        record, rate_hz = records[windows.table["record_id"][row]], float(rates_hz[row])
        trace, event = record.traces[0], record.event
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
            **{
                f"trace_{pick['phase']}_{name}": value
                for pick in reversed(job.picks.get(record.id, ()))  # so that the likeliest stands
                for name, value in (
                    ("arrival_sample", round((pick["time_ns"] - start_ns) / NS * rate_hz, 3)),
                    ("status", "automatic" if pick["accepted"] else "declined"),
                    *flags(pick).items(),
                )
            },
        }
