"""Time the surface-wave features against the plain version, and time the whole job."""

import numpy as np

from benchmarks import timing
from seisbatch.methods.surface.features import features
from tests import harness
from tests.accuracy import plain

_RECORDS = (500, 3000)


def compare() -> None:
    """Print the time of the features, per waveform of random noise."""
    rng = np.random.default_rng(0)
    source = np.array([6, 15, 90, 7000.0])
    # Each record holds the surface-wave window and the one before it, in three components.
    records = [rng.normal(size=(2, 3, length)) for length in rng.integers(222, 4000, 20)]
    seconds = timing.best_times(
        {
            "plain NumPy and SciPy": lambda: [
                plain.surface_features(record[0, component], record[1, component], source)
                for record in records
                for component in range(3)
            ],
            "seisbatch": lambda: [features(record[0], record[1], source) for record in records],
        }
    )
    timing.show("302 features, per waveform", seconds, "plain NumPy and SciPy", 3 * len(records))


def whole_job() -> None:
    """Print the cost of the job on two archives, and from their difference that of a record."""
    costs = []
    for count in _RECORDS:
        with harness.scratch() as folder:
            harness.seisbatch(
                "simulate", "surface-qc", "--records", count, "--out", folder / "a", "--ranks", 2
            )
            costs.append(
                harness.seisbatch(
                    "run", "surface-qc", "--archive", folder / "a", "--out", folder / "o"
                )
            )
    each_s = (costs[1].seconds - costs[0].seconds) / (_RECORDS[1] - _RECORDS[0])
    print("\nArchive to labels and report on one core, raw three-component records")
    for count, cost in zip(_RECORDS, costs, strict=True):
        print(f"  {count:,} records: {cost.seconds:.0f} s, {cost.peak_gb:.2f} GB")
    print(
        f"  {1000 * each_s:.1f} ms a record; extrapolated, 100,000 take {each_s * 1e5 / 60:.0f} min"
    )


if __name__ == "__main__":
    harness.one_core()
    compare()
    whole_job()
