"""`export` read back by the receiving libraries, the Python API, and `doctor`."""

import json
import shutil

import numpy as np
import obspy
import pandas as pd
import pytest
import safetensors.numpy
import torch
from obspy.io.quakeml.core import _validate

import seisbatch
from seisbatch.engine.checks import rehearsal
from tests import harness
from tests.helpers import (
    ORIGIN,
    call,
    make_event,
    make_inventory,
    make_trace,
    onset_samples,
    write_event,
    write_sac,
)


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    """Run onset on noise and on eight records with an onset at 31.5 s, one without an event."""
    root = tmp_path_factory.mktemp("handover")
    write_event(root / "in", 0)
    write_event(root / "in", 1, stations=3)
    write_sac(
        root / "in" / "alone.sac",
        kstnm="A/B",
        origin=ORIGIN + 9 * 86400,
        o=None,
        evla=None,
        evlo=None,
    )
    write_sac(root / "in" / "noise.sac", onset_samples(onset_s=99), kstnm="QUIET")
    call("ingest", root / "in", "--out", root / "archive")
    call("run", "onset", "--archive", root / "archive", "--out", root / "out")
    return root


def export(root, kind, out, *options):
    call("export", root / "out", "--format", kind, "--out", out, *options)
    return out


def test_quakeml(root, tmp_path):
    path = export(root, "quakeml", tmp_path / "picks.xml", "--declined")
    assert _validate(str(path))
    catalog = obspy.read_events(path)
    assert [len(event.picks) for event in catalog] == [5, 3, 1]
    assert [pick.evaluation_status for pick in catalog[0].picks].count("rejected") == 1
    pick = catalog[1].picks[0]
    assert pick.waveform_id.get_seed_string() == "NA.S0.00.HHZ"
    assert pick.time - catalog[1].origins[0].time == pytest.approx(31.5, abs=0.05)


def test_sac(root, tmp_path):
    stream = obspy.read(export(root, "sac", tmp_path) / "*")
    assert len(stream) == 8
    for trace in stream:
        header = trace.stats.sac
        assert (header.t0, header.t1, header.kt1) == (30, pytest.approx(31.5, abs=0.05), "P")
    assert (stream[0].data == onset_samples(0)).all() and stream[0].stats.starttime == ORIGIN


def test_parquet(root, tmp_path):
    picks = pd.read_parquet(export(root, "parquet", tmp_path) / "picks.parquet")
    pd.testing.assert_frame_equal(picks, seisbatch.load_results(root / "out").picks)
    assert picks["accepted"].sum() == 8 and str(picks["time"].dt.tz) == "UTC"


def test_seisbench_opens_the_windows(root, tmp_path, monkeypatch):
    monkeypatch.setenv("SEISBENCH_CACHE_ROOT", str(tmp_path / "cache"))
    from seisbench.data import WaveformDataset

    dataset = WaveformDataset(export(root, "seisbench", tmp_path / "set"), component_order="Z")
    assert dataset.get_waveforms().shape == (9, 1, 2000)
    samples, metadata = dataset.get_sample(1)
    at = round(metadata["trace_P_arrival_sample"])
    assert samples[0, at : at + 100].std() > 10 * samples[0, at - 105 : at - 5].std()


def test_a_stream_gives_the_picks_of_its_files(root):
    in_memory = seisbatch.pick(obspy.read(root / "in" / "*"), "onset").picks
    from_files = seisbatch.load_results(root / "out").picks
    pd.testing.assert_frame_equal(
        in_memory.drop(columns="source_file"), from_files.drop(columns="source_file"), atol=2e-3
    )


def test_a_raw_stream_with_its_inventory_and_event():
    from obspy.taup import TauPyModel

    p_s = TauPyModel("prem").get_travel_times(15, 40, ["P"])[0].time
    stream = obspy.Stream(
        [make_trace(onset_samples(onset_s=32), start=ORIGIN + p_s - 30, rate=100)]
    )
    results = seisbatch.pick(
        stream,
        "onset",
        inventory=make_inventory(rate=100, place=(50.124, 20)),
        event=make_event(),
        settings={"prepare.marker": None, "prepare.response": "auto"},
    )
    assert results.picks["offset_s"].tolist() == pytest.approx([2], abs=0.1)


def test_an_archive_opens(root):
    archive = seisbatch.open_archive(root / "archive")
    name = archive.records.index[archive.records["source_files"] == "e1.S2.sac"][0]
    (trace,) = archive.stream(name)
    assert (trace.data == onset_samples(102)).all() and trace.stats.sac.evdp == 15


@pytest.mark.parametrize("architecture", [{"width": 9000}, {"width": 10**9}, {"path": "x"}, None])
def test_a_wrong_model_file_is_refused(simulated, tmp_path, architecture):
    description = {"format_version": 1, "name": "pmp", "architecture": architecture, "training": {}}
    content = safetensors.numpy.save({"w": np.ones(1)}, {"seisbatch": json.dumps(description)})
    (tmp_path / "model.safetensors").write_bytes(content if architecture else b"\x80\x04N.")
    options = ("--archive", simulated("pmp", 4), "--out", tmp_path / "out", "--model", tmp_path)
    output = call("scan", "pmp", *options, status=1)
    assert "model.safetensors" in output
    assert "does not fit" in output or "not a seisbatch model" in output


def test_doctor_checks_every_bundled_job(tmp_path):
    lines = [line for line in call("doctor", "--out", tmp_path).splitlines() if " job " in line]
    assert len(lines) == 11 and all(line.startswith("ok") for line in lines)


def test_seisbench_shows_a_transverse_window_by_default(simulated, tmp_path, monkeypatch):
    monkeypatch.setenv("SEISBENCH_CACHE_ROOT", str(tmp_path / "cache"))
    from seisbench.data import WaveformDataset

    call("run", "ss", "--archive", simulated("ss", 4), "--out", tmp_path / "out")
    waveforms = WaveformDataset(export(tmp_path, "seisbench", tmp_path / "set")).get_waveforms()
    assert waveforms[:, 0].any(axis=-1).all()


def test_doctor_times_a_scan_on_files_that_the_job_can_use(simulated, tmp_path):
    for number in range(3):
        shutil.copy(min(simulated("pmp", 4).glob("*.h5")), tmp_path / f"{number}.h5")
    job, device = harness.job("ss"), torch.device("cpu")
    assert rehearsal.scan_cost(job, device, tmp_path) is None
    shutil.copy(min(simulated("ss", 4).glob("*.h5")), tmp_path / "last.h5")
    assert rehearsal.scan_cost(job, device, tmp_path).rate(on_gpu=False) > 0
