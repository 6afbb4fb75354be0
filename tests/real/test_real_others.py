import pytest

from benchmarks import real
from tests.helpers import call, summary


@pytest.mark.parametrize(("name", "share"), [("ncedc-onsets", 0.89), ("sichuan-onsets", 0.62)])
def test_analysts_onsets_are_found_within_their_errors(data, name, share):
    found = real.onsets(name)["network"]
    assert found["within_100_ms"] >= share and found["within_two_errors"] >= 0.9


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
    found = summary(tmp_path / "test", "evaluation")
    assert found["counts"]["evaluated"] + found["counts"]["trained_on"] == 174
    assert found["errors"]["first_break"]["share_within_100_ms"] > 0.8

    call("run", "pmp", *common, tmp_path / "pmp")
    counts = summary(tmp_path / "pmp")["counts"]
    assert counts["records"] == 174 and counts["ok"] > 0


def test_surface_wave_scores_agree_with_the_published_model(data):
    assert real.surface_waves()["agree"] >= 9
