"""Nothing is found where nothing is, on real records that no shipped model was trained on."""

import pytest

from benchmarks import false_picks, real_pmp
from tests.helpers import call


@pytest.fixture(scope="module")
def ingested(data, tmp_path_factory):
    root = tmp_path_factory.mktemp("real")

    def ingest(name):
        if not (root / name).is_dir():
            call("ingest", data / name, "--out", root / name)
        return root / name

    return ingest


def test_q_values_are_honest_in_real_noise(ingested):
    found = false_picks.honesty("onset", ingested("ncedc-onsets"), count=400)["seisbatch"]
    assert found["false_share"] <= 0.1 and found["found"] >= 0.6


def test_pmp_is_not_found_in_noise(ingested):
    found = real_pmp.noise([ingested("ncedc-onsets")])
    assert found["windows"] > 200 and found["accepted"] <= 0.02


def test_pmp_is_not_found_in_coda_but_its_echo_is(ingested):
    found = real_pmp.echoes(ingested("socal-2022"))
    assert found["accepted_without_echo"] <= 0.05 and found["echo_found"] >= 0.85
