"""The array step on one core against ObsPy's `array_processing`, and the cost of ellipticity."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import obspy
from obspy.signal.array_analysis import array_processing

from benchmarks import harness, loyalty, plain
from seisbatch.core.records import Record
from seisbatch.earth import legs, paths
from seisbatch.earth.paths import KM_PER_DEG
from seisbatch.engine.scanning.batches import Batcher, detect
from seisbatch.engine.scanning.prepare import prepare_records
from seisbatch.methods.onset.arrays.measure import measure
from seisbatch.methods.onset.settings import JobSettings

_FOLDER = harness.DATA / "chile-2010"
#: ObsPy's grid spans as many s/° as the vespagram does, at its coarsest step.
_REACH, _STEP = 5 / KM_PER_DEG, 0.2 / KM_PER_DEG


def _streams(groups: Sequence[Sequence[Record]], stations: dict[str, Any]) -> list[obspy.Stream]:
    """Each group's filtered 20 s around PcP, with the predicted moveout taken out."""

    def trace(record: Record) -> obspy.Trace:
        own, distance = record.traces[0], paths.path_of(record).distance_deg
        path = _FOLDER / "waveforms" / own.source_file
        inventory = stations[f"{own.network}.{own.station}"]
        samples = plain.core_window(path, inventory, record.event, "PcP", distance)
        place = {
            "latitude": record.station_deg[0],
            "longitude": record.station_deg[1],
            "elevation": 0,
        }
        return obspy.Trace(samples / samples.std(), {"delta": 0.01, "coordinates": place})

    return [obspy.Stream([trace(record) for record in own]) for own in groups]


def _search(streams: Sequence[obspy.Stream]) -> None:
    """Of the target alone: no alignment, errors or decoys."""
    for stream in streams:
        start = stream[0].stats.starttime
        grid = (-_REACH, _REACH, -_REACH, _REACH, _STEP)
        array_processing(stream, 2, 0.1, *grid, -1e9, -1e9, 1, 3, start, start + 19.9, 0)


def main(archive: Path) -> None:
    harness.seisbatch("ingest", _FOLDER, "--out", archive)
    job, records = harness.job("pcp"), harness.records(archive)
    settings, detector = job.settings, job.method.detector(job.model, harness.one_core())
    alone = harness.job("pcp", "arrays.decoys=0").settings
    assert isinstance(settings, JobSettings) and isinstance(alone, JobSettings)
    groups = [[records[i] for i in rows] for rows in job.method.groups(records).values()]
    usable = set(prepare_records(job, records, "").windows.table["record_id"])
    groups = [[record for record in own if record.id in usable] for own in groups]
    stations = plain.read_stations(_FOLDER / "stations")

    def ours(chosen: Sequence[Sequence[Record]], keys: JobSettings = settings) -> None:
        for own in chosen:
            measure("", own, keys, detector)

    entrants: dict[str, Callable[[], object]] = {
        "ObsPy, from raw records": lambda: _search(_streams(groups, stations)),
        "its array_processing alone": partial(_search, _streams(groups, stations)),
        "seisbatch, from the archive": partial(ours, groups, alone),
        "with up to ten decoys": partial(ours, groups),
    }
    title = f"{len(groups)} groups of chile-2010, {sum(map(len, groups))} sensors, per group"
    harness.show(title, harness.race(entrants, rounds=2), next(iter(entrants)), len(groups))

    # Real groups are small, so larger ones are made of the sensors nearest to one of them.
    middle = max(groups, key=len)[0].station_deg
    every = sorted(
        (record for own in groups for record in own),
        key=lambda record: np.hypot(*np.subtract(record.station_deg, middle)),
    )
    seconds = harness.race({f"{n} sensors": partial(ours, [every[:n]]) for n in (10, 40, 160)})
    harness.show("One group, as it grows", seconds, "10 sensors")

    ways = [paths.path_of(record) for record in records]

    def ellipticity() -> None:
        distances, azimuths = np.array([(own.distance_deg, own.azimuth_deg) for own in ways]).T
        rays = legs.of("prem", "PcP", distances, [record.event.depth_km for record in records])
        rays.ellipticity_s([record.event.latitude_deg for record in records], azimuths)

    def scan() -> None:
        detect(Batcher(detector, 32), prepare_records(job, records, "").windows)

    seconds = harness.race({"prepare and scan": scan, "ellipticity": ellipticity}, rounds=2)
    harness.show("PcP, per record", seconds, "prepare and scan", len(records))


if __name__ == "__main__":
    loyalty.require()
    with harness.scratch() as folder:
        main(folder)
