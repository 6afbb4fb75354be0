"""Print the table of nulls: how often each job gives a false trend, map, median or reflector.

python -m benchmarks.nulls [--seeds FIRST END] [JOB | JOB/NULL]...
"""

import argparse
import multiprocessing
from collections.abc import Sequence
from functools import partial

import numpy as np

from benchmarks import reporting
from tests import harness
from tests.accuracy.nulls import NULLS, RULES, false_claims

#: No threshold was chosen on these seeds.
SEEDS = range(100, 120)
#: Rules were set with the usual seeds of these rows in view, so they take fresh ones.
_FRESH_SEEDS = {
    ("pp", "foreshock, 8 events"): range(120, 140),
    ("surface-qc", "false origin time"): range(140, 160),
}


def main(names: Sequence[str], chosen_seeds: range | None, processes: int) -> None:
    """Print the rows that are named as JOB or JOB/NULL, or else all, and their false claims."""
    rows = [(job, null) for job, nulls in NULLS.items() for null in nulls]
    if names:
        rows = [(job, null) for job, null in rows if job in names or f"{job}/{null}" in names]
    print(f"Runs with a false claim, of {len(chosen_seeds or SEEDS)}:")
    print(f"{'':<40}" + "".join(f"{rule:>9}" for rule in RULES))
    for job, null in rows:
        seeds = chosen_seeds or _FRESH_SEEDS.get((job, null), SEEDS)
        NULLS[job][null].records(np.random.default_rng(0))  # the workers inherit what this reads
        with multiprocessing.get_context("fork").Pool(processes) as pool:
            runs = pool.map(partial(false_claims, job, null), seeds, chunksize=1)
        counts = (sum(bool(run[rule]) for run in runs) for rule in RULES)
        print(f"{job:<12}{null:<28}" + "".join(f"{count:>9}" for count in counts), flush=True)
        for seed, run in zip(seeds, runs, strict=True):
            distinct = list(dict.fromkeys(claim for claims in run.values() for claim in claims))
            if distinct:
                print(f"    seed {seed}: {'; '.join(distinct[:4])}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--seeds", nargs=2, type=int)
    parser.add_argument("--processes", type=int, default=2)
    arguments = parser.parse_args()
    reporting.require_real_data()
    harness.one_core()
    with harness.RUN:
        chosen_seeds = range(*arguments.seeds) if arguments.seeds else None
        main(arguments.names, chosen_seeds, arguments.processes)
