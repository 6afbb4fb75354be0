"""Beams on a real array."""

from benchmarks import real_arrays
from tests.helpers import call


def test_scp_at_yellowknife_has_its_slowness_one_time_and_one_polarity(data, tmp_path):
    call("ingest", data / "yellowknife-2012", "--out", tmp_path)
    found = real_arrays.yellowknife(tmp_path)
    assert found["accepted"] and abs(found["slowness_s_per_deg"] - found["taup_slowness"]) <= 0.5
    assert found["aligned"] >= 12 and found["aligned_scatter_s"] <= 0.1
    assert found["aligned_up"] in (0, found["aligned"])
