"""File systems that fail or fill, lost lock files, folders that vanish, and real damage."""

import os
import shutil
import subprocess
import sys
import threading
import time
from pathlib import Path

import h5py
import pytest

from seisbatch.engine.parallel.lock import locked
from seisbatch.engine.parallel.ranks import World
from seisbatch.errors import SeisbatchError
from seisbatch.storage import files
from tests.helpers import call, spawn, stored, write_event

ROOT = Path(__file__).parents[2]
FAULTY = (sys.executable, "-m", "tests.faulty")
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="needs LD_PRELOAD and namespaces")


def finished(*command, **options):
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout[-200:] + done.stderr
    return done.stdout


@on_linux
@pytest.mark.skipif(not shutil.which("cc"), reason="no C compiler")
def test_passing_faults_change_nothing(tmp_path):
    finished("cc", "-shared", "-fPIC", "-o", tmp_path / "faulty.so", "tests/faulty.c", "-ldl")
    preloaded = os.environ | {"LD_PRELOAD": str(tmp_path / "faulty.so")}
    assert int(finished(*FAULTY, "passing", tmp_path, env=preloaded).split()[-1]) >= 50


@on_linux
def test_a_really_full_file_system_loses_nothing(tmp_path):
    private = ("unshare", "--map-root-user", "--mount")
    if subprocess.run([*private, "true"], capture_output=True).returncode:
        pytest.skip("user namespaces are off")
    (tmp_path / "small").mkdir()
    mount = 'mount -t tmpfs -o size=4m small "$0/small" && exec "$@"'
    finished(*private, "sh", "-c", mount, tmp_path, *FAULTY, "full", tmp_path)


def test_a_run_that_has_lost_its_lock_file_writes_nothing(tmp_path):
    with locked(tmp_path, World()):
        files.write_bytes(tmp_path / "result", b"first")
        next(tmp_path.glob(".claim-*")).unlink()
        with pytest.raises(SeisbatchError, match="lost its claim"):
            files.write_bytes(tmp_path / "result", b"late")
    assert (tmp_path / "result").read_bytes() == b"first"


def test_a_live_lock_file_whose_clock_is_behind_is_respected(tmp_path):
    lock_file = tmp_path / ".claim-other"
    lock_file.write_text('{"host": "elsewhere", "pid": 1}')
    done = threading.Event()

    def heartbeat():
        while not done.wait(0.05):
            os.utime(lock_file, (time.time() - 40,) * 2)

    threading.Thread(target=heartbeat).start()
    time.sleep(0.2)
    try:
        with pytest.raises(SeisbatchError, match="elsewhere"), locked(tmp_path, World()):
            pass
    finally:
        done.set()


@pytest.mark.parametrize("fate", ["missing", "empty", "mostly gone", "dangling links"])
def test_a_vanished_incoming_folder_withdraws_nothing(tmp_path, fate):
    write_event(tmp_path / "elsewhere", 0, stations=5)
    incoming = tmp_path / "in"
    incoming.mkdir()
    for path in (tmp_path / "elsewhere").iterdir():
        (incoming / path.name).symlink_to(path)
    ingest = "ingest", incoming, "--out", tmp_path / "archive", "--prune"
    call(*ingest)
    gone = sorted((tmp_path / "elsewhere" if fate == "dangling links" else incoming).iterdir())
    for path in gone[: {"mostly gone": 4, "dangling links": 1}.get(fate)]:
        path.unlink()
    if fate == "missing":
        incoming.rmdir()
    output = call(*ingest, status=1 if fate == "missing" else 0)
    assert len(stored(tmp_path / "archive")) == 5
    assert ("link" if fate == "dangling links" else "withdrawn") in output


def test_damage_is_found_stays_reported_and_keeps_its_labels(tmp_path):
    archive, labels = tmp_path / "archive", tmp_path / "labels.csv"
    for event in range(2):
        write_event(tmp_path / "in", event)
    labels.write_text("source_file,phase,time\ne0.S1.sac,P,2020-03-14T23:30:31.5\n")
    call("ingest", tmp_path / "in", "--out", archive, "--labels", labels)
    assert "8 traces in 2 files: none damaged" in call("verify", archive)

    path = min(archive.glob("2*.h5"))
    with h5py.File(path) as file:
        byte = file["samples"].id.get_offset() + 500
    content = bytearray(path.read_bytes())
    content[byte] ^= 1
    path.write_bytes(content)
    assert path.name in spawn("verify", archive, "--ranks", 2, status=1)
    call("verify", archive, "--set-aside", status=1)
    assert "not rebuilt" in call("verify", archive, status=1)
    call("run", "onset", "--archive", archive, "--out", tmp_path / "out", keys=["picker=stalta"])
    assert "damaged" in (tmp_path / "out" / "records.csv").read_text()

    call("ingest", tmp_path / "in", "--out", archive)
    assert "none damaged" in call("verify", archive)
    assert [record.traces[0].station for record in stored(archive) if record.labels] == ["S1"]
