"""Every job that applies, on the raw records of one real earthquake."""

from pathlib import Path

import numpy as np
import obspy
import pytest

from seisbatch.archive import read
from tests import harness
from tests.accuracy import loyalty, plain, real
from tests.accuracy.margins import at_least, at_most
from tests.helpers import call, spawn, stored, summary, table


@pytest.fixture(scope="module")
def archive(data, tmp_path_factory):
    folder = tmp_path_factory.mktemp("loyalty")
    call("ingest", data / "loyalty-2017", "--out", folder)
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
    measured = real.moved_ss(archive)
    assert measured.pop("0 s") >= at_least(0.611, 54)
    assert np.mean(list(measured.values())) <= at_most(0.025, 6 * 54)


def test_ss_windows_agree_with_obspy(archive, stations):
    windows, event = loyalty.prepared(harness.job("ss"), archive)
    correlations = loyalty.correlations(windows, loyalty.ss_by_obspy(windows, event, stations))
    assert len(correlations) >= 50 and correlations.min() >= 0.999


def test_pcp_windows_agree_with_obspy(archive, stations):
    # The plain window is centred on the model's time, so ours must not follow the observed P.
    windows, event = loyalty.prepared(harness.job("pcp", "prepare.max_shift_s=0"), archive)
    for row, (sensor, station, distance) in list(enumerate(loyalty.sensors_of(windows)))[::5]:
        (path,) = (loyalty.FOLDER / "waveforms").glob(f"{sensor}Z__*")
        expected = plain.core_window(path, stations[station], event, "PcP", distance)
        assert np.corrcoef(windows.samples[row], expected)[0, 1] > 0.99, sensor


def test_real_noise_is_declined_and_real_pulses_in_it_are_found(archive):
    measured = real.core_phases(archive)
    assert measured["noise_windows"] > 500 and measured["noise_accepted"] <= 0.05
    assert measured["noise_accepted"] < measured["stalta_noise_accepted"]
    assert measured["pulses_accepted_within_1_s"] >= at_least(0.828, 163)
    assert measured["pulses_accepted_within_1_s"] > measured["stalta_pulses_accepted_within_1_s"]


def test_screening_narrows_the_scatter_and_lists_the_files(archive, tmp_path):
    call("run", "surface-qc", "--archive", archive, "--out", tmp_path)
    rows = summary(tmp_path)["group_velocities"]
    accepted_scatter = sum(row["accepted_scatter_km_s"] for row in rows)
    assert accepted_scatter < sum(row["scatter_km_s"] for row in rows)
    paths = [Path(line) for line in (tmp_path / "accepted.txt").read_text().splitlines()]
    picks = table(tmp_path / "picks.csv")
    assert all(path.is_file() for path in paths)
    accepted_verticals = (picks["accepted"] & (picks["component"] == "Z")).sum()
    assert sum("BHZ__" in path.name for path in paths) == accepted_verticals > 25


def test_the_archive_is_no_larger_than_its_miniseed_and_the_same_on_two_ranks(data, tmp_path):
    source, archive = data / "chile-2010", harness.ingested("chile-2010")
    assert harness.megabytes(archive) <= 1.3 * harness.megabytes(source / "waveforms")
    archived = {}
    for record in stored(archive):
        for trace in record.traces:
            archived.setdefault(trace.source_file, []).append(trace.samples.tobytes())
    for path in (source / "waveforms").iterdir():
        expected = sorted(trace.data.tobytes() for trace in obspy.read(path))
        assert sorted(archived[path.name]) == expected
    assert "EVRESP" not in spawn("ingest", source, "--out", tmp_path, "--ranks", 2)
    for path in archive.glob("*.h5"):
        assert read.read_index(tmp_path / path.name) == read.read_index(path)
