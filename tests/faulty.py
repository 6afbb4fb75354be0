"""Run in a process of its own by test_faults.py: `python -m tests.faulty passing|full FOLDER`."""

import ctypes
import errno
import os
import shutil
import sys
from pathlib import Path

import numpy as np

from tests.helpers import call, write_event

STAGES = ("ingest", "scan", "gather")
FAULTS = int(os.environ.get("SEISBATCH_FAULTS", 60))


def run(stage, folder, **options):
    if stage == "ingest":
        return call("ingest", folder / "in", "--out", folder / "archive", "--prune", **options)
    paths = "--archive", folder / "archive", "--out", folder / "out"
    return call(stage, "onset", *paths, keys=["picker=stalta"], **options)


def begin(folder):
    """Ingest and pick one event. Then add the files of a further station and of another event."""
    write_event(folder / "in", 0, stations=2)
    for stage in STAGES:
        run(stage, folder)
    write_event(folder / "in", 0, stations=3)
    write_event(folder / "in", 1, stations=2)


def outcome(folder):
    assert not [path for path in folder.rglob("*") if "damaged" in path.name]
    return [(folder / "out" / name).read_bytes() for name in ("picks.csv", "records.csv")]


def passing(root):
    """Inject transient faults at random calls, and print how many of the runs met one.

    The command that meets a fault must itself finish, since the fault passes.
    """
    shim = ctypes.CDLL(None)
    folder = root / "live"
    call_counts = {}
    begin(folder)
    for stage in STAGES:
        shutil.copytree(folder, root / stage)
        shim.arm(bytes(folder), 0, 0, 0)
        run(stage, folder)
        call_counts[stage] = ctypes.c_int.in_dll(shim, "calls").value
    expected = outcome(folder)
    rng = np.random.default_rng(0)
    runs_with_fault = 0
    for number in range(FAULTS):
        stage = STAGES[number % 3]
        shutil.rmtree(folder)
        shutil.copytree(root / stage, folder)
        failing_call = int(rng.integers(call_counts[stage]))
        code = errno.ESTALE if number % 2 else errno.EIO
        print(stage, failing_call, code, flush=True)
        shim.arm(bytes(folder), failing_call, int(rng.integers(1, 3)), code)
        run(stage, folder)
        if ctypes.c_int.in_dll(shim, "injected").value > 0:
            runs_with_fault += 1
        shim.arm(b"", 0, 0, 0)
        for later in STAGES[STAGES.index(stage) + 1 :]:
            run(later, folder)
        assert outcome(folder) == expected
    print(runs_with_fault)


def full(root):
    """Fill the small file system at `root/small` before each stage, and then make room again."""
    begin(root / "roomy")
    folder = root / "small"
    begin(folder)
    for stage in STAGES:
        run(stage, root / "roomy")
        for room in (0, 4096, 12288):
            (folder / "ballast").write_bytes(bytes(shutil.disk_usage(folder).free - room))
            assert "Free some space" in run(stage, folder, status=1)
            (folder / "ballast").unlink()
        run(stage, folder)
    assert outcome(folder) == outcome(root / "roomy")


if __name__ == "__main__":
    {"passing": passing, "full": full}[sys.argv[1]](Path(sys.argv[2]))
