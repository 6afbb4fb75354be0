"""Raw record to pick on one core, against an ObsPy and TauP loop with the same networks."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import obspy
import torch

from benchmarks import harness, loyalty, plain
from seisbatch.engine.job import Job
from seisbatch.engine.scanning.batches import Batcher, detect
from seisbatch.engine.scanning.prepare import prepare_records
from seisbatch.methods.pmp.picker import Picker
from seisbatch.methods.protocol import Detections, Windows


def _ours(
    name: str, archive: Path, detector: Callable[[Windows], Detections]
) -> dict[str, Callable[[], None]]:
    """The baseline's work, and the default, which also searches decoys."""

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
    job, stations = harness.job(name), plain.read_stations(loyalty.FOLDER / "stations")
    phase = job.settings.prepare.model_dump()["phase"]
    detector = job.method.detector(job.model, device)
    windows, event = loyalty.prepared(job, archive)
    names = windows.table["source_files"]
    verticals = [next(n for n in own.split(";") if "BHZ__" in n) for own in names]

    def loop() -> None:
        for file, (_, station, distance) in zip(verticals, loyalty.usable(windows), strict=True):
            path = loyalty.FOLDER / "waveforms" / file
            samples = plain.core_window(path, stations[station], event, phase, distance)
            detector(Windows({}, (samples / np.abs(samples).max())[None].astype(np.float32)))

    seconds = harness.race({"ObsPy loop": loop, **_ours(name, archive, detector)})
    harness.show(f"{name} on real records, per usable record", seconds, "ObsPy loop", len(windows))


def pmp(folder: Path, device: torch.device) -> None:
    """seisbatch reads simulated records, and the loop ObsPy's example record of about that size."""
    job = harness.job("pmp")
    assert job.model is not None
    picker, inventory = Picker(job.model, device), obspy.read_inventory()
    harness.seisbatch("simulate", "pmp", "--records", 128, "--out", folder / "pmp")
    obspy.read().select(component="Z").write(folder / "one.mseed", "MSEED")

    def loop() -> None:
        for number in range(128):
            samples = plain.pmp_input(folder / "one.mseed", inventory, 50.0 + number, 10.0)
            picker.predict(samples[None])

    seconds = harness.race({"ObsPy loop": loop, **_ours("pmp", folder / "pmp", picker)})
    harness.show("pmp on short records, per record", seconds, "ObsPy loop", 128)


def memory(folder: Path) -> None:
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
        loyalty.require()
        harness.seisbatch("ingest", loyalty.FOLDER, "--out", scratch / "real")
        for job_name in ("pcp", "pkikp"):
            core_phase(job_name, scratch / "real", core)
