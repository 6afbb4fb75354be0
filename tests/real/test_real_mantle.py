"""Depths on full waveforms that share none of our physics, and on a real event."""

import pytest

from tests import harness
from tests.accuracy import mantle
from tests.accuracy.margins import at_least


def test_prems_own_depths_come_back_from_ss(data):
    measured = mantle.prem(harness.ingested("prem-synthetics"))
    assert [row[0] for row in measured["all_records"]] == pytest.approx([220, 400, 670], abs=2)
    assert measured["caps_410_km"] == pytest.approx([400] * 3, abs=2)
    assert measured["caps_660_km"] == pytest.approx([670] * 3, abs=2)
    assert measured["single_accepted"] >= at_least(24 / 26, 26)
    assert not measured["claimed_at_500_to_600_km"]


def test_prems_400_comes_back_from_pp(data):
    measured = mantle.prem(harness.ingested("prem-synthetics"), "pp")
    assert measured["caps_410_km"] == pytest.approx([400] * 3, abs=10)
    assert not measured["claimed_at_500_to_600_km"]


def test_a_real_event_shows_the_410(data):
    measured = mantle.real_event(harness.ingested("loyalty-2017"))
    assert {row[0] for row in measured["410"]} == {45, 90} and not measured["others"]
    assert all(abs(depth - 410) < 2 * error for _, depth, error in measured["410"])


def test_it_keeps_its_410_when_corrected(data):
    depth_km, _ = mantle.corrected(harness.ingested("loyalty-2017"))["S410S"]
    assert depth_km == pytest.approx(421, abs=9)  # twice its error
