"""Every job that applies, on the raw records of one real earthquake."""

from pathlib import Path

import numpy as np
import obspy
import pytest

from benchmarks import harness, loyalty, plain, prepare, real
from seisbatch.archive import read
from tests.helpers import call, spawn, stored, summary, table


@pytest.fixture(scope="module")
def archive(data, tmp_path_factory):
    call("ingest", data / "loyalty-2017", "--out", folder := tmp_path_factory.mktemp("loyalty"))
    return folder


@pytest.fixture(scope="module")
def stations(data):
    return plain.read_stations(data / "loyalty-2017" / "stations")


def test_ss_is_accepted_on_30_stations_and_every_file_is_listed(data, archive, tmp_path):
    call("run", "ss", "--archive", archive, "--out", tmp_path)
    assert summary(tmp_path)["counts"]["accepted"]["SS"] >= 30
    listed = {
        name
        for names in table(tmp_path / "records.csv")["source_files"]
        for name in names.split(";")
    }
    assert listed == {path.name for path in (data / "loyalty-2017" / "waveforms").iterdir()}


def test_ss_is_seldom_accepted_in_windows_moved_off_it(archive):
    found = real.moved_ss(archive)
    assert found.pop("0 s") > 0.6 and np.mean(list(found.values())) <= 0.05


def test_ss_windows_agree_with_obspy(archive, stations):
    windows, event = loyalty.prepared(harness.job("ss"), archive)
    found = prepare.correlations(windows, prepare.by_obspy(windows, event, stations))
    assert len(found) >= 50 and found.min() >= 0.999


def test_pcp_windows_agree_with_obspy(archive, stations):
    windows, event = loyalty.prepared(harness.job("pcp"), archive)
    for row, (sensor, station, distance) in list(enumerate(loyalty.usable(windows)))[::5]:
        (path,) = (loyalty.FOLDER / "waveforms").glob(f"{sensor}Z__*")
        theirs = plain.core_window(path, stations[station], event, "PcP", distance)
        assert np.corrcoef(windows.samples[row], theirs)[0, 1] > 0.99, sensor


def test_real_noise_is_declined_and_real_pulses_in_it_are_found(archive):
    found = real.core_phases(archive)
    assert found["noise_windows"] > 500 and found["noise_accepted"] <= 0.05
    assert found["pulses_accepted_within_1_s"] >= 0.8


def test_screening_narrows_the_scatter_and_lists_the_files(archive, tmp_path):
    call("run", "surface-qc", "--archive", archive, "--out", tmp_path)
    rows = summary(tmp_path)["group_velocities"]
    assert sum(r["accepted_scatter_km_s"] for r in rows) < sum(r["scatter_km_s"] for r in rows)
    paths = [Path(line) for line in (tmp_path / "accepted.txt").read_text().splitlines()]
    picks = table(tmp_path / "picks.csv")
    assert all(path.is_file() for path in paths)
    assert (
        sum("BHZ__" in path.name for path in paths)
        == (picks["accepted"] & (picks["component"] == "Z")).sum()
        > 25
    )


def test_the_archive_is_no_larger_than_its_miniseed_and_the_same_on_two_ranks(data, tmp_path):
    source, archive = data / "chile-2010", harness.ingested("chile-2010")
    assert harness.megabytes(archive) <= 1.3 * harness.megabytes(source / "waveforms")
    ours = {}
    for trace in (trace for record in stored(archive) for trace in record.traces):
        ours.setdefault(trace.source_file, []).append(trace.samples.tobytes())
    for path in (source / "waveforms").iterdir():
        assert sorted(ours[path.name]) == sorted(own.data.tobytes() for own in obspy.read(path))
    assert "EVRESP" not in spawn("ingest", source, "--out", tmp_path, "--ranks", 2)
    for path in archive.glob("*.h5"):
        assert read.read_index(tmp_path / path.name) == read.read_index(path)
