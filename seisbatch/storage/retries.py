"""Retry after the transient faults of network file systems, and never take one for damage."""

import errno
import re
import time
from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

from seisbatch.errors import DamagedFileError, SeisbatchError, one_line

P = ParamSpec("P")
T = TypeVar("T")

_TRANSIENT = (errno.ESTALE, errno.EIO, errno.ETIMEDOUT, errno.EAGAIN, errno.EINTR, errno.ENOLCK)
#: These mean that the disk or the quota is full. That, too, says nothing about the file itself.
DISK_FULL_ERRNOS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
#: The pause before each further try after a transient fault. After the last, retrying ends.
PAUSES_S = (0.05, 0.2, 1.0, 4.0, 15.0)
#: HDF5 does not always say that a read failed, so a file must look damaged this many times.
_TRIES_IF_DAMAGED = 3


class FileSystemError(SeisbatchError):
    """A fault that outlasted all retries. It says nothing about the file's content."""


def is_transient(error: BaseException | None) -> bool:
    """Return whether the error, or one that caused it, may be gone in a moment."""
    while error is not None and not isinstance(error, FileSystemError):
        in_message = re.search(r"errno = (\d+)", str(error))  # as HDF5 words it
        error_number = int(in_message[1]) if in_message else getattr(error, "errno", None)
        if error_number in _TRANSIENT:
            return True
        error = error.__cause__
    return False


def retry_io(work: Callable[P, T]) -> Callable[P, T]:
    """Decorate a function so that it is called again after a transient fault of the file system.

    It must be safe to call the function again from its start. If the fault outlasts all of
    `PAUSES_S`, `FileSystemError` is raised. A `DamagedFileError` is passed on only the third time,
    and any other error at once.
    """

    @wraps(work)
    def retrying(*arguments: P.args, **options: P.kwargs) -> T:
        pauses = iter(PAUSES_S)
        times_damaged = 0
        while True:
            try:
                return work(*arguments, **options)
            except Exception as error:
                if not is_transient(error):
                    times_damaged += 1
                    if (
                        not isinstance(error, DamagedFileError)
                        or times_damaged == _TRIES_IF_DAMAGED
                    ):
                        raise
                    continue
                pause_s = next(pauses, None)
                if pause_s is None:
                    cause = error.cause if isinstance(error, SeisbatchError) else one_line(error)
                    raise FileSystemError(
                        f"The file system keeps failing: {cause}",
                        "Nothing was lost. Run the same command when it is back.",
                    ) from error
                time.sleep(pause_s)

    return retrying
