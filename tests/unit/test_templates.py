"""Timing by a template, and the rays of PdP, against planted values and TauP."""

import numpy as np
import pytest
from scipy import signal

from seisbatch.earth import topsides
from seisbatch.methods.onset import template
from tests.helpers import prem_with_reflector

RATE_HZ = 100
TIME_S = np.arange(1200) / RATE_HZ


def pulse(onset_s):
    lag_s = (TIME_S - onset_s).clip(0)
    return lag_s * np.exp(-3 * lag_s) * np.sin(8 * lag_s + 3 * lag_s**2)


def attenuated(samples, t_star_s):
    """Attenuate by the causal filter of least phase, which is the same law by another road."""
    frequency_hz = np.fft.rfftfreq(8192, 1 / RATE_HZ)
    log_gain = -np.pi * np.abs(np.fft.fftfreq(8192, 1 / RATE_HZ)) * t_star_s
    phase = -signal.hilbert(log_gain).imag[: len(frequency_hz)]
    phase -= frequency_hz * np.interp(1, frequency_hz, phase)  # no delay at 1 Hz
    gain = np.exp(log_gain[: len(frequency_hz)] + 1j * phase)
    return np.fft.irfft(np.fft.rfft(samples, 8192) * gain)[: len(samples)]


@pytest.mark.parametrize(("phase", "t_star_s"), [("PcP", 0), ("PcP", 0.3), ("ScP", 0.9)])
def test_a_later_pulse_is_timed_and_its_attenuation_is_found(phase, t_star_s):
    later = attenuated(pulse(6.234), t_star_s)
    later += np.random.default_rng(0).normal(0, 0.01 * np.abs(later).max(), len(later))
    match = template.find(pulse(0.5)[:400], later, RATE_HZ, phase, "P", 100)
    assert match.start_s + 0.5 == pytest.approx(6.234, abs=0.03)
    assert match.t_star_s == t_star_s and match.correlation > 0.95


def test_an_earthquake_may_turn_pcp_over_but_an_explosion_may_not():
    matches = [
        template.find(pulse(0.5)[:400], -pulse(6), RATE_HZ, "PcP", "P", depth_km)
        for depth_km in (100, 0)
    ]
    assert matches[0].correlation < -0.99 and matches[1].correlation > 0


def test_searches_of_any_length_and_kind_find_together_what_each_finds_alone():
    rng = np.random.default_rng(0)
    onsets_s = [0.5, 0.9, 3.21, 5.5, 7.07, 8.3]  # the first and the last lie near an end
    searches = []
    for onset_s, phase, depth_km in zip(onsets_s, ["PcP", "ScP"] * 3, [0, 50, 50] * 2, strict=True):
        stretch = (pulse(onset_s) + rng.normal(0, 0.002, len(TIME_S))) * 10.0 ** rng.integers(-9, 9)
        length = min(round(100 * onset_s) + rng.integers(360, 700), len(TIME_S))
        searches.append(
            template.Search(pulse(0.5)[:400], stretch[:length], RATE_HZ, phase, "P", depth_km)
        )
    for search, match, onset_s in zip(searches, template.find_all(searches), onsets_s, strict=True):
        assert match.start_s + 0.5 == pytest.approx(onset_s, abs=0.01)
        assert vars(match) == pytest.approx(vars(template.find(**vars(search))), rel=1e-4)
        assert match.correlation == pytest.approx(
            np.corrcoef(search.template, search.stretch[round(100 * match.start_s) :][:400])[0, 1],
            abs=0.005,
        )


@pytest.mark.parametrize(("distance_deg", "depth_km"), [(56, 0), (70, 120), (78, 550)])
def test_pdp_has_the_time_and_slowness_of_taup(distance_deg, depth_km):
    pdp, pcp = (
        prem_with_reflector().get_travel_times(depth_km, distance_deg, [name])[0]
        for name in ("Pv2741P", "PcP")
    )
    rays = topsides.of("prem", distance_deg, depth_km)
    (row,) = np.flatnonzero(rays.depth_km == 2741)
    assert rays.time_s[row] == pytest.approx(pdp.time - pcp.time, abs=0.05)
    slowness = pdp.ray_param_sec_degree - pcp.ray_param_sec_degree
    assert rays.slowness_s_per_deg[row] == pytest.approx(slowness, abs=0.02)
