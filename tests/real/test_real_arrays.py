"""Beams on a real array."""

from tests.accuracy import real_arrays
from tests.helpers import call


def test_scp_at_yellowknife_has_its_slowness_one_time_and_one_polarity(data, tmp_path):
    call("ingest", data / "yellowknife-2012", "--out", tmp_path)
    measured = real_arrays.yellowknife(tmp_path)
    assert measured["accepted"]
    assert abs(measured["slowness_s_per_deg"] - measured["taup_slowness"]) <= 0.5
    assert measured["aligned"] >= 12 and measured["aligned_scatter_s"] <= 0.1
    assert measured["aligned_up"] in (0, measured["aligned"])
