"""Real MPI ranks on this machine."""

import os
import subprocess
import sys

import numpy as np
import pytest

from seisbatch.engine.parallel.launch import find_mpiexec
from seisbatch.networks.weights import load_model
from tests.helpers import call, spawn, start, stored, summary, write_event


def test_results_are_the_same_files_on_one_two_and_three_ranks(tmp_path, simulated):
    archive = simulated("ss", 96, "simulate.records_per_event=8", "simulate.snr=[40, 200]")
    keys = ["stacks.radii_deg=[45]", "stacks.min_records=5"]
    common = ("ss", "--archive", archive)
    call("run", *common, "--out", tmp_path / "1", keys=keys)
    spawn("run", *common, "--out", tmp_path / "2", "--ranks", 2, keys=keys)
    spawn("scan", *common, "--out", tmp_path / "3", "--ranks", 3)
    call("gather", "ss", "--out", tmp_path / "3", keys=["stacks.radii_deg=[]"])
    shares = summary(tmp_path / "3")["provenance"]["scan"]["units_by_rank"]
    assert len(shares) == 3 and sum(shares) == 12 and min(shares) > 0
    compared = {"picks": "123", "records": "123", "stacks": "12", "stack_picks": "12"}
    for name, folders in compared.items():
        assert len({(tmp_path / folder / f"{name}.csv").read_bytes() for folder in folders}) == 1


def test_a_rank_that_waits_leaves_the_work_to_the_others():
    """Rank 0 holds its first item until rank 1 has done all the rest."""
    program = """
from seisbatch.engine.parallel.ranks import join
world, taken = join(), []
with world.work_queue(range(9)) as queue:
    for item in queue:
        taken.append(item)
        while world.is_root and not world.receive_progress():
            pass
    if not world.is_root:
        world.send_progress("done")
    shares = world.allgather(taken)
assert shares == [[0], list(range(1, 9))], shares
"""
    command = [find_mpiexec(), "-launcher", "fork", "-n", "2", sys.executable, "-c", program]
    subprocess.run(command, check=True, timeout=60)


def test_ingest_over_ranks(tmp_path):
    for event in range(3):
        write_event(tmp_path / "in", event)
    spawn("ingest", tmp_path / "in", "--out", tmp_path / "two", "--ranks", 2)
    call("ingest", tmp_path / "in", "--out", tmp_path / "one")
    one, two = (
        [(record.id, record.traces[0].samples.tobytes()) for record in stored(tmp_path / name)]
        for name in ("one", "two")
    )
    assert one == two and len(one) == 12


def test_a_fault_on_one_rank_ends_all_with_its_cause(tmp_path, simulated):
    """The second rank may not write a file of more than 100 kB."""
    scan = ("scan", "onset", "--archive", simulated("onset", 64), "--out", tmp_path)
    program = """
import resource
from seisbatch.cli.main import main
from seisbatch.engine.scanning import scan
def limited(job, world, make_plan=scan.make_plan):
    if world.rank:
        resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000))
    return make_plan(job, world)
scan.make_plan = limited
main()
"""
    command = [find_mpiexec(), "-launcher", "fork", "-n", "2", sys.executable, "-c", program, *scan]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert done.returncode and "error on rank 1" in done.stderr and "Free some" in done.stderr


def test_a_launcher_that_mpi_does_not_see_is_refused(tmp_path, monkeypatch):
    write_event(tmp_path / "in", 0)
    ingest = ("ingest", tmp_path / "in", "--out", tmp_path / "archive")
    output = spawn(*ingest, status=1, env=os.environ | {"SLURM_STEP_NUM_TASKS": "4"})
    assert "started 4 tasks, but MPI sees 1" in output and "--mpi=pmi2" in output
    # A batch script has these even when it runs one plain process.
    monkeypatch.setenv("SLURM_NTASKS", "4")
    monkeypatch.setenv("SLURM_PROCID", "0")
    call(*ingest)


def test_help_needs_no_torch():
    command = [sys.executable, "-X", "importtime", "-m", "seisbatch", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "export" in done.stdout and "typer" in done.stderr and "torch" not in done.stderr


TRAINING = ["train.epochs=3", "train.batch_size=16", "train.learning_rate=0.0003"]


@pytest.fixture(scope="module")
def trained(simulated, tmp_path_factory):
    """Return the command that trains PmPNet, and the model that it gives on one rank.

    PmPNet has batch norms, whose statistics must span the ranks, and no dropout.
    """
    common = ("train", "pmp", "--archive", simulated("pmp", 160, "simulate.records_per_event=16"))
    out = tmp_path_factory.mktemp("trained")
    call(*common, "--out", out, keys=TRAINING)
    return common, load_model(out, "pmp")


def test_two_ranks_train_as_one_does(tmp_path, trained):
    common, on_one_rank = trained
    spawn(*common, "--out", tmp_path, "--ranks", 2, keys=TRAINING)
    history = load_model(tmp_path, "pmp").training["history"]
    for epoch, expected in zip(history, on_one_rank.training["history"], strict=True):
        assert epoch == pytest.approx(expected, rel=0.01)


def test_a_killed_training_resumes_to_the_same_weights(tmp_path, trained):
    common, unbroken = trained
    process = start(*common, "--out", tmp_path, keys=[*TRAINING, "train.checkpoint_s=0.01"])
    next(line for line in process.stdout if "epoch 1 of" in line)
    process.kill()
    process.communicate()
    assert not (tmp_path / "model.safetensors").exists()
    assert "resuming" in call(*common, "--out", tmp_path, keys=TRAINING)
    for name, values in load_model(tmp_path, "pmp").weights.items():
        assert np.array_equal(values, unbroken.weights[name]), name
