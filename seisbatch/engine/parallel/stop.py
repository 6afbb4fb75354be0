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
    """Whether a signal to stop has been `received`, and whether acting on one is `deferred`."""

    received: bool = False
    deferred: bool = False


_request = StopRequest()


def listen() -> None:
    """Make the signals raise `Stopped` from now on.

    All writes are atomic, so any moment is safe.
    """

    def handle(*_: object) -> None:
        is_first = not _request.received
        _request.received = True
        if is_first and not _request.deferred:
            raise Stopped

    for signal_number in (signal.SIGUSR2, signal.SIGTERM):
        signal.signal(signal_number, handle)
    if os.environ.get("SEISBATCH_STOP_ON_WINCH"):  # see slurm/step.sbatch
        signal.signal(signal.SIGWINCH, handle)


@contextmanager
def deferred() -> Iterator[StopRequest]:
    """Put off `Stopped` until the block ends, so that a loop can finish the step in hand.

    The loop must itself look at `received` of the request that is yielded.
    """
    _request.deferred = True
    try:
        yield _request
    finally:
        _request.deferred = False
    if _request.received:
        raise Stopped
