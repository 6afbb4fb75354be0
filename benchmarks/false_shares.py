"""Are the decoys fair, and is the stated share of false picks true? In real noise and coda."""

import sys
from functools import partial
from typing import Any

import numpy as np
from scipy.stats import ks_2samp

from benchmarks import harness, loyalty, nulls, spoiled
from benchmarks.false_picks import CASES
from benchmarks.in_memory import Scan
from seisbatch.core.qvalues import TargetDecoy
from seisbatch.methods.protocol import PLANTED_SNR

Measures = dict[str, Any]

SHARES = (0.0, 0.1, 0.5)
_STATIONS = 10


def _scan(name: str, share: float, count: int, seed: int) -> Scan:
    """Scan records of which this share holds the case's phase."""
    case = CASES[name]
    key = f"simulate.absent={1 - share}" if case.null else f"simulate.planted={share}"
    # Rays of under 9° are traced one by one, which would take most of the time.
    keys = ["prepare.distance_deg=[10, 80]"] if case.job in ("pcp", "pkikp") else []
    keys += ["simulate.reflectors=[]"] if case.null else []  # no decoy can count true arrivals
    records = spoiled.planted(
        case.job,
        case.background,
        (*case.keys, *keys, key),
        count // _STATIONS,
        _STATIONS,
        np.random.default_rng(seed),
    )
    return Scan(harness.job(case.job), records)


def _scores(target_decoy: TargetDecoy) -> list[np.ndarray]:
    """A search whose candidate is vetoed, or that has none, scores lowest."""
    sides = target_decoy.targets, target_decoy.decoys
    return [side["score"].where(side["not_vetoed"], -1).to_numpy(float) for side in sides]


def fairness(target_decoy: TargetDecoy) -> Measures:
    """Compare the scores of targets and decoys, of which neither holds the phase."""
    targets, decoys = _scores(target_decoy)
    return {
        "searches": [len(targets), len(decoys)],
        "ks_p_value": ks_2samp(targets, decoys).pvalue,
        "targets_above_the_top_tenth_of_decoys": np.mean(targets > np.quantile(decoys, 0.9)),
    }


def shares(
    name: str, count: int = 600, seed: int = 100, tried: tuple[float, ...] = SHARES
) -> Measures:
    """For each share and rule: the accepted picks, how many are said to be false, and how many are.

    A pick counts as false if nothing was planted in its record.
    """
    case, found = CASES[name], dict[str, Any]()
    for share in tried:
        scan = _scan(name, share, count, seed)
        table = scan.prepared.windows.table
        empty = set(table["record_id"][np.nan_to_num(table[PLANTED_SNR + case.phase]) == 0])
        row = found[f"{share:.0%}"] = {}
        for rule, keys in nulls.RULES.items():
            judged = scan.judge(harness.job(case.job, *keys))
            picks = judged.results.picks
            accepted = picks.loc[picks["accepted"] & (picks["phase"] == case.phase), "record_id"]
            stated = np.nan_to_num(judged.results.false_shares[case.phase]) * len(accepted)
            false = int(accepted.isin(empty).sum())
            row[rule] = [len(accepted), round(stated, 1), false]
            found["honest"] = found.get("honest", True) and bool(false <= 1.5 * stated + 2)
        if not share:
            found["fairness"] = fairness(judged.target_decoy[case.phase])
    return found


def unbroken_noise(seed: int = 100) -> Measures:
    """Test the decoys of surface waves in noise that is not mirrored, as planted noise is."""
    job, rng = (
        harness.job("surface-qc", "prepare.distance_deg=[5, 20]"),
        np.random.default_rng(seed),
    )
    records = [*spoiled.real_records("loyalty-2017"), *spoiled.real_records("chile-2010")]
    judged = Scan(job, spoiled.before_p(records, rng)).judge(job)
    accepted = judged.results.picks.query("phase == 'Rayleigh'")["accepted"].sum()
    return fairness(judged.target_decoy["Rayleigh"]) | {"accepted": accepted}


def regional(rows: slice = slice(None), picker: str = "dense") -> Measures:
    """How often both precursors are accepted in another group's stacks, and in their controls.

    All stacks are judged together, and the `rows` are counted.
    """
    job = harness.job("ss-stacks", f"picker={picker}")

    def both(noise: np.random.Generator | None, *keys: str) -> float:
        records = spoiled.stacks("regional-stacks", noise=noise)
        picks = Scan(job, records).judge(harness.job("ss-stacks", *keys)).results.picks
        named = picks[picks["accepted"] & picks["phase"].isin(["S410S", "S660S"])]
        counts = named["record_id"].value_counts()
        return float(np.mean([counts.get(record.id) == 2 for record in records[rows]]))

    return {
        "both_accepted": both(None),
        "by_the_threshold": both(None, "gather.accept_by=threshold"),
        "in_noise_controls": np.mean([both(np.random.default_rng(seed)) for seed in range(10)]),
    }


if __name__ == "__main__":
    loyalty.require()
    harness.one_core()
    harness.report(
        {
            **{name: partial(shares, name) for name in CASES},
            "unbroken-noise": unbroken_noise,
            "regional": regional,
            "regional-set-aside": partial(regional, slice(20, None)),
            "regional-xcorr": partial(regional, picker="xcorr"),
        },
        sys.argv[1:],
    )
