"""q-values and verdicts, against their definitions and against planted truth."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import fisher_exact

from seisbatch.core.qvalues import Tally, TargetDecoy
from seisbatch.methods.ss.report.trends import bunched, fit_trend
from seisbatch.methods.ss.settings import Gather

seeds = st.integers(0, 10**6)


def target_decoy(targets, decoys):
    return TargetDecoy(
        *(pd.DataFrame({"score": scores, "not_vetoed": True}) for scores in (targets, decoys))
    )


@given(seeds, st.integers(1, 40), st.integers(1, 80))
def test_a_q_value_is_the_lowest_share_at_which_a_pick_is_kept(seed, count, decoy_count):
    rng = np.random.default_rng(seed)
    targets, decoys = rng.integers(0, 15, count) * 1.0, rng.integers(0, 10, decoy_count) * 1.0

    def share(score):
        return ((decoys >= score).sum() + 1) * count / decoy_count / (targets >= score).sum()

    expected = [min(1, *(share(low) for low in targets[targets <= target])) for target in targets]
    assert target_decoy(targets, decoys).q_value(targets) == pytest.approx(expected)


def test_the_false_share_at_a_q_value_is_about_that_value():
    rng, shares = np.random.default_rng(0), []
    for _ in range(40):
        is_arrival = rng.random(400) < 0.3
        targets = rng.normal(size=400) + 3 * is_arrival
        kept = target_decoy(targets, rng.normal(size=800)).q_value(targets) <= 0.1
        shares.append(np.mean(~is_arrival[kept]))
    # The decoys stand for all targets, of which only 70% can be false.
    assert np.mean(shares) == pytest.approx(0.07, abs=0.015)


def test_a_few_records_cannot_give_a_small_q_value():
    assert target_decoy([9.0, 8, 7], [0.0] * 6).q_value(np.array([9.0])) == pytest.approx(1 / 6)


@pytest.mark.parametrize(
    ("tally", "better", "phrase"),
    [
        (Tally(500, 200, 1000, 19), True, "about 10 of these 200 picks are false"),
        (Tally(500, 12, 1000, 23), False, "about 12 of these 12 picks are false"),
        (Tally(500, 1, 1000, 0), False, "no better than decoys"),
        (Tally(1, 1, 10, 0), False, "too few to tell"),
        (Tally(10**5, 1200, 10**5, 1000), False, "no better than decoys"),
        (Tally(500, 0, 1000, 3), False, "no pick is accepted"),
    ],
)
def test_the_verdict(tally, better, phrase):
    assert tally.beats_decoys == better and phrase in tally.sentence("PcP")


@pytest.mark.parametrize("count", [30, 300, 5000])
def test_shuffled_and_random_times_give_no_trend(count):
    rng = np.random.default_rng(count)
    distance = rng.uniform(100, 170, count)
    planted = -157 - 0.25 * (distance - 125) + rng.normal(0, 2, count)

    def fit(offset):
        return fit_trend(distance, offset, np.ones(count), (-185, -135), Gather())

    assert fit(planted).slope_s_per_deg == pytest.approx(-0.25, abs=0.06)
    for offset in (rng.permutation(planted), rng.uniform(-185, -135, count)):
        trend = fit(offset)
        assert np.isnan(trend.slope_s_per_deg) and "shuffled" in trend.note


def test_times_at_one_distance_must_bunch():
    rng = np.random.default_rng(0)
    assert bunched(rng.normal(-156, 3, 30), (-185, -135))
    assert not bunched(rng.uniform(-185, -135, 300), (-185, -135))


@pytest.mark.parametrize("accepted", range(0, 30, 2))
def test_better_than_decoys_is_fishers_test(accepted):
    tally = Tally(40, accepted, 90, 4)
    chance = fisher_exact([[accepted, 40 - accepted], [4, 86]], "greater").pvalue
    assert tally.beats_decoys == (chance <= 0.01 and tally.false_share <= 2 / 3)
