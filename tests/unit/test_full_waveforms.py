import sys

import numpy as np
import obspy
import pytest
from hypothesis import given
from hypothesis import strategies as st

from seisbatch.earth.layered import Layers
from seisbatch.errors import SeisbatchError
from seisbatch.methods.pmp import crusts, moho
from seisbatch.methods.pmp.full_waveforms import Waveforms
from seisbatch.synthetic import greens
from tests import harness

UNIFORM = Layers((0, 20), (6.0, 8.0))


@pytest.fixture(scope="module")
def waveforms(tmp_path_factory):
    return Waveforms.of(UNIFORM, 12, [60.0], tmp_path_factory.mktemp("greens"))


def largest_s(samples, start_s, end_s):
    time_s = np.arange(len(samples)) / greens.RATE_HZ
    return time_s[(np.abs(samples) * (time_s > start_s) * (time_s < end_s)).argmax()]


def test_p_sp_and_what_the_moho_adds_come_when_rays_do(waveforms):
    with_moho, without = waveforms.with_moho[0, 2], waveforms.without_moho[0, 2]
    direct_s = np.hypot(60, 12) / 6
    assert largest_s(without, 0, 12) == pytest.approx(direct_s, abs=0.1)
    assert largest_s(with_moho - without, 0, 13) == pytest.approx(np.hypot(60, 28) / 6, abs=0.1)
    sp_s = 60 / 6 + moho.sp_lag_s(UNIFORM, 12.0)
    assert largest_s(without, 12, 15) == pytest.approx(sp_s, abs=0.2)
    assert (
        np.abs(with_moho[: round(9 * greens.RATE_HZ)]).max() < 0.1 * np.abs(with_moho[:216]).max()
    )


def test_a_double_couple_is_summed_as_pygrt_sums_it(tmp_path):
    from pygrt import PyModel1D

    (tmp_path / "model").write_text("0 6 3.5 2.7\n")
    model = PyModel1D(grn=tmp_path / "grn", modelpath=tmp_path / "model")
    model.greenfn(depsrc=5, deprcv=0, dists=[10.0], nt=64, dt=0.1, nthreads=1, print_log=False)
    fault = {"strike": 30, "dip": 55, "rake": -70}
    model.syn(dist=10.0, azimuth=100, scale=1e20, output_path=tmp_path / "syn", **fault)
    faults = [
        obspy.read(next(tmp_path.glob(f"grn/*/{name}Z.sac")))[0] for name in ("DD", "DS", "SS")
    ]
    expected = obspy.read(tmp_path / "syn" / "Z.sac")[0].data
    summed = greens.fault_weights(70, 55, -70) @ np.array(faults)
    assert summed == pytest.approx(expected, abs=1e-4 * float(np.abs(expected).max()))


@given(st.integers(0, 10_000), st.floats(20, 55), st.booleans(), st.booleans())
def test_a_random_crust_is_a_crust(seed, moho_km, sediments, gradient):
    base = harness.job("pmp").method.crust
    rng = np.random.default_rng(seed)
    crust = crusts.draw_crust(rng, base, moho_km, sediments=sediments, gradient=gradient)
    assert crust.tops_km[0] == 0 and (np.diff(crust.tops_km) > 0).all()
    assert (np.diff(crust.vp_km_s) >= 0).all() and crust.vp_km_s[-1] > crust.vp_km_s[-2] + 0.5
    assert crust.moho_km == pytest.approx(moho_km, abs=0.01)
    assert (crust.vp_km_s[0] < 4.7) == sediments


def test_labels_lie_on_pmp_and_stored_waveforms_need_no_pygrt(tmp_path, monkeypatch):
    keys = ("crust.tops_km=[0, 22]", "crust.vp_km_s=[6, 8]", "prepare.distance_km=[55, 65]")
    keys += ("simulate.crust_count=1", "simulate.moho_km=[21, 23]", "simulate.snr=[30, 50]")
    method = harness.job("pmp", *keys, f"simulate.full_waveforms={tmp_path}").method
    records = method.simulate(60, np.random.default_rng(0))
    labelled = [record for record in records if "PmP" in record.labels]
    assert len(labelled) > 8 and sum(record.grades.get("PmP") == "poor" for record in records) > 8

    def rise(record):
        trace = record.traces[0]
        at = round((record.labels["PmP"] - trace.start_ns) / 1e9 * trace.rate_hz)
        return (
            np.abs(trace.samples[at - 2 : at + 12]).max() / trace.samples[at + 30 : at + 70].std()
        )

    assert np.median([rise(record) for record in labelled]) > 3

    monkeypatch.setitem(sys.modules, "pygrt", None)
    again = method.simulate(60, np.random.default_rng(0))
    assert (again[0].traces[0].samples == records[0].traces[0].samples).all()
    with pytest.raises(SeisbatchError, match="pygrt-kit"):
        greens.greens_functions(UNIFORM, 5, [50], tmp_path)
