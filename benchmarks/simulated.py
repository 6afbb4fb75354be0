"""Evaluate each shipped model on held-out simulations, under its job's `simulate` keys."""

import json
import sys

from tests import harness

_SEED = "simulate.seed=100"
#: For each job: how many records to simulate, and the keys that differ from its defaults.
JOBS = {
    "ss": (800, "simulate.absent=0.3", "simulate.records_per_event=8"),
    "pcp": (3000, "simulate.phases=[PcP]", "simulate.records_per_event=8"),
    "pkikp": (3000, "simulate.phases=[PKiKP]", "simulate.seed=101", "simulate.records_per_event=8"),
    "onset": (2000,),
    "pmp": (4000, "simulate.records_per_event=8"),
    "surface-qc": (2000, "simulate.records_per_event=8"),
}


def main(names: list[str]) -> None:
    """Print the evaluation of each named job. The reports stay in build/accuracy."""
    folder = harness.BUILD / "accuracy"
    for name in names:
        count, *keys = JOBS[name]
        common = [name, "--ranks", 2, *harness.set_options([_SEED, *map(str, keys)])]
        harness.seisbatch(
            "simulate", *common, "--records", count, "--out", folder / f"{name}-archive"
        )
        harness.seisbatch(
            "evaluate", *common, "--archive", folder / f"{name}-archive", "--out", folder / name
        )
        evaluation = json.loads(
            (folder / name / "evaluation.json").read_text(),
            parse_float=lambda number: round(float(number), 4),
        )
        print(f"\n{name}: {count:,} simulated records; see {folder / name / 'evaluation.html'}")
        for key, value in evaluation.items():
            if key not in ("format_version", "provenance", "files"):
                print(f"  {key}: {json.dumps(value)}", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:] or list(JOBS))
