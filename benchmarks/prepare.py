"""Prepare for SS on one core, against a per-record ObsPy and TauP loop, on real records."""

from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import harness, loyalty, plain
from seisbatch.core.records import Event
from seisbatch.methods.protocol import Windows


def by_obspy(windows: Windows, event: Event, stations: dict[str, Any]) -> dict[int, np.ndarray]:
    """By row. ObsPy rotates only those that have three components."""
    files = plain.files_by_sensor(loyalty.FOLDER / "waveforms")
    return {
        row: plain.ss_window(files[sensor], stations[station], event, distance)
        for row, (sensor, station, distance) in enumerate(loyalty.usable(windows))
        if len(files[sensor]) == 3
    }


def correlations(windows: Windows, theirs: dict[int, np.ndarray]) -> np.ndarray:
    return np.array([np.corrcoef(windows.samples[row], own)[0, 1] for row, own in theirs.items()])


def main(archive: Path) -> None:
    ingest = harness.seisbatch("ingest", loyalty.FOLDER, "--out", archive)
    job, stations = harness.job("ss"), plain.read_stations(loyalty.FOLDER / "stations")
    windows, event = loyalty.prepared(job, archive)
    found = correlations(windows, by_obspy(windows, event, stations))
    alone = harness.job("ss", "decoys.count=0")
    seconds = harness.race(
        {
            "ObsPy loop, station files already read": lambda: by_obspy(windows, event, stations),
            "seisbatch, from the archive": lambda: loyalty.prepared(alone, archive),
            "with its decoys": lambda: loyalty.prepared(job, archive),
        },
        rounds=2,
    )
    harness.show("Prepare for SS, per usable record", seconds, next(iter(seconds)), len(found))
    print(f"  least correlation among {len(found)} windows: {found.min():.5f}")
    print(f"  ingest, once for all jobs: {ingest.seconds:.0f} s")


if __name__ == "__main__":
    loyalty.require()
    harness.one_core()
    with harness.scratch() as folder:
        main(folder)
