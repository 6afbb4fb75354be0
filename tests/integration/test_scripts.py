"""The batch scripts that `submit` and `schedule` render. tests/cluster runs them."""

import subprocess
from pathlib import Path

import pytest

from tests.helpers import call

GOLDEN = Path(__file__).parents[1] / "fixtures" / "scan.sbatch"


def test_the_golden_script(monkeypatch):
    monkeypatch.chdir("/")
    options = ("--profile", "gpu", "--site", "scan.image=/project/cuda.sif", "--steps", "scan")
    said = call(
        "submit",
        "ss",
        "--archive",
        "/project/archive",
        "--out",
        "/project/ss",
        *options,
        "--dry-run",
    )
    assert said.partition("\n")[2].rstrip() == GOLDEN.read_text().rstrip()


def test_a_dry_run_prints_the_whole_chain_and_writes_nothing(tmp_path):
    paths = ("--archive", tmp_path / "a", "--out", tmp_path / "o", "--ingest", tmp_path / "in")
    said = call("schedule", "ss", *paths, "--train", "--every", "week", "--dry-run")
    names = [line.split()[2] for line in said.splitlines() if line.startswith("# ========")]
    assert names == ["scrontab", "tick", "ingest", "train", "scan", "gather"]
    assert "0 2 * * 0 /bin/bash" in said and not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["two words", 'it\'s "so"', "$HOME `true` $(true);"])
def test_odd_paths_stay_paths(tmp_path, name):
    said = call(
        "submit",
        "ss",
        "--archive",
        tmp_path / name,
        "--out",
        tmp_path / "o",
        "--steps",
        "scan",
        "--dry-run",
    )
    script = said[: said.index("# Start the ranks.")] + 'printf "%s\\n" "${command[@]}"'
    words = subprocess.run(
        ["bash", "-c", script], capture_output=True, text=True, check=True
    ).stdout
    assert str(tmp_path / name) in words.splitlines()


@pytest.mark.parametrize(
    ("key", "message"),
    [
        ("train.gpus_per_task=1", "NCCL"),
        ("partiton=a", "nearest key is partition"),
        ("scan.time=soon", "HH:MM:SS"),
    ],
)
def test_a_bad_profile_is_refused(tmp_path, key, message):
    paths = ("--archive", tmp_path / "a", "--out", tmp_path / "o")
    assert message in call("submit", "ss", *paths, "--site", key, "--dry-run", status=1)
