"""Measure in real noise and coda whether decoys are fair, and stated false shares are true."""

from typing import Any

import numpy as np
from scipy.stats import ks_2samp

from seisbatch.core.qvalues import TargetDecoy
from seisbatch.methods.protocol import PLANTED_SNR
from tests import harness
from tests.accuracy import nulls, spoiled
from tests.accuracy.false_picks import CASES
from tests.accuracy.in_memory import Scan
from tests.harness import Measures

#: The phase is planted in these shares of the records.
SHARES = (0.0, 0.1, 0.5)
_STATIONS_PER_EVENT = 10


def _scan(name: str, share: float, count: int, seed: int, *other_keys: str) -> Scan:
    """Scan `count` records, of which this share holds the case's phase.

    `other_keys` change how they are simulated.
    """
    case = CASES[name]
    keys = list(case.keys)
    if case.job in ("pcp", "pkikp"):
        # Rays of under 9° are traced one by one, which would take most of the time.
        keys.append("prepare.distance_deg=[10, 80]")
    if case.decoy_rule:
        # Other reflectors are left out, since no decoy can count true arrivals.
        keys += ["simulate.reflectors=[]", f"simulate.absent={1 - share}"]
    else:
        keys.append(f"simulate.planted={share}")
    keys += other_keys
    events = count // _STATIONS_PER_EVENT
    rng = np.random.default_rng(seed)
    records = spoiled.planted(case.job, case.background, keys, events, _STATIONS_PER_EVENT, rng)
    return Scan(harness.job(case.job), records)


def _scores(target_decoy: TargetDecoy) -> list[np.ndarray]:
    """Return the targets' and the decoys' scores. A vetoed or missing candidate scores lowest."""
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
    """Compare the stated with the true number of false picks, for one of the `CASES`.

    For each share that is `tried` and each of `nulls.RULES`, it lists the accepted picks, how many
    of them are said to be false, and how many are. A pick is false if nothing was planted in its
    record. `honest` says that the false picks never exceed 1.5 times the stated number, plus 2.
    """
    case = CASES[name]
    measures: dict[str, Any] = {}
    for share in tried:
        scan = _scan(name, share, count, seed)
        table = scan.prepared.windows.table
        empty = set(table["record_id"][np.nan_to_num(table[PLANTED_SNR + case.phase]) == 0])
        row = measures[f"{share:.0%}"] = {}
        for rule, keys in nulls.RULES.items():
            judged = scan.judge(harness.job(case.job, *keys))
            picks = judged.results.picks
            accepted = picks.loc[picks["accepted"] & (picks["phase"] == case.phase), "record_id"]
            stated = np.nan_to_num(judged.results.false_shares[case.phase]) * len(accepted)
            false_count = int(accepted.isin(empty).sum())
            row[rule] = [len(accepted), round(stated, 1), false_count]
            honest = bool(false_count <= 1.5 * stated + 2)
            measures["honest"] = measures.get("honest", True) and honest
        if not share:
            measures["fairness"] = fairness(judged.target_decoy[case.phase])
    return measures


def side_lobes(seed: int = 100) -> Measures:
    """Compare the searches for an absent S410S with their decoys, between two other reflectors."""
    scan = _scan("s410s", 0, 600, seed, "simulate.reflectors=[[300, 0.02], [520, 0.02]]")
    judged = scan.judge(harness.job("ss"))
    accepted = judged.results.picks.query("accepted and phase == 'S410S'")
    return fairness(judged.target_decoy["S410S"]) | {
        "accepted": len(accepted),
        "stated_false_share": judged.results.false_shares["S410S"],
    }


def unbroken_noise(seed: int = 100) -> Measures:
    """Test the decoys of surface waves in noise that is not mirrored, as planted noise is."""
    job = harness.job("surface-qc", "prepare.distance_deg=[5, 20]")
    rng = np.random.default_rng(seed)
    records = [*spoiled.real_records("loyalty-2017"), *spoiled.real_records("chile-2010")]
    judged = Scan(job, spoiled.before_p(records, rng)).judge(job)
    accepted = judged.results.picks.query("phase == 'Rayleigh'")["accepted"].sum()
    return fairness(judged.target_decoy["Rayleigh"]) | {"accepted": accepted}


def regional(rows: slice = slice(None), picker: str = "dense") -> Measures:
    """Return how often both precursors are accepted in another group's stacks, and in controls.

    All stacks are judged together, but only the `rows` are counted.
    """
    job = harness.job("ss-stacks", f"picker={picker}")

    def share_with_both(noise: np.random.Generator | None, *keys: str) -> float:
        records = spoiled.stacks("regional-stacks", noise=noise)
        picks = Scan(job, records).judge(harness.job("ss-stacks", *keys)).results.picks
        precursors = picks[picks["accepted"] & picks["phase"].isin(["S410S", "S660S"])]
        counts = precursors["record_id"].value_counts()
        return float(np.mean([counts.get(record.id) == 2 for record in records[rows]]))

    return {
        "both_accepted": share_with_both(None),
        "by_the_threshold": share_with_both(None, "gather.accept_by=threshold"),
        "in_noise_controls": np.mean(
            [share_with_both(np.random.default_rng(seed)) for seed in range(10)]
        ),
    }
