"""Depths on full waveforms that share none of our physics, and on a real event."""

import pytest

from benchmarks import harness, mantle


def test_prems_own_depths_come_back_from_ss(data):
    found = mantle.prem(harness.ingested("prem-synthetics"))
    assert [row[0] for row in found["all_records"]] == pytest.approx([220, 400, 670], abs=2)
    assert found["caps_410_km"] == pytest.approx([400] * 3, abs=2)
    assert found["caps_660_km"] == pytest.approx([670] * 3, abs=2)
    assert found["single_accepted"] >= 0.8 and not found["claimed_at_500_to_600_km"]


def test_prems_400_comes_back_from_pp(data):
    found = mantle.prem(harness.ingested("prem-synthetics"), "pp")
    assert found["caps_410_km"] == pytest.approx([400] * 3, abs=10)
    assert not found["claimed_at_500_to_600_km"]


def test_a_real_event_shows_the_410(data):
    found = mantle.real_event(harness.ingested("loyalty-2017"))
    assert {row[0] for row in found["410"]} == {45, 90} and not found["others"]
    assert all(abs(depth - 410) < 2 * error for _, depth, error in found["410"])
