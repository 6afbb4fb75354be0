"""The real event on which preparation is compared with ObsPy."""

from pathlib import Path

from benchmarks import harness
from seisbatch.core.records import Event
from seisbatch.engine.job import Job
from seisbatch.engine.scanning.prepare import prepare_records
from seisbatch.methods.protocol import Windows

FOLDER = harness.DATA / "loyalty-2017"


def require() -> None:
    if not FOLDER.is_dir():
        print(f"\nLeft out: it needs {FOLDER}; set SEISBATCH_DATA.")
        raise SystemExit


def prepared(job: Job, archive: Path) -> tuple[Windows, Event]:
    """Read all records from the archive, and prepare them, without a cache."""
    records = harness.records(archive)
    return prepare_records(job, records, "").windows, records[0].event


def usable(windows: Windows) -> list[tuple[str, str, float]]:
    """Each window's sensor, station and distance."""
    sensors = [name.partition(".")[2] for name in windows.table["record_id"]]
    pairs = zip(sensors, windows.table["distance_deg"], strict=True)
    return [(sensor, sensor.rsplit(".", 2)[0], distance) for sensor, distance in pairs]
