"""Nothing is found where nothing is, on real records that no shipped model was trained on."""

import pytest

from tests.accuracy import false_picks, real_pmp
from tests.accuracy.margins import at_least, at_most
from tests.helpers import call


@pytest.fixture(scope="module")
def ingested(data, tmp_path_factory):
    """Return a function that gives the archive of a real data set, which it makes only once."""
    root = tmp_path_factory.mktemp("real")

    def ingest(name):
        if not (root / name).is_dir():
            call("ingest", data / name, "--out", root / name)
        return root / name

    return ingest


def test_q_values_are_honest_in_real_noise(ingested):
    measured = false_picks.honesty("onset", ingested("ncedc-onsets"), count=400)["seisbatch"]
    # On 1,600 records 6.4% are false and 73% are found, and STA/LTA finds none at this q-value.
    # These 400 give about 150 picks.
    assert measured["false_share"] <= at_most(0.064, 150)
    assert measured["found"] >= 0.6


def test_pmp_is_not_found_in_noise(ingested):
    measured = real_pmp.noise([ingested("ncedc-onsets")])
    assert measured["windows"] > 200 and measured["accepted"] <= 0.02


def test_pmp_is_not_found_in_coda_but_its_echo_is(ingested):
    measured = real_pmp.echoes(ingested("socal-2022"))
    # None of the 200 windows is accepted. The simple rule is compared at 5% of them.
    assert measured["accepted_without_echo"] <= 0.05
    # Those windows come from 50 records, so only 50 are independent.
    assert measured["echo_found"] >= at_least(0.86, 50)
    assert measured["echo_found"] > measured["envelope_ratio_found_at_5%_false"]
