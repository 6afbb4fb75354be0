from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from obspy.signal.rotate import rotate2zne, rotate_ne_rt
from scipy import signal
from scipy.signal import czt

from seisbatch.core.records import Record, Trace
from seisbatch.dsp import align, batch, ground, spectral
from seisbatch.dsp.cut import Segment, cut
from seisbatch.errors import Rejected

AS_IS = ground.Recipe(
    window_s=(100, 200),
    needed_s=(100, 200),
    pad_s=50,
    rate_hz=1,
    band_hz=None,
    corners=2,
    motion="displacement",
    response="none",
    max_gap_s=2,
    max_constant_s=30,
)


def trace(samples, channel="LHZ", start_s=0, rate_hz=1.0, **fields):
    codes = {"network": "N", "station": "S", "location": "", "channel": channel}
    return Trace(**codes, start_ns=round(start_s * 1e9), rate_hz=rate_hz, samples=samples, **fields)


def noise(*shape):
    return np.random.default_rng(0).normal(size=shape)


@given(st.floats(0, 360), st.floats(40, 140), st.floats(0, 360), st.sampled_from([-90, 90]))
def test_rotation_agrees_with_obspy(azimuth, between, back_azimuth, up):
    data = noise(3, 300)
    directions = [(0, up), (azimuth, 0), (azimuth + between, 0)]
    traces = tuple(
        trace(samples, name, azimuth_deg=angles[0], dip_deg=angles[1])
        for samples, name, angles in zip(data, ("LHZ", "LH1", "LH2"), directions, strict=True)
    )
    vertical, north, east = rotate2zne(
        data[0], *directions[0], data[1], *directions[1], data[2], *directions[2]
    )
    radial, transverse = rotate_ne_rt(north, east, back_azimuth)
    for component, expected in zip("ZRT", (vertical, radial, transverse), strict=True):
        motion = ground.along(component, Record(id="", traces=traces), back_azimuth, 0, AS_IS)
        assert motion.samples == pytest.approx(expected[100:201], abs=1e-6)


@given(st.sampled_from([0.999996, 1, 2.5, 19.99997, 20, 40, 100]), st.floats(0, 1))
def test_resampling_keeps_the_time_between_samples(rate_hz, start_s):
    def pulse(time_s):
        return np.exp(-(((time_s - 150.3) / 8) ** 2))

    segment = Segment(pulse(start_s + np.arange(int(300 * rate_hz)) / rate_hz), start_s, rate_hz)
    resampled = spectral.resample(segment, np.ones_like, start_s=100, rate_hz=10, count=1000)
    assert resampled == pytest.approx(pulse(100 + np.arange(1000) / 10), abs=1e-4)


@pytest.mark.parametrize("corners", [1, 2, 4])
def test_filters_agree_with_scipy(corners):
    frequency = np.geomspace(0.1, 30, 50)
    _, gain = signal.freqs(*signal.butter(corners, (1, 3), "bandpass", analog=True), frequency)
    assert spectral.causal_butterworth(frequency, (1, 3), corners) == pytest.approx(gain)
    assert spectral.butterworth(frequency, (1, 3), corners) == pytest.approx(abs(gain) ** 2)


def pieces(gap):
    samples = np.arange(300.0)
    return [trace(samples[:150]), trace(samples[150 + gap :], start_s=150 + gap)]


def test_a_short_gap_is_bridged_and_an_equal_overlap_merged():
    for gap in (2, -20):
        segment = cut(pieces(gap), 0, wanted_s=(50, 250), needed_s=(100, 200), max_gap_s=2)
        assert segment.samples == pytest.approx(np.arange(50, 251))


@pytest.mark.parametrize(
    ("traces", "kind"),
    [
        (pieces(10), "gap"),
        ([trace(noise(150))], "too short"),
        ([trace(np.ones(300))], "flat"),
        ([trace(np.where(np.arange(300) % 5, noise(300), np.nan))], "gap"),
        ([trace(noise(300)), trace(noise(100), start_s=120)], "overlap"),
        ([trace(noise(150)), trace(noise(300), start_s=150, rate_hz=2)], "sampling rate"),
        ([trace(noise(300), "LHN")], "missing component"),
    ],
)
def test_bad_channels_are_rejected(traces, kind):
    with pytest.raises(Rejected) as caught:
        ground.along("Z", Record(id="", traces=tuple(traces)), 0, 0, AS_IS)
    assert caught.value.kind == kind


