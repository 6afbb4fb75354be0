"""Controls, the rule of acceptance, and the decoys of precursors, against planted truth."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from seisbatch.core.controls import Control
from seisbatch.core.qvalues import TargetDecoy
from seisbatch.dsp import spectral
from seisbatch.engine.gathering.decoys import calibrated
from seisbatch.jobfile import keys
from seisbatch.methods import claims
from seisbatch.methods.common import decide
from seisbatch.methods.protocol import GatherResults
from seisbatch.methods.ss.family import PP
from seisbatch.methods.ss.judge import screen
from seisbatch.methods.ss.picking import substitutes
from seisbatch.methods.ss.settings import Gather
from seisbatch.methods.surface.features import NAMES
from seisbatch.methods.surface.prepare import WindowParts
from seisbatch.report.maps import Layer
from tests import harness

TIME_S = np.arange(5001) / 10 - 400


def slope_control(distance, time, **options):
    def fit(assumed):
        return -np.std(time - assumed)

    return Control(
        claim="", exchanged="distances", geometry=distance, statistic=fit, **options
    ).run()


def test_times_that_ignore_distance_pass_only_by_chance():
    rng = np.random.default_rng(0)
    outcomes = [slope_control(*rng.normal(size=(2, 30)), max_p_value=0.1) for _ in range(100)]
    assert 2 <= sum(outcome.passed for outcome in outcomes) <= 20
    assert np.mean([outcome.p_value for outcome in outcomes]) == pytest.approx(0.5, abs=0.1)


def test_an_array_counts_once_however_many_stations_it_has():
    """Two events whose times happen to lie on the line prove nothing, and twelve do."""
    rng = np.random.default_rng(0)
    for count, passes in ((2, False), (12, True)):
        events = np.repeat(np.arange(count), 20)
        distance = 10.0 * events + rng.normal(0, 0.1, len(events))
        time = 10.0 * events + rng.normal(0, 1, len(events))
        assert slope_control(distance, time).passed
        assert slope_control(distance, time, events=events).passed == passes


def test_records_at_one_distance_are_untestable_and_do_not_fail():
    distance, time = np.random.default_rng(0).normal(0, (0.1, 3), (40, 2)).T
    assert slope_control(distance, time, least_change=1).verdict == "untestable"
    assert slope_control(30 * distance, time, least_change=1).verdict == "failed"


@pytest.mark.parametrize(
    ("kind", "verdict"), [("smooth", "passed"), ("shuffled", "failed"), ("flat", "untestable")]
)
def test_a_map_needs_its_own_places_unless_it_is_flat(kind, verdict):
    rng = np.random.default_rng(0)
    results = GatherResults(records=pd.DataFrame(), picks=pd.DataFrame())
    places = pd.DataFrame(rng.uniform(-30, 30, (150, 2)))
    relief = 8 * np.sin(places[0].to_numpy() / 10)
    values = {"smooth": relief, "shuffled": rng.permutation(relief), "flat": 0}[kind]
    values = values + rng.normal(size=150)
    outcome = claims.control_pattern(results, "map", places, values, np.ones(150), 20)
    assert outcome.verdict == verdict
    assert results.controls.outcomes["map"].verdict == verdict


def test_colours_reach_at_least_twice_the_error():
    values = np.linspace(409, 411, 50)
    layer = Layer(title="", label="km", values=values, errors=np.full(50, 6.0))
    assert layer.colour_limits() == pytest.approx((398, 422))
    assert Layer(title="", label="km", values=values).colour_limits()[1] < 411.1


@pytest.mark.parametrize("job", ["ss", "ss-stacks", "pp", "onset", "pcp", "pmp"])
def test_a_job_that_sets_a_threshold_keeps_its_meaning(job):
    def rule(*assignments):
        return harness.job(job, *assignments).settings.gather.accept_by

    assert (rule(), rule("gather.max_q_value=0.05")) == ("auto", "q_value")
    assert rule("gather.min_probability=0.5") == rule("gather.max_q_value=null") == "threshold"


def test_a_plugin_that_names_no_threshold_is_judged_as_before():
    assert keys.Gather().accept_by == "threshold"


def declined(targets, decoys, settings, veto=""):
    """Return why each target is declined, if the threshold lies at a score of 5."""
    sides = [pd.DataFrame({"score": scores, "not_vetoed": True}) for scores in (targets, decoys)]
    picks = sides[0].assign(phase="P", veto=veto, weak=np.where(sides[0]["score"] < 5, "low", ""))
    picks = picks.assign(**calibrated({"P": TargetDecoy(*sides).calibration}, picks))
    return decide(picks, settings)["declined"].tolist()


def test_by_default_q_values_decide_where_there_are_enough_decoys():
    faint, noise = np.linspace(3, 4, 40), np.linspace(0, 1, 40)
    assert declined(faint, noise, Gather()) == [""] * 40
    assert declined(faint[:5], noise[:5], Gather()) == ["low"] * 5
    assert declined(faint[:5] + 5, faint[:5] + 6, Gather()) == [""] * 5
    assert declined(faint, noise, Gather(min_probability=0.5)) == ["low"] * 40
    assert declined(faint + 5, faint + 5.01, Gather()) == ["high q-value"] * 40


def test_one_plain_pick_among_many_is_accepted_by_default():
    targets, decoys = [*np.linspace(0, 1, 99), 50.0], np.linspace(0, 1, 200)
    assert declined(targets, decoys, Gather()) == ["low"] * 99 + [""]
    assert "" not in declined(targets, decoys, Gather(max_q_value=0.1))


def test_only_a_pick_that_would_be_accepted_is_another_phase():
    targets, decoys = [0.5, 50.0], np.linspace(0, 1, 40)
    assert declined(targets, decoys, Gather(), "other phase: pP") == ["low", "other phase: pP"]
    assert declined(targets, decoys, Gather(), "nodal") == ["nodal"] * 2


def test_a_depth_phase_of_p_is_not_taken_for_a_precursor():
    """At 80°, P leads PP by 181 s, and sP from 150 km deep follows it by 52 s."""
    records = pd.DataFrame({"record_id": ["deep", "shallow"], "source_depth_km": [150.0, 5.0]})
    picks = records[["record_id"]].assign(
        phase="PdP", offset_s=-115.0, time_s=-115.0, probability=0.9, quality=np.nan, error_s=0.5
    )
    records = records.assign(distance_deg=80.0, kind="record", snr=20.0)
    assert screen(records, picks, Gather(), PP)["veto"].tolist() == ["other phase: sP", ""]


@given(st.integers(0, 10**6), st.sampled_from([(-185, -135), (-250, -200)]))
def test_a_decoy_keeps_the_main_phase_and_the_noise_but_not_the_precursor(seed, range_s):
    rng = np.random.default_rng(seed)
    main, precursor = (np.exp(-(((TIME_S - at) / 4) ** 2)) for at in (0, rng.uniform(*range_s)))
    noise = rng.normal(0, 0.01, len(TIME_S))
    record = main + 0.2 * precursor + noise
    searched = (range_s[0] < TIME_S) & (range_s[1] > TIME_S)
    decoys = substitutes.precursor_decoys(record, TIME_S, range_s, (-400, -262), 2)
    assert len(decoys) == 2
    for decoy in decoys:
        assert np.array_equal(decoy[TIME_S > -115], record[TIME_S > -115])
        assert decoy[searched].max() < 0.06 < record[searched].max()
        assert decoy[TIME_S < -100].std() == pytest.approx(record[TIME_S < -100].std(), rel=0.03)


def test_a_record_without_earlier_noise_has_its_range_negated():
    record = np.random.default_rng(0).normal(size=len(TIME_S))
    (decoy,) = substitutes.precursor_decoys(record, TIME_S, (-185, -135), (-300, -262), 2)
    searched = (TIME_S > -185) & (TIME_S < -135)
    assert np.array_equal(decoy[searched], -record[searched])


def test_a_decoy_keeps_the_ringing_of_the_filter_ahead_of_pp():
    time_s = np.arange(-400, 200, 0.1)
    sections = signal.butter(2, (1 / 50, 1 / 15), "bandpass", fs=10, output="sos")
    pp = signal.sosfiltfilt(sections, np.exp(-((time_s / 4) ** 2)))
    fitted = substitutes.ringing(pp, time_s, spectral.slowest_pole((1 / 50, 1 / 15), 2))
    at_p410p = (time_s > -105) & (time_s < -70)
    assert pp[at_p410p].max() > 0.001 * pp.max()
    assert np.abs(fitted - pp)[at_p410p].max() < 0.05 * np.abs(pp[at_p410p]).max()


def test_a_surface_decoy_differs_from_its_target_in_the_train_alone():
    method = harness.job("surface-qc", "simulate.distance_deg=[60, 90]").method
    record = method.simulate(1, np.random.default_rng(0))[0]
    window = method.prepare(record)
    decoy = method.decoys(record, window)[0]
    target, empty = (WindowParts.of(side.samples).features for side in (window, decoy))
    shared = [NAMES.index(name) for name in ("distance_km", "surface length", "before length")]
    assert np.array_equal(target[:, shared], empty[:, shared]) and decoy.values == window.values
    assert not np.allclose(target, empty)
