"""Imaging from noisy simulated records: depths and their errors, other reflectors, and PP."""

import numpy as np
import obspy
import pytest
from obspy.core import event as qml
from scipy.io import netcdf_file

from tests.helpers import ORIGIN, call, make_event, stored, summary, table, write_sac


@pytest.fixture(scope="module")
def out(simulated, tmp_path_factory):
    folder = tmp_path_factory.mktemp("noisy")
    archive = simulated("ss", 2400, "simulate.snr=[3, 20]", "simulate.reflectors=[[1000, -0.02]]")
    keys = [
        "stacks.radii_deg=[15]",
        "decoys.count=0",
        "reflectors.ranges_km={deep: [900, 1100]}",
        "reflectors.sections=[[0, 100, 40, -150]]",
    ]
    call("run", "ss", "--archive", archive, "--out", folder, keys=keys)
    return folder


def test_depths_and_their_errors_at_real_ratios(out):
    recovered = summary(out)["planted"]["stacks"]
    stacks = table(out / "stacks.csv").query("count >= 30")
    # Each phase has a depth in 100 ± 8 caps. They overlap, and so count as about 50 samples: an
    # RMS then scatters by 10%, and the share within the 95% interval by 3.5%. The RMS errors are
    # 2.7 and 3.6 km, and the share is 94%. Each limit lies about three such deviations away.
    for phase, caps, rms_km in (("S410S", 76, 3.5), ("S660S", 70, 4.7)):
        assert recovered[phase]["count"] >= caps and recovered[phase]["rms_error_km"] <= rms_km
        assert recovered[phase]["covered"] >= 0.84
        # All caps may be covered by chance, so errors that are too large show only here.
        depth = f"depth_{phase[1:4]}"
        stated_km = stacks.dropna(subset=f"{depth}_km")[f"{depth}_error_km"]
        assert 0.7 < recovered[phase]["rms_error_km"] / np.sqrt((stated_km**2).mean()) < 1.3


def test_a_negative_reflector_is_found_and_side_lobes_are_not(out):
    others = table(out / "reflectors.csv").query("phase == 'SdS'")
    (whole,) = others[others["stack"] == "all"].itertuples()
    assert (whole.sign, whole.depth_km) == (-1, pytest.approx(1000, abs=5))
    assert whole.amplitude == pytest.approx(-0.02, abs=0.007)  # its standard error is 0.0024
    assert not others["depth_km"].between(300, 800).any()


def test_the_volume_holds_the_reflectors(out):
    with netcdf_file(out / "volumes" / "reflectivity-15.nc", mmap=False) as volume:
        depth, values = volume.variables["depth"][:], volume.variables["reflectivity"][:]
    mean = np.nanmean(values, axis=(1, 2))
    assert (depth[-1], depth[mean.argmin()]) == (1200, 1000)
    assert [depth[(mean * part).argmax()] for part in (depth < 500, depth > 500)] == [410, 660]
    assert {"depth_deep_km", "amplitude_deep"} <= set(table(out / "stacks.csv"))
    assert (out / "figures" / "section-1.png").exists()


def test_the_checkerboard_comes_back(out):
    (row,) = summary(out)["resolution"]
    assert 0.4 * row["stacks"] < row["resolved"] < row["stacks"] and row["correlation"] > 0.6


def test_records_without_precursors_give_no_depth(simulated, tmp_path):
    archive = simulated("ss", 320, "simulate.absent=1", "simulate.reflectors=[]")
    output = call(
        "run", "ss", "--archive", archive, "--out", tmp_path, keys=["stacks.radii_deg=[30]"]
    )
    assert "the 410 is resolved in 0, the 660 in 0" in output
    assert len(table(tmp_path / "stacks.csv")) > 20 and not len(table(tmp_path / "reflectors.csv"))


def test_pp_has_the_files_and_columns_of_ss(simulated, tmp_path, out):
    archive = simulated("pp", 400, "simulate.snr=[30, 200]", "simulate.topography_km=3")
    keys = ["stacks.radii_deg=[45]", "reflectors.ranges_km={deep: [900, 1100]}"]
    call("run", "pp", "--archive", archive, "--out", tmp_path, keys=keys)
    for name in ("records", "picks", "stacks", "stack_picks", "reflectors", "trends"):
        assert list(table(tmp_path / f"{name}.csv")) == list(table(out / f"{name}.csv"))
    assert set(table(tmp_path / "picks.csv")["phase"]) == {"PP", "P410P", "P660P", "PdP"}
    recovered = summary(tmp_path)["planted"]["stacks"]["P410P"]
    assert recovered["count"] > 15 and recovered["rms_error_km"] < 4
    assert "SS" not in (tmp_path / "report.html").read_text().partition("base64")[0]


# PP shows the deep reflector in 4 ± 2 of the 24 stacks, and its median 410 scatters by about 1 km.
@pytest.mark.parametrize(
    ("job", "least", "tolerance_km"), [("ss-stacks", 12, 2), ("pp-stacks", 1, 3)]
)
def test_ready_made_stacks_give_reflectors(simulated, tmp_path, job, least, tolerance_km):
    """With no records to scramble, a reflector is part of its own null, and more so for PP."""
    keys = ("simulate.stack_snr=[300, 400]", "simulate.reflectors=[[1000, -0.05]]")
    archive = simulated(job, 24, *keys, "simulate.topography_km=0")
    call("run", job, "--archive", archive, "--out", tmp_path)
    depth_km = table(tmp_path / "stacks.csv")["depth_410_km"].median()
    assert depth_km == pytest.approx(410, abs=tolerance_km)
    deep = table(tmp_path / "reflectors.csv").query("950 < depth_km < 1050")
    assert len(deep) >= least and (deep["sign"] == -1).all()


def test_a_nodal_station_gives_no_precursor(tmp_path):
    """A strike-slip fault sends SH along its planes, and none at 45° to them."""
    time_s = np.arange(3000.0)
    wave = [np.exp(-(((time_s - 2275 + lead) / 6) ** 2)) for lead in (0, 156, 228)]
    samples = wave[0] + 0.05 * (wave[1] + wave[2]) + np.random.default_rng(0).normal(0, 2e-3, 3000)
    for name, place in (("LOBE", (55, 180)), ("NODE", (35.4, 134.7))):
        header = {"kstnm": name, "kcmpnm": "LHT", "delta": 1, "evla": 0, "evlo": 0, "t0": None}
        write_sac(tmp_path / "in" / f"{name}.sac", samples, stla=place[0], stlo=place[1], **header)
    event = make_event(ORIGIN)
    event.origins[0].latitude = event.origins[0].longitude = 0
    tensor = qml.Tensor(m_rr=0, m_tt=0, m_pp=0, m_rt=0, m_rp=0, m_tp=1e19)
    moment = qml.MomentTensor(tensor=tensor, derived_origin_id=event.origins[0].resource_id)
    event.focal_mechanisms = [qml.FocalMechanism(moment_tensor=moment)]
    obspy.Catalog([event]).write(tmp_path / "in" / "event.xml", "QUAKEML")
    call("ingest", tmp_path / "in", "--out", tmp_path / "a")
    assert stored(tmp_path / "a")[0].event.moment_tensor == (0, 0, 0, 0, 0, 1e19)
    call("run", "ss", "--archive", tmp_path / "a", "--out", tmp_path / "o")
    picks = table(tmp_path / "o" / "picks.csv").query("phase == 'S410S'").set_index("source_file")
    assert picks.loc["LOBE.sac", "accepted"] and picks.loc["NODE.sac", "declined"] == "nodal"
