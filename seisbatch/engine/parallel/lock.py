"""One writer per folder, without the file locks that NFS and Lustre may lack.

A run leaves its own claim in the folder, then looks for others'. It touches the claim while it
lives, so a dead run's claim is known by its silence, or at once by its process being gone. Silence
is timed by watching, since the times on a claim may come from another machine's clock. A run that
has stalled for so long finds its claim gone before it writes anything more.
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

HEARTBEAT_S = 2.0
SILENCE_S = 30.0
#: No clock is this far out, so a claim that seems this old is watched for a few beats only.
_ANCIENT_S = 86400.0
_PATTERN = ".claim-*"
_ATTEMPTS = 4


@contextmanager
def locked(folder: Path, world: World) -> Iterator[None]:
    """The first rank holds the folder for all."""
    claim = folder / _PATTERN.replace("*", uuid.uuid4().hex)
    done = threading.Event()
    try:
        if world.is_root:
            threading.Thread(target=_beat, args=(claim, done), daemon=True).start()
        world.on_root(lambda: _acquire(claim))
        files.LOCK_FILES.append(world.on_root(lambda: claim))
        try:
            yield
            world.barrier()
        finally:
            files.LOCK_FILES.pop()
    finally:
        done.set()
        with suppress(OSError, SeisbatchError):
            retry_io(claim.unlink)()


def holder(folder: Path) -> str | None:
    """Who seems to be working in `folder` now. It changes nothing, and waits two beats at most."""
    for claim in folder.glob(_PATTERN):
        with suppress(FileNotFoundError):
            running = _running(owner := _owner(claim))
            if running or (running is None and _beats(claim, 2.2 * HEARTBEAT_S)):
                return _describe(owner)
    return None


@retry_io
def _acquire(claim: Path) -> None:
    claim.parent.mkdir(parents=True, exist_ok=True)
    for _ in range(_ATTEMPTS):
        claim.write_text(json.dumps(_identity(os.getpid())))
        others = (other for other in claim.parent.glob(_PATTERN) if other != claim)
        rival = next((_owner(other) for other in others if _lives(other)), None)
        if rival is None:
            return
        # Two runs that start together see each other; both step back, and one returns first.
        claim.unlink()
        time.sleep(random.uniform(0.05, 0.5))
    raise SeisbatchError(
        f"{claim.parent} is in use by another run ({_describe(rival or {})})",
        "Wait for it to end, or choose another folder.",
    )


def _lives(other: Path) -> bool:
    """Whether a claim's run is alive, waiting for its next beat if need be. Removes a dead one."""
    try:
        if (running := _running(_owner(other))) is None:
            ancient = time.time() - _touched(other) > _ANCIENT_S
            running = _beats(other, 2.2 * HEARTBEAT_S if ancient else SILENCE_S)
        if not running:
            other.unlink()
        return running
    except FileNotFoundError:
        return False


def _beats(claim: Path, within_s: float) -> bool:
    seen, until = _touched(claim), time.monotonic() + within_s
    while time.monotonic() < until:
        time.sleep(0.2)
        if _touched(claim) != seen:
            return True
    return False


def _touched(claim: Path) -> float:
    with claim.open("rb") as file:  # opening it makes NFS drop what it has cached
        return os.fstat(file.fileno()).st_mtime


def _beat(claim: Path, done: threading.Event) -> None:
    while not done.wait(HEARTBEAT_S):
        with suppress(OSError):
            os.utime(claim)


def _owner(claim: Path) -> dict[str, Any]:
    try:
        return json.loads(claim.read_text())
    except (ValueError, FileNotFoundError):
        return {}


def _identity(pid: int) -> dict[str, Any]:
    """`space` tells whose process table the number belongs to; `start` guards against its reuse."""
    identity: dict[str, Any] = {"host": socket.gethostname(), "pid": pid}
    with suppress(OSError):
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        identity["space"] = [boot, Path("/proc/self/ns/pid").stat().st_ino]
        state, *fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
        identity["start"] = None if state in "ZX" else fields[18]
    return identity


def _running(owner: dict[str, Any]) -> bool | None:
    """None if the owner's process cannot be seen from here."""
    if "start" not in owner:
        return None
    now = _identity(owner["pid"])
    if now.get("space") != owner["space"]:
        return None
    if "start" not in now:
        try:
            os.kill(owner["pid"], 0)  # sites may hide other users' processes from /proc
        except PermissionError:
            return None
        except ProcessLookupError:
            return False
    return now.get("start") == owner["start"]


def _describe(owner: dict[str, Any]) -> str:
    return f"process {owner.get('pid', '?')} on {owner.get('host', 'an unknown host')}"
