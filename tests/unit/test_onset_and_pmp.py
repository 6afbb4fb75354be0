import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from obspy.signal.trigger import aic_simple, classic_sta_lta

from seisbatch.earth.layered import Layers
from seisbatch.engine.scanning.prepare import prepare_records
from seisbatch.methods.onset import stalta
from seisbatch.methods.onset.arrays.search import ArrayTraces
from seisbatch.methods.onset.picker import on_extremum, read_maps
from seisbatch.methods.onset.prepare import TIME_S
from seisbatch.methods.pmp import moho
from seisbatch.methods.pmp.decoys import exchanged
from seisbatch.methods.pmp.pick_depths import with_depths
from seisbatch.methods.pmp.prepare import TIME_S as PMP_TIME_S
from seisbatch.methods.protocol import Windows
from tests import harness
from tests.helpers import onset_samples

CRUST = Layers((0, 5.5, 16, 32), (5.5, 6.3, 6.7, 7.8))


@given(st.integers(0, 1000))
def test_the_baseline_agrees_with_obspy(seed):
    samples = onset_samples(seed, onset_s=11, seconds=20).astype(float)
    assert stalta.sta_lta(samples[None], 20, 300)[0] == pytest.approx(
        classic_sta_lta(samples, 20, 300)
    )
    near = samples[900:1150]
    assert stalta.aic_split(near[None])[0] == aic_simple(near)[10:-11].argmin() + 10


@given(st.floats(-6, 6), st.floats(0.05, 1))
def test_picks_are_read_between_samples(time_s, lag_s):
    logits = -0.5 * ((TIME_S - np.array([[time_s], [time_s + lag_s]])) / 0.02) ** 2
    first_break, first_peak, error = read_maps(torch.tensor(logits[None]).clamp(min=-99), 7)
    assert (first_break.item(), first_peak.item()) == pytest.approx(
        (time_s, time_s + lag_s), abs=1e-3
    )
    assert error.item() == pytest.approx(0.02, abs=0.006)


def test_the_sign_changes_the_polarity_and_nothing_else():
    job = harness.job("onset")
    samples = onset_samples(onset_s=11.5, seconds=20)
    picks = job.method.detector(job.model, torch.device("cpu"))(
        Windows({}, np.array([samples, -samples]))
    ).picks
    assert picks["time_s"] == pytest.approx([1.5, 1.5], abs=0.05)
    assert picks["probability"].min() > 0.9 and picks["polarity"].sum() == 0


@given(st.floats(50, 100), st.floats(1, 12), st.floats(26, 40))
def test_the_moho_comes_back_from_its_time(distance, depth, planted):
    where = np.array([distance]), np.array([depth])
    lag_s = moho.lag_s(CRUST, *where, planted)
    assert moho.depth_km(CRUST, *where, lag_s, (15, 70)) == pytest.approx(planted, abs=0.1)


def test_an_impossible_time_gives_no_moho():
    assert np.isnan(moho.depth_km(CRUST, *np.array([[60.0], [5], [40]]), (15, 70))).all()


def test_pmpnet_takes_the_papers_input_and_loss():
    job = harness.job("pmp")
    windows = prepare_records(job, job.method.simulate(40, np.random.default_rng(0)), "").windows
    assert windows.samples.shape == (40, 297) and (windows.samples[:, :281].max(axis=1) == 1).all()
    assert windows.samples[:, 281:289] == pytest.approx(
        np.tile(windows.table["distance_km"][:, None], 8)
    )
    examples = job.method.learner.examples(windows, None)
    absent = examples["class"] == 0
    expected = moho.lag_s(CRUST, windows.table["distance_km"], windows.table["source_depth_km"], 32)
    assert examples["time_s"][absent] == pytest.approx(expected[examples["row"]][absent], abs=1e-5)

    batch = {"input": torch.zeros(2, 297), "class": torch.tensor([1, 0]), "time_s": torch.ones(2)}
    loss = job.method.learner.loss(
        (torch.full((2, 297), 0.25), torch.zeros(2), torch.zeros(2)), batch
    )
    assert loss.tolist() == pytest.approx([1.25 + 20 * np.log(2), 1.25 + np.log(2)])


@given(st.floats(50, 200), st.floats(1, 15), st.floats(22, 48))
def test_the_true_moho_is_one_of_the_two_that_are_given(distance, depth, planted):
    where = np.array([distance]), np.array([depth])
    first, other = moho.depths_km(CRUST, *where, moho.lag_s(CRUST, *where, planted), (15, 70))
    assert np.isnan(first) or np.fmin(abs(first - planted), abs(other - planted)) <= 3


