"""Prepare the 2017 Loyalty Islands earthquake's records with seisbatch and with ObsPy."""

from pathlib import Path
from typing import Any

import numpy as np

from seisbatch.core.records import Event
from seisbatch.engine.job import Job
from seisbatch.engine.scanning.prepare import prepare_records
from seisbatch.methods.protocol import Windows
from tests import harness
from tests.accuracy import plain

FOLDER = harness.DATA / "loyalty-2017"


def prepared(job: Job, archive: Path) -> tuple[Windows, Event]:
    """Read and prepare all records of an archive, without a cache. Return also the first event."""
    records = harness.records(archive)
    return prepare_records(job, records, "").windows, records[0].event


def sensors_of(windows: Windows) -> list[tuple[str, str, float]]:
    """Return each window's sensor code, its station (NET.STA) and its distance in degrees."""
    sensors = [record_id.partition(".")[2] for record_id in windows.table["record_id"]]
    pairs = zip(sensors, windows.table["distance_deg"], strict=True)
    return [(sensor, sensor.rsplit(".", 2)[0], distance) for sensor, distance in pairs]


def ss_by_obspy(windows: Windows, event: Event, stations: dict[str, Any]) -> dict[int, np.ndarray]:
    """Return the same SS windows as ObsPy prepares them, by their row in `windows`.

    Sensors without three components are left out, since ObsPy cannot rotate them.
    """
    files = plain.files_by_sensor(FOLDER / "waveforms")
    return {
        row: plain.ss_window(files[sensor], stations[station], event, distance)
        for row, (sensor, station, distance) in enumerate(sensors_of(windows))
        if len(files[sensor]) == 3
    }


def correlations(windows: Windows, references: dict[int, np.ndarray]) -> np.ndarray:
    """Return the correlation of each reference with the window in its row."""
    return np.array(
        [np.corrcoef(windows.samples[row], samples)[0, 1] for row, samples in references.items()]
    )
