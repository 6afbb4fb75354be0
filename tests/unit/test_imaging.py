"""The physics of depths against independent truth, and the statistics of one stack."""

import shutil
from pathlib import Path

import numpy as np
import obspy
import pytest
from hypothesis import given
from hypothesis import strategies as st
from obspy.core.event.source import farfield
from obspy.taup import TauPyModel

from seisbatch.earth import crust, radial, radiation, resonance, undersides
from seisbatch.errors import SeisbatchError
from seisbatch.methods.ss.family import PP
from seisbatch.methods.ss.imaging import binning, measure, stack, traces
from seisbatch.methods.ss.physics.depths import Depths
from seisbatch.methods.ss.physics.moveout import TIME_S
from seisbatch.methods.ss.picking.phase_names import name_phases
from seisbatch.methods.ss.settings import JobSettings, Reflectors, Scan

TAUP_DATA = Path(obspy.__file__).parent / "taup" / "data"
SPANS = measure.Spans.of(Reflectors(), Depths("iasp91"))


@pytest.mark.parametrize(("wave", "depth"), [("S", 220), ("S", 400), ("S", 670), ("P", 400)])
def test_leads_agree_with_taup(wave, depth):
    for distance, source in np.random.default_rng(depth).uniform((80, 0), (179, 70), (3, 2)):
        names = [f"{wave}^{depth}{wave}", 2 * wave]
        precursor, main = (
            TauPyModel("prem").get_travel_times(source, distance, [name])[0] for name in names
        )
        offset_s = undersides.of("prem", wave).offset_s(distance, depth, source)
        assert offset_s == pytest.approx(precursor.time - main.time, abs=0.06)


def test_a_model_file_gives_its_own_steps_and_attenuation(tmp_path):
    lines = (TAUP_DATA / "prem.nd").read_text().replace(" 400.00", " 420.00")
    (tmp_path / "Mine.ND").write_text(lines.replace("  80.0\n", "  40.0\n"))
    name = str(tmp_path / "Mine.ND")
    assert undersides.named_depths_km(name) == (420, 670)
    edited, prem = (undersides.of(model, "S") for model in (name, "prem"))
    # PREM's 140 km at a Q of 80 take about 73 s there and back.
    assert edited.t_star_s(125, 300) - prem.t_star_s(125, 300) == pytest.approx(73 / 80, abs=0.1)


@pytest.mark.parametrize("text", ["", "0 5.8 3.2 2.6\n100 8 4.5 3.3\n", "depth vp vs\n"])
def test_a_bad_model_file_is_refused_by_name(tmp_path, text):
    (tmp_path / "bad.nd").write_text(text)
    with pytest.raises(SeisbatchError, match=r"bad\.nd is not a velocity model"):
        radial.tau_model(str(tmp_path / "bad.nd"))


def test_a_folder_named_after_a_model_is_not_taken_for_it(tmp_path, monkeypatch):
    (tmp_path / "sp6").mkdir()
    shutil.copy(TAUP_DATA / "prem.npz", tmp_path / "sp6.npz")
    monkeypatch.chdir(tmp_path)
    assert undersides.named_depths_km("sp6") == (410, 660)
    assert undersides.named_depths_km("sp6.npz") == (400, 670)


@given(st.floats(3, 70), st.floats(0.01, 0.08))
def test_the_crusts_resonance_is_the_sum_of_its_echoes(thickness, frequency):
    speeds, density, slowness = np.array([3.6, 4.5]), np.array([2.8, 3.3]), 0.11
    vertical = np.sqrt(speeds**-2 - slowness**2)
    crust_impedance, mantle_impedance = density * speeds**2 * vertical
    moho = (mantle_impedance - crust_impedance) / (mantle_impedance + crust_impedance)
    trip = np.exp(-4j * np.pi * frequency * vertical[0] * thickness)
    echoes = moho + (1 - moho**2) * sum((-moho) ** n * trip ** (n + 1) for n in range(40))
    delay_s = resonance.delay_s(np.array([thickness, 0]), speeds, density, slowness, frequency, "S")
    assert trip * np.exp(-2j * np.pi * frequency * delay_s) == pytest.approx(echoes)


@given(st.integers(0, 10**6))
def test_sh_radiation_agrees_with_obspy(seed):
    rng = np.random.default_rng(seed)
    rr, tt, pp, rt, rp, tp = rng.normal(size=6)
    azimuth, takeoff = rng.uniform(0, (6.28, 1.5))
    across = np.array([-np.sin(azimuth), np.cos(azimuth), 0])
    obspy_amplitudes = []
    for angle in (takeoff, np.pi - takeoff):  # north, east and down
        ray = [np.sin(angle) * np.cos(azimuth), np.sin(angle) * np.sin(azimuth), np.cos(angle)]
        moved = farfield([tt, pp, rr, -tp, rt, -rp], np.array(ray)[:, None], "S")
        obspy_amplitudes.append(abs(across @ moved[:, 0]))
    size = np.sqrt((rr**2 + tt**2 + pp**2) / 2 + rt**2 + rp**2 + tp**2)
    strength = radiation.strength([rr, tt, pp, rt, rp, tp], *np.degrees([azimuth, takeoff]), "S")
    assert strength == pytest.approx(max(obspy_amplitudes) / size)


@given(st.floats(150, 1250), st.floats(15, 35), st.sampled_from("SP"))
def test_a_depth_comes_back_from_its_time(depth, period, wave):
    depths = Depths("prem", wave, dispersion=True, wavelength=True)
    time_s = depths.time_s(depth, period_s=period)
    assert depths.depth_km(time_s, period) == pytest.approx(depth, abs=0.3)


