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
    """An archive and results of one event, and then another event and a further station."""
    write_event(folder / "in", 0, stations=2)
    for stage in STAGES:
        run(stage, folder)
    write_event(folder / "in", 0, stations=3)
    write_event(folder / "in", 1, stations=2)


def outcome(folder):
    assert not [path for path in folder.rglob("*") if "damaged" in path.name]
    return [(folder / "out" / name).read_bytes() for name in ("picks.csv", "records.csv")]


def passing(root):
    """The command that meets the fault must itself finish, since the fault passes."""
    shim, folder, counts = ctypes.CDLL(None), root / "live", {}
    begin(folder)
    for stage in STAGES:
        shutil.copytree(folder, root / stage)
        shim.arm(bytes(folder), 0, 0, 0)
        run(stage, folder)
        counts[stage] = ctypes.c_int.in_dll(shim, "calls").value
    expected, rng, met = outcome(folder), np.random.default_rng(0), 0
    for number in range(FAULTS):
        stage = STAGES[number % 3]
        shutil.rmtree(folder)
        shutil.copytree(root / stage, folder)
        at, code = int(rng.integers(counts[stage])), (errno.EIO, errno.ESTALE)[number % 2]
        print(stage, at, code, flush=True)
        shim.arm(bytes(folder), at, int(rng.integers(1, 3)), code)
        run(stage, folder)
        met += ctypes.c_int.in_dll(shim, "injected").value > 0
        shim.arm(b"", 0, 0, 0)
        for later in STAGES[STAGES.index(stage) + 1 :]:
            run(later, folder)
        assert outcome(folder) == expected
    print(met)


def full(root):
    """`root/small` is a small file system."""
    begin(root / "roomy")
    begin(folder := root / "small")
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
