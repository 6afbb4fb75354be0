"""Faults are found where they were put, and earthquakes and quiet digitisers are left alone."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from seisbatch.dsp import glitches
from tests.helpers import onset_samples

seeds, places = st.integers(0, 10**6), st.integers(100, 1500)


def noise(seed):
    return np.round(
        20 * signal.lfilter([1], [1, -0.9], np.random.default_rng(seed).normal(size=2000))
    )


@given(seeds, places, st.sampled_from([1, 2, 6, 2000]), st.sampled_from([-3000, 3000]))
def test_a_spike_or_step_is_found_and_can_be_taken_out(seed, at, length, size):
    clean = noise(seed)
    spoilt = clean.copy()
    spoilt[at : at + length] += size
    jumps = glitches.jumps(spoilt, 0, 1999)
    assert np.flatnonzero(jumps)[0] == at
    assert np.abs(spoilt - jumps - clean).max() < 0.1 * abs(size)
    assert glitches.jumps(spoilt, at + 50, 1999) is None


@given(seeds, places, st.integers(20, 300), st.sampled_from(["zeros", "held", "line"]))
def test_a_filled_gap_is_found(seed, at, length, fill):
    samples = 7.3 * noise(seed)
    ends = {"zeros": (0, 0), "held": (samples[at],) * 2, "line": samples[[at, at + length]]}[fill]
    samples[at : at + length] = np.linspace(*ends, length)
    start, fill_length = glitches.longest_fill(samples, 0, 1999)
    assert (start, fill_length) == pytest.approx((at, length), abs=2)


@given(seeds)
def test_sound_records_have_no_fault(seed):
    rng = np.random.default_rng(seed)
    time_s = np.arange(2000) / 100 - 10
    impulse = signal.resample_poly(np.eye(8000)[4000 + seed % 4], 1, 4, window=("kaiser", 9))
    for samples in (
        noise(seed),
        onset_samples(seed, onset_s=10, seconds=20).astype(float),
        1e-9 * np.round(0.6 * rng.normal(size=2000)),  # a digitiser that hardly moves
        np.exp(-4 * time_s**2) * np.sin(9 * time_s) * (np.abs(time_s) < 3),  # no noise at all
        np.round(5000 * np.sin(3 * time_s) + noise(seed)).clip(-4000, 4000),
        noise(seed) / 20 + 1e4 * signal.lfilter(*signal.butter(4, 0.6), impulse),
    ):
        assert glitches.jumps(samples, 0, 1999) is None
        assert glitches.longest_fill(samples, 0, 1999) == (0, 0)
