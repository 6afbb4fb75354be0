"""One writer per folder, without the file locks that NFS and Lustre may lack.

A run writes a lock file of its own into the folder, and then looks for those of other runs. It
touches its file as a heartbeat for as long as it lives. So a dead run is known by its silence, or
at once by its process being gone. Silence is timed by watching the file, since its times may come
from another machine's clock. A run that has stalled for so long finds its lock file gone before it
writes anything more.
"""

import json
import os
import random
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from seisbatch.engine.parallel.ranks import World
from seisbatch.errors import SeisbatchError
from seisbatch.storage import files
from seisbatch.storage.retries import retry_io

#: A run touches its lock file at this interval.
HEARTBEAT_S = 2.0
#: A run whose lock file stays untouched for this long is taken for dead.
SILENCE_S = 30.0
#: No clock is this far out, so a lock file that seems this old is watched for two heartbeats only.
_ANCIENT_S = 86400.0
_PATTERN = ".claim-*"
_ATTEMPTS = 4


@contextmanager
def locked(folder: Path, world: World) -> Iterator[None]:
    """Hold the lock on a folder while the block runs. All ranks call it together.

    The first rank holds it for all. If another run has it, all ranks raise `SharedError`.
    """
    lock_file = folder / _PATTERN.replace("*", uuid.uuid4().hex)
    released = threading.Event()
    try:
        if world.is_root:
            heartbeat = threading.Thread(
                target=_send_heartbeats, args=(lock_file, released), daemon=True
            )
            heartbeat.start()
        world.on_root(lambda: _acquire(lock_file))
        files.LOCK_FILES.append(world.on_root(lambda: lock_file))
        try:
            yield
            world.barrier()
        finally:
            files.LOCK_FILES.pop()
    finally:
        released.set()
        with suppress(OSError, SeisbatchError):
            retry_io(lock_file.unlink)()


def holder(folder: Path) -> str | None:
    """Describe the process that seems to be working in a folder now, or return None.

    It changes nothing, and waits about two heartbeats at most for each lock file.
    """
    for lock_file in folder.glob(_PATTERN):
        with suppress(FileNotFoundError):
            owner = _owner(lock_file)
            running = _running(owner)
            if running or (running is None and _has_heartbeat(lock_file, 2.2 * HEARTBEAT_S)):
                return _describe(owner)
    return None


@retry_io
def _acquire(lock_file: Path) -> None:
    lock_file.parent.mkdir(parents=True, exist_ok=True)
    for _ in range(_ATTEMPTS):
        lock_file.write_text(json.dumps(_identity(os.getpid())))
        others = (other for other in lock_file.parent.glob(_PATTERN) if other != lock_file)
        other_owner = next((_owner(other) for other in others if _is_alive(other)), None)
        if other_owner is None:
            return
        # Two runs that start together see each other; both step back, and one returns first.
        lock_file.unlink()
        time.sleep(random.uniform(0.05, 0.5))
    raise SeisbatchError(
        f"{lock_file.parent} is in use by another run ({_describe(other_owner or {})})",
        "Wait for it to end, or choose another folder.",
    )


def _is_alive(lock_file: Path) -> bool:
    """Return whether a lock file's run is alive, and remove the file if it is not.

    If the run's process cannot be seen from here, this waits for its next heartbeat.
    """
    try:
        running = _running(_owner(lock_file))
        if running is None:
            ancient = time.time() - _modified_at(lock_file) > _ANCIENT_S
            running = _has_heartbeat(lock_file, 2.2 * HEARTBEAT_S if ancient else SILENCE_S)
        if not running:
            lock_file.unlink()
        return running
    except FileNotFoundError:
        return False


def _has_heartbeat(lock_file: Path, within_s: float) -> bool:
    first_modified = _modified_at(lock_file)
    deadline = time.monotonic() + within_s
    while time.monotonic() < deadline:
        time.sleep(0.2)
        if _modified_at(lock_file) != first_modified:
            return True
    return False


def _modified_at(lock_file: Path) -> float:
    with lock_file.open("rb") as file:  # opening it makes NFS drop what it has cached
        return os.fstat(file.fileno()).st_mtime


def _send_heartbeats(lock_file: Path, released: threading.Event) -> None:
    while not released.wait(HEARTBEAT_S):
        with suppress(OSError):
            os.utime(lock_file)


def _owner(lock_file: Path) -> dict[str, Any]:
    try:
        return json.loads(lock_file.read_text())
    except (ValueError, FileNotFoundError):
        return {}


def _identity(pid: int) -> dict[str, Any]:
    """Return what tells a process apart from all others, for its lock file.

    `space` names the process table to which the pid belongs. `start` is the time at which the
    process started, and guards against a pid that is used again.
    """
    identity: dict[str, Any] = {"host": socket.gethostname(), "pid": pid}
    with suppress(OSError):
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        identity["space"] = [boot, Path("/proc/self/ns/pid").stat().st_ino]
        state, *fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
        identity["start"] = None if state in "ZX" else fields[18]
    return identity


def _running(owner: dict[str, Any]) -> bool | None:
    """Return whether the owner's process runs, or None if it cannot be seen from here."""
    if "start" not in owner:
        return None
    current = _identity(owner["pid"])
    if current.get("space") != owner["space"]:
        return None
    if "start" not in current:
        try:
            os.kill(owner["pid"], 0)  # sites may hide other users' processes from /proc
        except PermissionError:
            return None
        except ProcessLookupError:
            return False
    return current.get("start") == owner["start"]


def _describe(owner: dict[str, Any]) -> str:
    return f"process {owner.get('pid', '?')} on {owner.get('host', 'an unknown host')}"
