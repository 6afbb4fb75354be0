"""The batch scripts that `submit` and `schedule` render. tests/cluster runs them."""

import subprocess
from pathlib import Path

import pytest

from tests.helpers import call

GOLDEN = Path(__file__).parents[1] / "fixtures" / "scan.sbatch"


def test_the_golden_script(monkeypatch):
    monkeypatch.chdir("/")
    options = ("--profile", "gpu", "--site", "scan.image=/project/cuda.sif", "--steps", "scan")
    paths = "--archive", "/project/archive", "--out", "/project/ss"
    output = call("submit", "ss", *paths, *options, "--dry-run")
    assert output.partition("\n")[2].rstrip() == GOLDEN.read_text().rstrip()


def test_a_dry_run_prints_the_whole_chain_and_writes_nothing(tmp_path):
    paths = ("--archive", tmp_path / "a", "--out", tmp_path / "o", "--ingest", tmp_path / "in")
    output = call("schedule", "ss", *paths, "--train", "--every", "week", "--dry-run")
    names = [line.split()[2] for line in output.splitlines() if line.startswith("# ========")]
    assert names == ["scrontab", "tick", "ingest", "train", "scan", "gather"]
    assert "0 2 * * 0 /bin/bash" in output and not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["two words", 'it\'s "so"', "$HOME `true` $(true);"])
def test_odd_paths_stay_paths(tmp_path, name):
    paths = "--archive", tmp_path / name, "--out", tmp_path / "o"
    output = call("submit", "ss", *paths, "--steps", "scan", "--dry-run")
    script = output[: output.index("# Start the ranks.")] + 'printf "%s\\n" "${command[@]}"'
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
        ("scan.time=5", "longer than warning_s"),
    ],
)
def test_a_bad_profile_is_refused(tmp_path, key, message):
    paths = ("--archive", tmp_path / "a", "--out", tmp_path / "o")
    assert message in call("submit", "ss", *paths, "--site", key, "--dry-run", status=1)


def scan_script(*site):
    paths = "--archive", "/project/a", "--out", "/project/o"
    site = [word for key in ("image=/project/i.sif", *site) for word in ("--site", key)]
    return call("submit", "ss", *paths, "--steps", "scan", "--dry-run", *site)


@pytest.mark.parametrize("option", ["--gres=gpu:a100:2", "--gpus=4", "--gpus-per-socket=1"])
def test_any_request_for_gpus_brings_the_driver(option):
    assert "apptainer exec --nv" in scan_script(f'scan.options=["{option}"]')
    assert "apptainer exec --nv" not in scan_script('scan.options=["--gres=scratch:1"]')


def test_mail_on_failure():
    assert "#SBATCH --mail-user=a@example.org\n#SBATCH --mail-type=FAIL" in scan_script(
        "mail=a@example.org"
    )


def test_the_users_variables_fill_in_but_never_overrule(monkeypatch):
    monkeypatch.setenv("SBATCH_PARTITION", "mine")
    assert "--partition=mine" in scan_script()
    assert "--partition=gpu" in scan_script("scan.partition=gpu")


def test_the_scrontab_example_needs_no_variable():
    assert "$" not in (GOLDEN.parents[2] / "slurm" / "scrontab.example").read_text()