def test_the_default_threshold_undoes_the_class_weight():
    records = pd.DataFrame({"record_id": [0], "distance_km": 90.0, "source_depth_km": 2.0})
    picks = pd.DataFrame({"record_id": 0, "offset_s": 2.0, "probability": [0.7, 0.9, 0.96]})

    def passing(weight, *keys):
        screened = harness.job("pmp", *keys).method.screen(
            records, picks.assign(class_weight=weight)
        )
        return (screened["weak"] == "").tolist()

    assert passing(20.0) == [False, False, True] and all(passing(1.0))
    assert passing(20.0, "gather.min_probability=0.8") == [False, True, True]


def test_a_decoy_keeps_p_and_moves_a_pulse_out_of_its_place():
    envelope = 0.1 + sum(np.exp(-(((PMP_TIME_S - at) / 0.1) ** 2)) for at in (0, 1.5))
    other = exchanged(envelope, 0)
    assert other[PMP_TIME_S < 0.4] == pytest.approx(envelope[PMP_TIME_S < 0.4])
    assert PMP_TIME_S[(other * (PMP_TIME_S > 0.4)).argmax()] == pytest.approx(3.75)


@pytest.mark.parametrize("name", ["onset", "pcp"])
def test_a_first_peak_is_an_extremum_of_the_trace(name):
    job = harness.job(name)
    windows = prepare_records(job, job.method.simulate(60, np.random.default_rng(0)), "").windows
    picks = job.method.detector(job.model, torch.device("cpu"))(windows).picks
    indices = np.rint((picks["peak_offset_s"] - TIME_S[0]) * 100).astype(int)
    for samples, index, sign in zip(windows.samples, indices, picks["polarity"], strict=True):
        assert (sign * samples[index - 1 : index + 2]).argmax() == 1
    assert (picks["peak_offset_s"] > picks["time_s"]).all()


def test_a_cell_chooses_between_two_roots_and_says_what_lies_on_its_curve():
    """Behind Pn, this time of a Moho at 26 km also fits one that is nearer to the model's."""
    (lag_s,) = moho.lag_s(CRUST, np.array([150.0]), np.array([8.0]), 26)
    picks = pd.DataFrame({"record_id": list("abc"), "offset_s": [lag_s, lag_s, lag_s + 1]}).assign(
        distance_km=150.0,
        distance_deg=1.35,
        source_depth_km=8.0,
        accepted=True,
        station_latitude_deg=0.0,
        station_longitude_deg=0.0,
        back_azimuth_deg=0.0,
    )
    cells = {"cell_moho_km": [np.nan, 26.5, 26.5], "cell_vp_change_km_s": [np.nan, 0, 0]}
    alone, on, off = with_depths(picks, picks.assign(**cells), CRUST, (15, 70)).itertuples()
    assert alone.moho_ambiguous and alone.on_curve == ""
    assert sorted([alone.moho_km, alone.moho_other_km])[0] == pytest.approx(26, abs=0.2)
    assert on.moho_km == pytest.approx(26, abs=0.2) and not on.moho_ambiguous
    assert (on.on_curve, off.on_curve) == ("true", "false")
    assert off.curve_residual_s - on.curve_residual_s == pytest.approx(1)


def test_a_first_peak_is_moved_to_the_nearest_swing_after_the_first_break():
    wave = np.sin(np.pi * (TIME_S - 0.123))  # its swings lie at 0.623 s, and every second from it
    assert on_extremum(wave, -5, 1.9) == pytest.approx(1.623, abs=0.001)
    assert on_extremum(wave, 1.7, 1.9) == pytest.approx(2.623, abs=0.001)
    assert on_extremum(wave, 9.7, 9.8) == 9.8


@pytest.mark.parametrize("span_s", [(-14, -12), (-3, 4), (10, 30)])
def test_the_power_of_beams_over_a_span_is_that_part_of_the_whole(span_s):
    rng = np.random.default_rng(0)
    traces = ArrayTraces(rng.normal(size=(6, 2201)).astype("f4"), rng.normal(size=(6, 2)), 3)
    slownesses, times = rng.normal(size=(4, 2)), traces.times_within(span_s)
    for part, whole in zip(traces.power(slownesses, times), traces.power(slownesses), strict=True):
        np.testing.assert_allclose(part, whole[:, times], rtol=1e-4)
