"""Kills, a full disk, two runs at once, and the time-limit signal."""

import json
import multiprocessing
import os
import resource
import shutil
import signal
import time

import numpy as np
import pytest

from seisbatch.engine.parallel.lock import locked
from seisbatch.engine.parallel.ranks import World
from tests.helpers import call, start, stored, write_event

STAGES = ("ingest", "scan", "gather")


def command(stage, source, folder):
    if stage == "ingest":
        return "ingest", source, "--out", folder / "archive"
    return stage, "onset", "--archive", folder / "archive", "--out", folder / "out"


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    """Run all stages without a break, and return the root folder and each stage's time.

    The root holds the input, and the working folder as it is before each stage and at the end.
    """
    root = tmp_path_factory.mktemp("unbroken")
    for event in range(8):
        write_event(root / "in", event, stations=2)
    seconds = {}
    for name in ("warm", "done"):
        (root / name).mkdir()
        for stage in STAGES:
            shutil.copytree(root / name, root / f"{name}-before-{stage}")
            started = time.monotonic()
            call(*command(stage, root / "in", root / name))
            seconds[stage] = time.monotonic() - started
    return root, seconds


def finish_and_compare(stage, root, folder):
    for later in STAGES[STAGES.index(stage) :]:
        call(*command(later, root / "in", folder))
    assert (folder / "out/picks.csv").read_bytes() == (root / "done/out/picks.csv").read_bytes()
    expected = stored(root / "done/archive")
    for record, twin in zip(stored(folder / "archive"), expected, strict=True):
        assert (record.traces[0].samples == twin.traces[0].samples).all()
    assert not list(folder.rglob("*.partial"))


def forked(work):
    """A child of this process starts at once, so that a kill lands in the work, not in imports."""
    child = multiprocessing.get_context("fork").Process(target=work)
    child.start()
    return child


@pytest.mark.parametrize("seed", range(20))
def test_a_kill_at_any_moment_loses_nothing(tmp_path, unbroken, seed):
    root, seconds = unbroken
    stage = STAGES[seed % 3]
    delay_s = np.random.default_rng(seed).uniform(0.05, 1) * seconds[stage]
    for attempt in range(8):
        folder = shutil.copytree(root / f"done-before-{stage}", tmp_path / str(attempt))
        child = forked(lambda folder=folder: call(*command(stage, root / "in", folder)))
        time.sleep(delay_s / 2**attempt)
        child.kill()
        child.join()
        if child.exitcode == -signal.SIGKILL:
            break
    assert child.exitcode == -signal.SIGKILL
    finish_and_compare(stage, root, folder)


@pytest.mark.parametrize("stage", STAGES)
def test_a_full_disk_is_named_and_loses_nothing(tmp_path, unbroken, stage):
    """The kernel refuses every write beyond 12 kB of a file, as it does at a quota."""
    root, _ = unbroken
    folder = shutil.copytree(root / f"done-before-{stage}", tmp_path / "copy")

    def starved():
        resource.setrlimit(resource.RLIMIT_FSIZE, (12_000, 12_000))
        assert "Free some space" in call(*command(stage, root / "in", folder), status=1)

    child = forked(starved)
    child.join()
    assert child.exitcode == 0
    finish_and_compare(stage, root, folder)


def test_a_second_run_into_a_folder_is_refused(tmp_path, simulated):
    scan = ("scan", "onset", "--archive", simulated("onset", 8), "--out", tmp_path)
    with locked(tmp_path, World()):
        assert f"in use by another run (process {os.getpid()}" in call(*scan, status=1)
    call(*scan)


def test_a_silent_lock_file_from_another_host_does_not_block(tmp_path, simulated):
    lock_file = tmp_path / ".claim-dead"
    lock_file.write_text('{"host": "elsewhere", "pid": 1}')
    os.utime(lock_file, (0, 0))
    call("scan", "onset", "--archive", simulated("onset", 8), "--out", tmp_path)
    assert not lock_file.exists()


def test_the_time_limit_signal_stops_all_ranks_and_one_rank_goes_on(tmp_path, simulated):
    archive = simulated("ss", 48, "simulate.records_per_event=2")
    common = ("ss", "--archive", archive, "--out", tmp_path, "--set", "picker=rossnet")
    process = start("scan", *common, "--ranks", 2)
    while process.poll() is None and not list(tmp_path.glob("work/parts/*.h5")):
        time.sleep(0.02)
    process.send_signal(signal.SIGUSR2)
    assert "Stopped on request" in process.communicate(timeout=120)[0] and process.returncode == 75
    done = json.loads(call("status", tmp_path, "--json"))["units"]["done"]
    assert 0 < done < 24
    assert f"{24 - done} units to compute, {done} reused" in call("scan", *common)


@pytest.mark.parametrize("name", [".ingest", ".labels"])
def test_ingest_removes_what_a_kill_left_in_the_hidden_folders(tmp_path, name):
    write_event(tmp_path / "in", 0, stations=1)
    partial = tmp_path / "archive" / name / ".0123.partial"
    for _ in range(2):  # the second ingest has nothing else to do
        partial.parent.mkdir(parents=True, exist_ok=True)
        partial.touch()
        call(*command("ingest", tmp_path / "in", tmp_path))
        assert not partial.exists()
