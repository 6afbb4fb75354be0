"""The onset, PmP and surface-wave jobs on other people's records."""

import pytest

from tests import harness
from tests.accuracy import real
from tests.accuracy.margins import at_least
from tests.helpers import call, summary


@pytest.mark.parametrize(
    ("name", "least_on_time", "least_covered"),
    [
        pytest.param("ncedc-onsets", at_least(0.891, 174), at_least(0.987, 155), id="ncedc"),
        pytest.param("sichuan-onsets", at_least(0.64, 86), at_least(0.94, 84), id="sichuan"),
    ],
)
def test_analysts_onsets_are_found_within_their_errors(data, name, least_on_time, least_covered):
    measured = real.onsets(name)
    network = measured["network"]
    assert network["within_100_ms"] >= least_on_time
    assert network["within_100_ms"] > measured["stalta"]["within_100_ms"]
    assert network["within_two_errors"] >= least_covered


def test_fine_tuning_on_some_labels_and_evaluating_on_the_rest(data, tmp_path):
    common = ("--archive", tmp_path / "archive", "--out")
    call("ingest", data / "ncedc-onsets", "--out", tmp_path / "archive")
    keys = [
        "train.held_out=0.5",
        "train.epochs=3",
        "train.batch_size=16",
        "train.learning_rate=0.0001",
    ]
    call("train", "onset", *common, tmp_path / "model", "--model", "shipped", keys=keys)
    call("evaluate", "onset", *common, tmp_path / "test", "--model", tmp_path / "model")
    evaluation = summary(tmp_path / "test", "evaluation")
    assert evaluation["counts"]["evaluated"] + evaluation["counts"]["trained_on"] == 174
    assert evaluation["errors"]["first_break"]["share_within_100_ms"] > 0.8

    call("run", "pmp", *common, tmp_path / "pmp")
    counts = summary(tmp_path / "pmp")["counts"]
    assert counts["records"] == 174 and counts["ok"] > 0


def test_surface_wave_scores_agree_with_the_published_model(data):
    measured = real.surface_waves()
    # All 10 agree, and 9 by the simple rule. No probability is within 0.19 of the threshold, so
    # rounding cannot change that.
    assert measured["agree"] == 10 > measured["peak_over_noise_agrees"]


def test_a_user_takes_the_crust_from_crust1(data):
    """CRUST1.0 has over 65 km of crust in Tibet, and under 10 km below the Pacific."""
    model = f"crust.model={data / 'earth-models'}"
    tibet, pacific = (
        harness.job("pmp", model, f"crust.at={place}").method.crust
        for place in ([32, 88], [0, -140])
    )
    assert tibet.moho_km > 65 and pacific.moho_km < 10 and 7.7 < tibet.vp_km_s[-1] < 8.4
