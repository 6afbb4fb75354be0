"""From archive to maps at a tenth of the paper's size and at its full size, on two ranks."""

import json
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import harness
from seisbatch.earth import geometry, reflectors

PAPER_RECORDS, PAPER_PICKS = 58_567, 53_618


def stages(count: int, folder: Path) -> dict[str, harness.Cost]:
    common = ("ss", "--archive", folder / "archive", "--ranks", 2, "--cache", folder / "cache")
    harness.seisbatch(
        "simulate", "ss", "--records", count, "--out", folder / "archive", "--ranks", 2
    )
    return {
        "prepare and scan": harness.seisbatch("scan", *common, "--out", folder / "out"),
        "scan of prepared records": harness.seisbatch("scan", *common, "--out", folder / "again"),
        "gather, stacks and report": harness.seisbatch("gather", *common, "--out", folder / "out"),
    }


def table_of_picks(count: int, path: Path) -> Path:
    """A fifth each on the two trends, and the rest anywhere."""
    rng = np.random.default_rng(0)
    distance, kind = rng.triangular(100, 110, 175, count), rng.integers(5, size=count)
    trends = [reflectors.model_offset_s("iasp91", phase, distance) for phase in ("S410S", "S660S")]
    offset = np.select([kind == 0, kind == 1], trends, rng.uniform(-340, -60, count))
    latitude, longitude = geometry.coordinates(rng.normal(size=(count, 3)))
    columns = {
        "record_id": np.arange(count),
        "offset_s": offset + rng.normal(0, 3, count),
        "quality": rng.uniform(0.6, 1, count),
        "distance_deg": distance,
        "bounce_latitude": latitude,
        "bounce_longitude": longitude,
    }
    pd.DataFrame(columns).round(3).to_csv(path, index=False)
    return path


def compare(name: str, tenth: harness.Cost, whole: harness.Cost) -> None:
    cells = "".join(f"{cost.seconds:>8.0f} s{cost.peak_gb:>6.2f} GB" for cost in (tenth, whole))
    print(f"  {name:<28}{cells}{whole.seconds / tenth.seconds:>7.1f}× the time", flush=True)


def main() -> None:
    costs = []
    for count in (PAPER_RECORDS // 10, PAPER_RECORDS):
        with harness.scratch() as folder:
            costs.append(stages(count, folder))
            planted = json.loads((folder / "out" / "summary.json").read_text())["planted"]
    print(f"\n{PAPER_RECORDS // 10:,} and {PAPER_RECORDS:,} simulated raw records, two ranks")
    for name in costs[0]:
        compare(name, costs[0][name], costs[1][name])
    for phase, row in planted["stacks"].items():
        print(
            f"  {phase}: {row['rms_error_km']:.1f} km RMS from the planted, {row['count']:,} caps"
        )
    print(f"\n{PAPER_PICKS:,} and {10 * PAPER_PICKS:,} picks from a table, one rank")
    with harness.scratch() as folder:
        tables = (table_of_picks(n * PAPER_PICKS, folder / f"{n}.csv") for n in (1, 10))
        few, many = (
            harness.seisbatch("gather", "ss", "--picks", t, "--out", folder / "out") for t in tables
        )
    compare("gather and report", few, many)


if __name__ == "__main__":
    main()
