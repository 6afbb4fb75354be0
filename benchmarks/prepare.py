"""Time the preparation for SS on one core, against an ObsPy and TauP loop, on real records."""

from pathlib import Path

from benchmarks import reporting, timing
from tests import harness
from tests.accuracy import loyalty, plain

_BASELINE = "ObsPy loop, station files already read"


def main(archive: Path) -> None:
    """Ingest the real event into `archive`, and print the times and how well the windows agree."""
    ingest = harness.seisbatch("ingest", loyalty.FOLDER, "--out", archive)
    job = harness.job("ss")
    stations = plain.read_stations(loyalty.FOLDER / "stations")
    windows, event = loyalty.prepared(job, archive)
    correlations = loyalty.correlations(windows, loyalty.ss_by_obspy(windows, event, stations))
    without_decoys = harness.job("ss", "decoys.count=0")
    seconds = timing.best_times(
        {
            _BASELINE: lambda: loyalty.ss_by_obspy(windows, event, stations),
            "seisbatch, from the archive": lambda: loyalty.prepared(without_decoys, archive),
            "with its decoys": lambda: loyalty.prepared(job, archive),
        },
        rounds=2,
    )
    timing.show("Prepare for SS, per usable record", seconds, _BASELINE, len(correlations))
    print(f"  least correlation among {len(correlations)} windows: {correlations.min():.5f}")
    print(f"  ingest, once for all jobs: {ingest.seconds:.0f} s")


if __name__ == "__main__":
    reporting.require_real_data()
    harness.one_core()
    with harness.scratch() as folder:
        main(folder)
