"""What each format version wrote must open in every later release. Never remake these fixtures."""

import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

import seisbatch
from seisbatch.archive import nearby, read
from seisbatch.engine.training import checkpoint
from seisbatch.engine.workspace import window_codec
from seisbatch.engine.workspace.cache import ResultCache
from seisbatch.ingest.metadata_cache import MetadataCache
from seisbatch.methods.surface import classical
from seisbatch.networks.weights import load_model
from tests.helpers import ORIGIN, call, stored, summary, write_sac

V1 = Path(__file__).parents[1] / "fixtures" / "v1"
V2 = V1.with_name("v2")


def test_the_archive():
    (record,) = stored(V1 / "archive")
    (trace,) = record.traces
    assert (record.id, record.event.depth_km) == ("20200314T233000.NA.ONE.00.HH", 15)
    assert (len(trace.samples), trace.rate_hz) == (2400, 40)
    assert trace.samples[0] == np.float32(0.12573022)
    assert trace.markers == {"t0": (ORIGIN + 30).ns} and abs(trace.response.gain).max() > 1e9
    assert (record.labels, record.grades) == ({"P": (ORIGIN + 31.5).ns}, {"P": "good"})


def test_both_formats_of_the_archive_share_a_folder(tmp_path):
    archive = shutil.copytree(V1.with_name("archive-v2"), tmp_path / "archive")
    shutil.copytree(V1 / "archive", archive, dirs_exist_ok=True)
    old, counts, floats = stored(archive)
    assert list(counts.traces[0].samples) == list((np.arange(17000) % 300) ** 2)
    assert list(floats.traces[0].samples) == list(np.linspace(0, 1, 50, dtype="f4"))
    assert counts.labels == {"P": (ORIGIN + 86431).ns} and counts.traces[0].response
    assert len(MetadataCache.load(archive).files) == 2

    (path,) = (V1 / "archive").glob("*.h5")
    write_sac(tmp_path / "in" / "later.sac", origin=ORIGIN + 9999)
    call("ingest", tmp_path / "in", "--out", archive)
    assert (archive / path.name).read_bytes() == path.read_bytes()
    # A file that gains a record is written in the new format, and keeps all that it held.
    write_sac(tmp_path / "in" / "same.sac", kstnm="TWO")
    call("ingest", tmp_path / "in", "--out", archive)
    again = stored(archive)[0]
    assert again.labels == old.labels
    assert list(again.traces[0].samples) == list(old.traces[0].samples)
    digests = (read.read_index(file).entries[0].digest for file in (path, archive / path.name))
    assert len(set(digests)) == 1  # so its results are not stale


def test_the_archive_with_copied_miniseed_beside_both_earlier_formats(tmp_path):
    for folder in (V1 / "archive", V1.with_name("archive-v2"), V1.with_name("archive-v3")):
        shutil.copytree(folder, tmp_path, dirs_exist_ok=True)
    *older, copied = stored(tmp_path)
    assert len(older) == 3 and "4 traces in 3 files: none damaged" in call("verify", tmp_path)
    assert list(copied.traces[0].samples) == list((np.arange(9000) % 300) ** 2)
    assert "stated sensitivity" in copied.doubt and copied.problem.startswith("event withdrawn")
    assert len(MetadataCache.load(tmp_path).files) == 2


def test_the_results_and_their_work_folder(tmp_path):
    out = shutil.copytree(V1 / "results", tmp_path / "out")
    before = seisbatch.load_results(out).picks
    assert before["offset_s"].tolist() == [1.4]
    assert "Records: 1 done" in call("status", out)
    paths = "--archive", V1 / "archive", "--out", tmp_path / "q.xml"
    call("export", out, "--format", "quakeml", *paths)
    call("gather", "onset", "--archive", V1 / "archive", "--out", out, keys=["picker=stalta"])
    assert summary(out)["counts"]["units_reused"] == 1
    assert seisbatch.load_results(out).picks[before.columns].equals(before)


def test_the_unit_results_with_decoys(tmp_path):
    out = shutil.copytree(V2 / "results", tmp_path / "out")
    before = seisbatch.load_results(out).picks
    call("gather", "onset", "--archive", V2 / "archive", "--out", out, keys=["picker=stalta"])
    values = summary(out)
    assert values["counts"]["units_reused"] == 1 and values["decoys"]["P"]["windows"] == 2
    assert seisbatch.load_results(out).picks[before.columns].equals(before)


@pytest.mark.parametrize("work", ["work-v3", "work-v4"])
def test_bundled_results_and_packed_windows(work):
    parts, windows = (ResultCache(V1.with_name(work) / name) for name in ("parts", "windows"))
    (unit,) = json.loads((V1.with_name(work) / "plan.json").read_text())["units"]
    assert parts.read(unit["key"])["picks"]["phase"].tolist() == ["P"]
    (samples,) = window_codec.unpack(windows.read(unit["windows_key"])["samples"])
    assert len(samples) == 2000 and np.abs(samples).max() == 1
    assert samples[1200:].std() > 5 * samples[:1000].std()


def test_the_list_of_nearby_events():
    (other,) = json.loads(nearby.read(V1.with_name("nearby-v1"))["20200314T233000"])
    assert (other["id"], other["after_s"], other["depth_km"]) == ("20200314T232820", -100, 15)


def test_the_model_and_the_checkpoint():
    model = load_model(V1 / "model", "surface-logistic")
    assert classical.predict("logistic", model.weights, np.eye(302)[:2]) == pytest.approx(
        [0.731, 0.5], abs=1e-3
    )
    state = checkpoint.resume(V1 / "checkpoint.safetensors", "key")
    assert (state.epoch, state.step, state.best["weight"].tolist()) == (1, 7, [1, 2])


def test_a_later_version_asks_for_an_upgrade(tmp_path):
    archive = shutil.copytree(V1 / "archive", tmp_path / "archive")
    with h5py.File(next(archive.glob("*.h5")), "r+") as file:
        file.attrs["format_version"] = 99
    assert "Upgrade seisbatch" in call(
        "scan", "onset", "--archive", archive, "--out", tmp_path / "o", status=1
    )
