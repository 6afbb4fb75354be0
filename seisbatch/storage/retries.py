"""Wait out the passing faults of network file systems, and never take one for damage."""

import errno
import re
import time
from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

from seisbatch.errors import DamagedFileError, SeisbatchError, one_line

P = ParamSpec("P")
T = TypeVar("T")

_PASSING = (errno.ESTALE, errno.EIO, errno.ETIMEDOUT, errno.EAGAIN, errno.EINTR, errno.ENOLCK)
#: The disk or the quota is full, which is no fault of the file in hand either.
FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
PAUSES_S = (0.05, 0.2, 1.0, 4.0, 15.0)
#: HDF5 does not always say that a read failed, so damage must show this often to be believed.
_SIGHTINGS = 3


class FileSystemError(SeisbatchError):
    """A fault that outlasted all retries. It says nothing of the file's content."""


def is_transient(error: BaseException | None) -> bool:
    """Whether the error, or one that caused it, may be gone in a moment."""
    while error is not None and not isinstance(error, FileSystemError):
        stated = re.search(r"errno = (\d+)", str(error))  # as HDF5 words it
        if (int(stated[1]) if stated else getattr(error, "errno", None)) in _PASSING:
            return True
        error = error.__cause__
    return False


def retry_io(work: Callable[P, T]) -> Callable[P, T]:
    """For a function that can safely be called again from its start."""

    @wraps(work)
    def again(*arguments: P.args, **options: P.kwargs) -> T:
        pauses, sightings = iter(PAUSES_S), 0
        while True:
            try:
                return work(*arguments, **options)
            except Exception as error:
                if not is_transient(error):
                    sightings += 1
                    if not isinstance(error, DamagedFileError) or sightings == _SIGHTINGS:
                        raise
                elif (pause_s := next(pauses, None)) is not None:
                    time.sleep(pause_s)
                else:
                    cause = error.cause if isinstance(error, SeisbatchError) else one_line(error)
                    raise FileSystemError(
                        f"The file system keeps failing: {cause}",
                        "Nothing was lost. Run the same command when it is back.",
                    ) from error

    return again
