"""A quick part of the table of nulls and of the false shares, and what must still be measured."""

import pytest

from tests import harness
from tests.accuracy import false_shares, nulls, spoiled
from tests.accuracy.in_memory import Scan
from tests.accuracy.margins import at_least


@pytest.mark.parametrize(
    ("job", "null"),
    [
        *(("ss", null) for null in ("no precursors", "false distances", "foreshock")),
        ("pp", "false origin time"),
        ("ss-stacks", "no precursors"),
        ("ss-stacks", "false places"),
        ("onset", "noise"),
        ("pcp", "aftershock"),
        ("surface-qc", "false distances"),
    ],
)
def test_nothing_false_is_claimed(data, job, null):
    assert not any(nulls.false_claims(job, null, seed=0).values())


@pytest.mark.parametrize("name", ["s410s", "pp", "onset"])
def test_targets_and_decoys_score_alike_in_real_noise(data, name):
    measured = false_shares.shares(name, 300, seed=0, tried=(0.0,))
    assert measured["honest"] and measured["fairness"]["ks_p_value"] > 0.001
    assert measured["fairness"]["targets_above_the_top_tenth_of_decoys"] < 0.18


def test_another_groups_stacks_show_both_precursors(data):
    measured = false_shares.regional()
    assert measured["both_accepted"] >= at_least(29 / 40, 40)
    assert measured["both_accepted"] > measured["by_the_threshold"]
    assert measured["in_noise_controls"] <= 0.05


def test_pp_in_the_coda_of_p_is_accepted_and_the_coda_is_no_reflector(data):
    job = harness.job("pp", "prepare.max_depth_km=150")
    scan = Scan(job, harness.records(harness.ingested("chile-2010")))
    results = scan.judge(job).results
    assert results.picks.query("phase == 'PP'")["accepted"].mean() > 0.75
    assert not nulls.any_claim(scan.summarise(job, results))


def test_a_real_foreshock_is_declined_by_its_slowness(data):
    job = harness.job("ss")
    records = spoiled.with_foreshock(spoiled.real_records("loyalty-2017"), 120)
    reflectors = Scan(job, records).summarise(job).values["reflectors"]
    (peak,) = (row for row in reflectors["declined"] if abs(row["depth_km"] - 300) < 25)
    assert peak["declined"] == "moves like SS" and abs(peak["slowness_s_per_deg"]) < 0.08
    assert all(row["depth_km"] > 380 for row in reflectors["all_records"])
