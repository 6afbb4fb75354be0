"""Stopping on request: SIGUSR2 (SLURM's warning of the time limit) and SIGTERM."""

import os
import signal
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from seisbatch.errors import Stopped

#: Exit status of a job that stopped on request and can be resumed (EX_TEMPFAIL).
STATUS = 75


@dataclass
class StopRequest:
    made: bool = False
    deferred: bool = False


_request = StopRequest()


def listen() -> None:
    """From now on the signals raise `Stopped`. All writes are atomic, so any moment is safe."""

    def handle(*_: object) -> None:
        first, _request.made = not _request.made, True
        if first and not _request.deferred:
            raise Stopped

    for number in (signal.SIGUSR2, signal.SIGTERM):
        signal.signal(number, handle)
    if os.environ.get("SEISBATCH_STOP_ON_WINCH"):  # see slurm/step.sbatch
        signal.signal(signal.SIGWINCH, handle)


@contextmanager
def deferred() -> Iterator[StopRequest]:
    """For a loop that looks at `made` itself, so that it can finish the step in hand."""
    _request.deferred = True
    try:
        yield _request
    finally:
        _request.deferred = False
    if _request.made:
        raise Stopped
