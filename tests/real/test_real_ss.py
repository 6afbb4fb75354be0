"""The SS job on other people's records. docs/ss.md credits them."""

import pytest

from tests.accuracy import real


@pytest.mark.parametrize("picker", ["dense", "rossnet"])
def test_hand_picks_on_stacks_are_found(data, picker):
    for measured in real.stacks(picker, kept_only=picker == "rossnet").values():
        assert measured["accepted_within_1_s"] >= 0.95 and measured["median_error_s"] <= 0.25
        assert measured["same_when_negated"] >= 0.95
        if picker == "dense":
            assert measured["noise_accepted"] <= 0.05 and measured["auc"] >= 0.9


def test_the_authors_trends_and_corrections(data):
    trends = real.trends()
    for phase, count, slope, offset in (
        ("S410S", 7806, -0.227, -156.3),
        ("S660S", 7765, -0.437, -227.4),
    ):
        trend = trends[phase]
        assert trend["count"] == pytest.approx(count, rel=0.1)
        assert trend["slope_s_per_deg"] == pytest.approx(slope, abs=0.03)
        assert trend["offset_at_125_deg_s"] == pytest.approx(offset, abs=0.5)
    for measured in real.corrections().values():
        assert measured["correlation"] >= 0.8
        assert measured["mean_s"] == pytest.approx(measured["their_mean_s"], abs=0.5)
