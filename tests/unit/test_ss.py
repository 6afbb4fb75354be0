import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from obspy.signal.cross_correlation import correlate_template
from sklearn.cluster import DBSCAN

from seisbatch import retired
from seisbatch.engine.scanning.prepare import prepare_records
from seisbatch.methods.ss.physics import moveout
from seisbatch.methods.ss.picking import xcorr
from seisbatch.methods.ss.picking.dense.features import CHANNELS
from seisbatch.methods.ss.picking.dense.network import DenseNet, at_peaks
from seisbatch.methods.ss.picking.rossnet.network import RossNet
from seisbatch.methods.ss.picking.rossnet.picker import cluster
from seisbatch.methods.ss.picking.rossnet.scan import BatchedScan, FastScan
from seisbatch.methods.ss.report.trends import fit_trend
from seisbatch.methods.ss.settings import Gather
from tests import harness

seeds = st.integers(0, 10**6)


@given(seeds)
def test_clusters_are_those_of_dbscan(seed):
    times = np.random.default_rng(seed).uniform(0, 10, 200)
    labels = DBSCAN(eps=0.05, min_samples=2).fit_predict(times[:, None])
    expected = sorted((times[labels == n].mean(), (labels == n).sum()) for n in set(labels) - {-1})
    mean, _, size = cluster(times, 0.05)
    assert np.column_stack([mean, size]) == pytest.approx(np.array(expected))


@pytest.mark.parametrize("span_s", [(380, 440), (0, 7.5), (201.3, 201.9), (470, 600), (-30, 501)])
@torch.no_grad()
def test_dense_says_the_same_within_a_span_as_over_the_whole_trace(span_s):
    torch.manual_seed(0)
    network = DenseNet().eval()
    features = torch.rand(3, CHANNELS, 502)
    seconds = torch.linspace(*span_s, 50).expand(3, -1)
    part, whole = (at_peaks(network(features, span), seconds) for span in (span_s, None))
    assert torch.allclose(part, whole, rtol=0, atol=1e-6)


@pytest.mark.parametrize("length", [400, 401, 777])
@torch.no_grad()
def test_the_fast_scan_equals_the_plain_network(length):
    torch.manual_seed(length)
    network = RossNet().eval()
    for name, values in network.state_dict().items():
        if "norm" in name:  # scales of both signs, as training may leave them
            values.copy_(
                torch.randn_like(values) if "weight" in name else 0.1 + torch.rand_like(values)
            )
    traces = torch.randn(2, length).cumsum(1)
    windows = traces.unfold(1, 400, 1).flatten(0, 1)
    plain = network(windows / windows.abs().amax(1, keepdim=True)).view(2, -1)
    assert torch.allclose(FastScan(network)(traces), plain, rtol=0, atol=1e-3)
    assert torch.allclose(BatchedScan(network)(traces), plain, rtol=0, atol=1e-3)


def test_correlation_agrees_with_obspy():
    samples = np.random.default_rng(0).normal(size=2000)
    expected = correlate_template(samples, samples[1300:1701], demean=False)
    assert xcorr.correlate(samples, 1500)[200:-200] == pytest.approx(expected, abs=1e-6)


def test_a_planted_trend_is_found_among_outliers():
    rng = np.random.default_rng(0)
    distance = rng.uniform(100, 170, 3000)
    planted = -157 - 0.25 * (distance - 125) + rng.normal(0, 2, 3000)
    offset = np.where(rng.random(3000) < 0.3, planted, rng.uniform(-300, -60, 3000))
    trend = fit_trend(distance, offset, np.ones(3000), (-185, -135), Gather())
    assert trend.slope_s_per_deg == pytest.approx(-0.25, abs=0.02)
    assert trend.offset_at_125_deg_s == pytest.approx(-157, abs=0.4)


def test_a_vespagram_peaks_at_the_planted_slowness():
    sums, weights = np.zeros((2, moveout.BINS, len(moveout.TIME_S)))
    for distance in range(105, 160, 2):
        row = round(distance / moveout.BIN_DEG)
        sums[row] = np.exp(-(((moveout.TIME_S + 200 + 0.4 * (distance - 125)) / 5) ** 2))
        weights[row] = 1
    vespagram = moveout.slant_stack(sums, weights)
    slowness, time = np.unravel_index(vespagram.argmax(), vespagram.shape)
    assert (moveout.SLOWNESS_S_PER_DEG[slowness], moveout.TIME_S[time]) == pytest.approx(
        (-0.4, -200)
    )


def test_the_bootstrap_error_is_the_scatter_of_the_peak():
    shifts = np.random.default_rng(0).normal(0, 1.5, (200, 1))
    resampled = np.exp(-(((moveout.TIME_S + 156 - shifts) / 6) ** 2))
    assert retired.bootstrap_error_s(resampled, np.array([-156.0])) == pytest.approx(
        shifts.std(), rel=0.02
    )


@pytest.mark.parametrize("picker", ["dense", "rossnet", "xcorr"])
def test_each_picker_finds_clear_planted_precursors_in_either_sign(picker):
    job = harness.job("ss-stacks", f"picker={picker}", "simulate.stack_snr=[300, 400]")
    windows = prepare_records(job, job.method.simulate(12, np.random.default_rng(5)), "").windows
    detect = job.method.detector(job.model, torch.device("cpu"))
    upright = detect(windows).picks
    negated = detect(type(windows)(windows.table, -windows.samples)).picks
    for phase in ("SS", "S410S", "S660S"):
        of_phase = upright["phase"] == phase
        errors_s = upright["time_s"][of_phase] - windows.mark_s(phase)[upright["row"][of_phase]]
        assert np.median(np.abs(errors_s)) < 0.5
    assert negated["time_s"] == pytest.approx(upright["time_s"], abs=1e-3)
    assert (negated["polarity"] == -upright["polarity"]).all()
