"""Time the array step on one core against ObsPy's `array_processing`, and time ellipticity."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import obspy
from obspy.signal.array_analysis import array_processing

from benchmarks import reporting, timing
from seisbatch.core.records import Record
from seisbatch.earth import legs, paths
from seisbatch.earth.paths import KM_PER_DEG
from seisbatch.engine.scanning.batches import Batcher, detect
from seisbatch.engine.scanning.prepare import prepare_records
from seisbatch.methods.onset.arrays.measure import measure
from seisbatch.methods.onset.settings import JobSettings
from tests import harness
from tests.accuracy import plain

_FOLDER = harness.DATA / "chile-2010"
#: ObsPy's grid spans as many s/° as the vespagram does, at its coarsest step.
_REACH, _STEP = 5 / KM_PER_DEG, 0.2 / KM_PER_DEG


def _streams(groups: Sequence[Sequence[Record]], stations: dict[str, Any]) -> list[obspy.Stream]:
    """Return each group's filtered 20 s around PcP, with the predicted moveout taken out."""

    def window(record: Record) -> obspy.Trace:
        trace = record.traces[0]
        path = _FOLDER / "waveforms" / trace.source_file
        inventory = stations[f"{trace.network}.{trace.station}"]
        distance_deg = paths.path_of(record).distance_deg
        samples = plain.core_window(path, inventory, record.event, "PcP", distance_deg)
        latitude, longitude = record.station_deg
        place = {"latitude": latitude, "longitude": longitude, "elevation": 0}
        return obspy.Trace(samples / samples.std(), {"delta": 0.01, "coordinates": place})

    return [obspy.Stream([window(record) for record in group]) for group in groups]


def _search(streams: Sequence[obspy.Stream]) -> None:
    """Search the slownesses with ObsPy: the target alone, without alignment, errors or decoys."""
    for stream in streams:
        start = stream[0].stats.starttime
        grid = (-_REACH, _REACH, -_REACH, _REACH, _STEP)
        array_processing(stream, 2, 0.1, *grid, -1e9, -1e9, 1, 3, start, start + 19.9, 0)


def main(archive: Path) -> None:
    """Ingest the real event into `archive`, and print the three tables of times."""
    harness.seisbatch("ingest", _FOLDER, "--out", archive)
    job = harness.job("pcp")
    records = harness.records(archive)
    detector = job.method.detector(job.model, harness.one_core())
    settings = job.settings
    without_decoys = harness.job("pcp", "arrays.decoys=0").settings
    assert isinstance(settings, JobSettings) and isinstance(without_decoys, JobSettings)
    usable = set(prepare_records(job, records, "").windows.table["record_id"])
    groups = [
        [records[row] for row in rows if records[row].id in usable]
        for rows in job.method.groups(records).values()
    ]
    stations = plain.read_stations(_FOLDER / "stations")

    def measure_all(chosen: Sequence[Sequence[Record]], keys: JobSettings = settings) -> None:
        for group in chosen:
            measure("", group, keys, detector)

    variants: dict[str, Callable[[], object]] = {
        "ObsPy, from raw records": lambda: _search(_streams(groups, stations)),
        "its array_processing alone": partial(_search, _streams(groups, stations)),
        "seisbatch, from the archive": partial(measure_all, groups, without_decoys),
        "with up to ten decoys": partial(measure_all, groups),
    }
    title = f"{len(groups)} groups of chile-2010, {sum(map(len, groups))} sensors, per group"
    timing.show(title, timing.best_times(variants, rounds=2), next(iter(variants)), len(groups))

    # Real groups are small, so larger ones are made of the sensors nearest to one of them.
    middle = max(groups, key=len)[0].station_deg
    nearest = sorted(
        (record for group in groups for record in group),
        key=lambda record: np.hypot(*np.subtract(record.station_deg, middle)),
    )
    seconds = timing.best_times(
        {f"{count} sensors": partial(measure_all, [nearest[:count]]) for count in (10, 40, 160)}
    )
    timing.show("One group, as it grows", seconds, "10 sensors")

    ray_paths = [paths.path_of(record) for record in records]

    def ellipticity() -> None:
        distances, azimuths = np.array([(ray.distance_deg, ray.azimuth_deg) for ray in ray_paths]).T
        rays = legs.of("prem", "PcP", distances, [record.event.depth_km for record in records])
        rays.ellipticity_s([record.event.latitude_deg for record in records], azimuths)

    def scan() -> None:
        detect(Batcher(detector, 32), prepare_records(job, records, "").windows)

    seconds = timing.best_times({"prepare and scan": scan, "ellipticity": ellipticity}, rounds=2)
    timing.show("PcP, per record", seconds, "prepare and scan", len(records))


if __name__ == "__main__":
    reporting.require_real_data()
    with harness.scratch() as folder:
        main(folder)
