"""The surface-wave features against the plain version, and the cost of the whole job."""

import numpy as np

from benchmarks import harness, plain
from seisbatch.methods.surface.features import features

_RECORDS = (500, 3000)


def compare() -> None:
    rng, source = np.random.default_rng(0), np.array([6, 15, 90, 7000.0])
    records = [rng.normal(size=(2, 3, length)) for length in rng.integers(222, 4000, 20)]
    seconds = harness.race(
        {
            "plain NumPy and SciPy": lambda: [
                plain.surface_features(own[0, i], own[1, i], source)
                for own in records
                for i in range(3)
            ],
            "seisbatch": lambda: [features(own[0], own[1], source) for own in records],
        }
    )
    harness.show("302 features, per waveform", seconds, "plain NumPy and SciPy", 3 * len(records))


def whole_job() -> None:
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
