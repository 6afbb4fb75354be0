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
    keys, common = ["stacks.radii_deg=[45]", "stacks.min_records=5"], ("ss", "--archive", archive)
    call("run", *common, "--out", tmp_path / "1", keys=keys)
    spawn("run", *common, "--out", tmp_path / "2", "--ranks", 2, keys=keys)
    spawn("scan", *common, "--out", tmp_path / "3", "--ranks", 3)
    call("gather", "ss", "--out", tmp_path / "3", keys=["stacks.radii_deg=[]"])
    shares = summary(tmp_path / "3")["provenance"]["scan"]["units_by_rank"]
    assert len(shares) == 3 and sum(shares) == 12 and min(shares) > 0
    for name, others in (("picks", "23"), ("records", "23"), ("stacks", "2"), ("stack_picks", "2")):
        assert len({(tmp_path / n / f"{name}.csv").read_bytes() for n in "1" + others}) == 1


def test_a_rank_that_waits_leaves_the_work_to_the_others():
    """Rank 0 holds its first item until rank 1 has done all the rest."""
    program = """
from seisbatch.engine.parallel.ranks import join
world, taken = join(), []
with world.tickets(range(9)) as mine:
    for item in mine:
        taken.append(item)
        while world.leads and not world.notes():
            pass
    if not world.leads:
        world.notify("done")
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
        [(r.id, r.traces[0].samples.tobytes()) for r in stored(tmp_path / n)]
        for n in ("one", "two")
    )
    assert one == two and len(one) == 12


def test_a_fault_on_one_rank_ends_all_with_its_cause(tmp_path, simulated):
    """The second rank may not write a file of more than 100 kB."""
    scan = ("scan", "onset", "--archive", simulated("onset", 64), "--out", tmp_path)
    program = """
import resource
from seisbatch.cli.main import main
from seisbatch.engine.scanning import scan
def limited(job, world, plain=scan.make_plan):
    if world.rank:
        resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000))
    return plain(job, world)
scan.make_plan = limited
main()
"""
    command = [find_mpiexec(), "-launcher", "fork", "-n", "2", sys.executable, "-c", program, *scan]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert done.returncode and "error on rank 1" in done.stderr and "Free some" in done.stderr


def test_a_launcher_that_mpi_does_not_see_is_refused(tmp_path):
    write_event(tmp_path / "in", 0)
    ingest = ("ingest", tmp_path / "in", "--out", tmp_path / "archive")
    said = spawn(*ingest, status=1, env=os.environ | {"SLURM_STEP_NUM_TASKS": "4"})
    assert "started 4 tasks, but MPI sees 1" in said and "--mpi=pmi2" in said
    spawn(*ingest, env=os.environ | {"SLURM_NTASKS": "4", "SLURM_PROCID": "0"})  # a batch script


def test_help_needs_no_torch():
    command = [sys.executable, "-X", "importtime", "-m", "seisbatch", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "export" in done.stdout and "typer" in done.stderr and "torch" not in done.stderr


TRAINING = ["train.epochs=3", "train.batch_size=16", "train.learning_rate=0.0003"]


@pytest.fixture(scope="module")
def trained(simulated, tmp_path_factory):
    """PmPNet has batch norms, whose statistics must span the ranks, and no dropout."""
    common = ("train", "pmp", "--archive", simulated("pmp", 160, "simulate.records_per_event=16"))
    call(*common, "--out", out := tmp_path_factory.mktemp("trained"), keys=TRAINING)
    return common, load_model(out, "pmp")


def test_two_ranks_train_as_one_does(tmp_path, trained):
    common, one = trained
    spawn(*common, "--out", tmp_path, "--ranks", 2, keys=TRAINING)
    for ours, theirs in zip(
        load_model(tmp_path, "pmp").training["history"], one.training["history"], strict=True
    ):
        assert ours == pytest.approx(theirs, rel=0.01)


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