@pytest.mark.parametrize(("distance", "name"), [(100, "S^660S"), (179, "S^660S"), (80, "P^410P")])
def test_the_windows_follow_the_distance(distance, name):
    precursor = TauPyModel("iasp91").get_travel_times(0, distance, [name])
    main = TauPyModel("iasp91").get_travel_times(0, distance, [2 * name[0]])
    if name[0] == "P":
        arguments = JobSettings(method="ss", prepare={"phase": "PP"}).scan, distance, PP
    else:
        arguments = Scan(), distance
    for late_s in (-8, 8):
        offset_s = np.array([precursor[0].time - main[0].time + late_s])
        assert list(name_phases(offset_s, *arguments)) == [name.replace("^", "")]


def _pulse(time_s, turn=0.0):
    return np.exp(-0.5 * ((TIME_S - time_s) / 9) ** 2) * np.cos((TIME_S - time_s) / 3.7 + turn)


def _noise(rng, count):
    noise = np.array(
        [np.convolve(white, _pulse(-150), "same") for white in rng.normal(size=(count, 461))]
    )
    return noise / noise.std()


def _measured(records, events):
    before, wavelets = traces.deconvolved(records, 0.003)
    deconvolved = traces.join_wavelet(before, wavelets)
    count = len(records)
    columns = {
        "event": events,
        "site": np.arange(count),
        "distance_deg": np.full(count, 125),
        "variance": traces.variance(deconvolved, SPANS.quiet),
    }
    zeros = np.zeros((241, len(TIME_S)), "c8")
    rng = np.random.default_rng(0)
    stacked = stack.of_records(deconvolved, np.arange(count), columns, zeros, SPANS.quiet, 200, rng)
    return measure.measure(stacked, SPANS)


def test_pulses_of_any_shape_give_their_reflectors_and_no_side_lobe():
    rng = np.random.default_rng(0)
    planted = {-156.3: 0.04, -228.0: 0.06, -290.5: -0.02}
    turns = rng.uniform(-1.5, 1.5, 60)
    records = [
        _pulse(0, turn) + sum(height * _pulse(time_s, turn) for time_s, height in planted.items())
        for turn in turns
    ]
    measured = _measured(records + 0.01 * _noise(rng, 60), np.arange(60))
    peaks = measured.peaks
    clear = peaks["score"] > np.quantile(measured.null_scores.max(axis=1), 0.95)
    assert peaks["offset_s"][clear] == pytest.approx(list(planted), abs=0.4)
    assert peaks["amplitude"][clear] == pytest.approx(list(planted.values()), abs=0.005)
    lobe = np.abs(TIME_S + 240) < 3
    assert np.abs(measured.reflectivity[lobe]).max() < 0.01 < -records[0][lobe].min()


def test_copies_of_an_event_do_not_make_it_surer():
    rng = np.random.default_rng(1)
    records = _pulse(0) + 0.05 * _pulse(-156) + 0.03 * _noise(rng, 12)

    def error_s(copies, events):
        return _measured(np.repeat(records, copies, axis=0), events).peaks["error_s"][0]

    once = error_s(1, np.arange(12))
    copied = error_s(9, np.arange(108) // 9)
    mistaken = error_s(9, np.arange(108))
    assert copied == pytest.approx(once, rel=0.01) and mistaken < 0.5 * once


def test_a_peak_that_one_event_makes_does_not_recur():
    noise = 0.02 * _noise(np.random.default_rng(2), 12)
    heights = {"all": np.full((12, 1), 0.04), "one": 0.48 * (np.arange(12) == 0)[:, None]}
    peaks = {
        name: _measured(_pulse(0) + height * _pulse(-156) + noise, np.arange(12)).peaks
        for name, height in heights.items()
    }
    assert all(table["kind"][0] == measure.UPPER for table in peaks.values())
    assert peaks["all"]["recurrence"][0] > 0.95 and peaks["one"]["recurrence"][0] < 0.8


def test_a_thin_cap_grows_and_a_full_one_does_not():
    records = {
        "given": np.zeros(30, bool),
        "bounce_latitude": np.zeros(30),
        "bounce_longitude": np.arange(30.0) - 0.5,
    }
    sizes = {}
    for wanted in (None, 5, 15, 99):
        stacks = {"radii_deg": [10], "grow_to_records": wanted}
        all_caps = binning.all_caps(records, JobSettings(method="ss", stacks=stacks))
        sizes[wanted] = next(
            len(cap.members) for cap in all_caps if cap.latitude == cap.longitude == 0
        )
    assert sizes == {None: 11, 5: 11, 15: 15, 99: 21}


def test_a_thin_crust_under_water_delays_very_long_waves_by_its_mass():
    """A thin layer is a load on the mantle: the delay is twice its mass over the impedance."""
    cell = np.ones((2, 4, 1))
    ocean = crust.Crust(7 * cell, 3.5 * cell, 11 * cell[..., 0], 6.5 * cell)
    for wave, mantle_speed, crust_speed, mass in (
        ("S", 4.477, 3.5, 7 * 2.72),
        ("P", 8.089, 6.5, 7 * 2.72 + 4.12),
    ):
        delay_s = ocean.resonance_grid_s("prem", 0, 0, wave, 1000)[0, 0] + 2 * 7 / crust_speed
        assert delay_s == pytest.approx(2 * mass / (3.377 * mantle_speed), abs=0.01)