def test_raw_counts_need_a_response():
    record = Record(id="", traces=(trace(noise(300)),))
    with pytest.raises(Rejected, match=r"no response.*--stations"):
        ground.along("Z", record, 0, 0, replace(AS_IS, response="auto"))


@pytest.mark.parametrize(
    ("gain", "limit", "clipped"), [(1e5, 1e5, True), (1e5, 1e7, False), (1, 1, False)]
)
def test_clipping_is_told_from_few_counts(gain, limit, clipped):
    record = Record(id="", traces=(trace(np.round(gain * noise(300)).clip(-limit, limit)),))
    assert ground.along("Z", record, 0, 0, AS_IS).clipped == clipped


@pytest.mark.parametrize("count", [5, 90])
def test_multichannel_correlation_recovers_planted_delays_and_signs(count):
    rng, index = np.random.default_rng(count), np.arange(400)
    delays = rng.uniform(-30, 30, count)
    signs = np.where(np.arange(count) % 4 == 1, -1, 1)
    lag = (index - 150 - delays[:, None]).clip(0) / 20
    traces = signs[:, None] * lag * np.exp(-lag) * np.sin(2 * lag + 0.3 * lag**2)
    alignment = align.multichannel(
        traces + rng.normal(0, 0.005, traces.shape), 80, either_sign=True
    )
    assert alignment.delays == pytest.approx(delays - np.median(delays), abs=0.3)
    assert (alignment.polarity == signs).all() and alignment.correlation.min() > 0.9


@given(st.integers(1, 300), st.integers(1, 300), st.floats(50, 5000))
def test_the_chirp_sum_is_scipys(length, count, cycle):
    spectrum = np.random.default_rng(length).normal(size=2 * length).view(complex)
    expected = czt(spectrum, count, np.exp(2j * np.pi / cycle))
    assert np.allclose(spectral.chirp_sum(spectrum, count, cycle), expected, atol=1e-7)


@given(st.integers(0, 999), st.sampled_from(["", "spike", "step", "fill", "clip", "nan"]))
def test_a_batch_finds_the_faults_that_the_plain_path_finds(seed, fault):
    rng = np.random.default_rng(seed)
    samples = rng.normal(0, 2000, 2400).round()
    at = int(rng.integers(900, 1400))
    if fault == "spike":
        samples[at] += 1e6
    elif fault == "step":
        samples[at:] += 1e6
    elif fault == "fill":
        samples[at : at + 60] = 0
    elif fault == "nan":
        samples[at : at + 200] = np.nan
    elif fault == "clip":
        samples = samples.clip(-3000, 3000)
    codes = {"network": "", "station": "", "location": "", "channel": "BHZ"}
    record = Record(id="", traces=(Trace(**codes, start_ns=0, rate_hz=40, samples=samples),))
    spans = {"window_s": (-10, 10), "needed_s": (-10, 10), "pad_s": 10, "max_gap_s": 0.2}
    request = batch.MotionRequest(
        "Z", record, 0, 30 * 10**9, replace(AS_IS, **spans, rate_hz=20, band_hz=(1, 3))
    )

    def steps():
        return (yield request)

    (batched,) = batch.together([steps()])
    if fault == "nan":
        assert "gap" in str(batched)
    else:
        plain = request.alone()
        assert (bool(batched.fault), batched.clipped) == (bool(plain.fault), plain.clipped)
        assert bool(batched.fault or batched.clipped) == bool(fault)
        assert np.abs(batched.samples - plain.samples).max() < 1e-4 * np.abs(plain.samples).max()


def test_a_shared_call_that_fails_loses_only_the_record_at_fault():
    def steps(number):
        return (yield batch.SharedCall(inverses, number))

    def inverses(numbers):
        return [1 / number for number in numbers]

    half, fault, quarter = batch.together([steps(2), steps(0), steps(4)])
    assert (half, quarter) == (0.5, 0.25) and isinstance(fault, ZeroDivisionError)
