"""Beams on real arrays."""

from tests import harness
from tests.accuracy import core_phases, real_arrays
from tests.helpers import call


def test_scp_at_yellowknife_has_its_slowness_one_time_and_one_polarity(data, tmp_path):
    call("ingest", data / "yellowknife-2012", "--out", tmp_path)
    measured = real_arrays.yellowknife(tmp_path)
    assert measured["accepted"]
    assert abs(measured["slowness_s_per_deg"] - measured["taup_slowness"]) <= 0.5
    assert measured["aligned"] >= 12 and measured["aligned_scatter_s"] <= 0.1
    assert measured["accepted_scatter_s"] <= 0.1
    assert measured["aligned_up"] in (0, measured["aligned"])


def test_explosions_align_and_give_pcp_less_p(data):
    measured = core_phases.nuclear_tests(harness.ingested("nuclear-tests"))
    assert measured["aligned"] >= 0.75 * measured["groups"] and not measured["clock"]
    assert measured["ktk"]["accepted"] and measured["ktk"]["first_breaks_range_s"] <= 0.1
    at_mol = measured["lop_nor_at_mol"]
    assert measured["times"] >= 12 and at_mol["shots"] >= 3 and at_mol["range_s"] <= 0.2


def test_a_planted_pdp_is_named_and_gives_no_depth_of_the_core(data):
    measured = core_phases.planted_pdp()
    assert measured["accepted"] >= measured["groups"] / 2 and measured["largest_error_km"] <= 30
    assert not measured["core_depths"]


def test_a_wrong_depth_is_measured_and_the_true_beams_stay(data):
    (measured,) = core_phases.wrong_depths((30,)).values()
    assert abs(measured["measured_depth_km"] - 119) < 8
    assert measured["false_picks"] + measured["false_beams"] <= 2
    assert measured["beams"] == ["AZ.SND", "TA.O26A", "YZ.POPE"]
