"""The method in the manual, installed as another distribution would install it."""

import shutil
from pathlib import Path

import pytest

import seisbatch
from tests.helpers import call, onset_samples, write_event, write_sac

EXAMPLE = Path(__file__).parents[2] / "docs" / "examples" / "loudest.py"


def test_the_smallest_method_runs(tmp_path, monkeypatch):
    (about := tmp_path / "site" / "loudest-1.dist-info").mkdir(parents=True)
    (about / "METADATA").write_text("Name: loudest\nVersion: 1\n")
    (about / "entry_points.txt").write_text("[seisbatch.methods]\nloudest = loudest\n")
    shutil.copy(EXAMPLE, about.parent)
    monkeypatch.syspath_prepend(about.parent)
    (job := tmp_path / "job.yaml").write_text("method: loudest\n")
    write_event(tmp_path / "in", 0)
    write_sac(tmp_path / "in" / "z-noise", onset_samples(onset_s=99), kstnm="Z")
    call("ingest", tmp_path / "in", "--out", tmp_path / "archive")
    call("run", job, "--archive", tmp_path / "archive", "--out", tmp_path / "out")

    picks = seisbatch.load_results(tmp_path / "out").picks
    assert picks["accepted"].tolist() == [True] * 4 + [False]
    assert picks["offset_s"][:4].tolist() == pytest.approx([2.2] * 4, abs=0.8)
    assert "cannot simulate" in call("simulate", job, "--out", tmp_path / "simulated", status=1)
    assert len(EXAMPLE.read_text().splitlines()) <= 100
