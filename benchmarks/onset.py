"""Time raw record to pick on one core, against an ObsPy and TauP loop with the same networks."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import obspy
import torch

from benchmarks import reporting, timing
from seisbatch.engine.job import Job
from seisbatch.engine.scanning.batches import Batcher, detect
from seisbatch.engine.scanning.prepare import prepare_records
from seisbatch.methods.pmp.picker import Picker
from seisbatch.methods.protocol import Detections, Windows
from tests import harness
from tests.accuracy import loyalty, plain


def _variants(
    name: str, archive: Path, detector: Callable[[Windows], Detections]
) -> dict[str, Callable[[], None]]:
    """Return seisbatch doing the baseline's work, and doing its default, which adds decoys."""

    def run(job: Job) -> None:
        prepared = prepare_records(job, harness.records(archive), "")
        for windows in (prepared.windows, prepared.decoys):
            if len(windows):
                detect(Batcher(detector, 32), windows)

    return {
        "seisbatch, from the archive": partial(run, harness.job(name, "decoys.count=0")),
        "with its decoys": partial(run, harness.job(name)),
    }


def core_phase(name: str, archive: Path, device: torch.device) -> None:
    """Print the times of the job `pcp` or `pkikp` on the archive of the real event."""
    job = harness.job(name)
    stations = plain.read_stations(loyalty.FOLDER / "stations")
    phase = job.settings.prepare.model_dump()["phase"]
    detector = job.method.detector(job.model, device)
    windows, event = loyalty.prepared(job, archive)
    file_lists = [joined.split(";") for joined in windows.table["source_files"]]
    verticals = [next(file for file in files if "BHZ__" in file) for files in file_lists]

    def loop() -> None:
        sensors = loyalty.sensors_of(windows)
        for file, (_, station, distance) in zip(verticals, sensors, strict=True):
            path = loyalty.FOLDER / "waveforms" / file
            samples = plain.core_window(path, stations[station], event, phase, distance)
            detector(Windows({}, (samples / np.abs(samples).max())[None].astype(np.float32)))

    seconds = timing.best_times({"ObsPy loop": loop, **_variants(name, archive, detector)})
    timing.show(f"{name} on real records, per usable record", seconds, "ObsPy loop", len(windows))


def pmp(folder: Path, device: torch.device) -> None:
    """Print the times of `pmp`.

    seisbatch reads simulated records, and the loop reads ObsPy's example record of about that size.
    """
    job = harness.job("pmp")
    assert job.model is not None
    picker = Picker(job.model, device)
    inventory = obspy.read_inventory()
    harness.seisbatch("simulate", "pmp", "--records", 128, "--out", folder / "pmp")
    obspy.read().select(component="Z").write(folder / "one.mseed", "MSEED")

    def loop() -> None:
        for number in range(128):
            samples = plain.pmp_input(folder / "one.mseed", inventory, 50.0 + number, 10.0)
            picker.predict(samples[None])

    seconds = timing.best_times({"ObsPy loop": loop, **_variants("pmp", folder / "pmp", picker)})
    timing.show("pmp on short records, per record", seconds, "ObsPy loop", 128)


def memory(folder: Path) -> None:
    """Print the peak memory and the time of whole runs on simulated records."""
    print("\nPeak memory of a rank in `run` on 2,000 simulated records")
    for name in ("pcp", "pmp"):
        archive = folder / f"{name}-archive"
        harness.seisbatch("simulate", name, "--records", 2000, "--out", archive, "--ranks", 2)
        cost = harness.seisbatch("run", name, "--archive", archive, "--out", folder / f"{name}-out")
        print(f"  {name}: {cost.peak_gb:.2f} GB, {cost.seconds:.0f} s")


if __name__ == "__main__":
    core = harness.one_core()
    with harness.scratch() as scratch:
        memory(scratch)
        pmp(scratch, core)
        reporting.require_real_data()
        harness.seisbatch("ingest", loyalty.FOLDER, "--out", scratch / "real")
        for job_name in ("pcp", "pkikp"):
            core_phase(job_name, scratch / "real", core)
