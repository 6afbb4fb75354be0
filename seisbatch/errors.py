"""The three ways in which work ends early: a fault, a bad record, a request to stop."""

import errno


class SeisbatchError(Exception):
    """A fault that the user can mend. It ends the job with one message.

    >>> print(SeisbatchError("a.csv has no rows", "Export it again."))
    a.csv has no rows. Export it again.
    """

    def __init__(self, cause: str, remedy: str) -> None:
        super().__init__(cause, remedy)
        self.cause = cause
        self.remedy = remedy

    def __str__(self) -> str:
        return f"{self.cause.rstrip('.')}. {self.remedy}"


class DamagedFileError(SeisbatchError):
    """A stored file that cannot be read. Callers that can do without it go on."""


class Rejected(Exception):
    """One record cannot be used. It is listed with this reason, and the job goes on.

    `kind` is a few fixed words by which rejections are counted.

    >>> print(Rejected("gap", "BH1 lacks 40 s"))
    gap: BH1 lacks 40 s
    """

    def __init__(self, kind: str, detail: str) -> None:
        super().__init__(kind, detail)
        self.kind = kind
        self.detail = detail

    def __str__(self) -> str:
        return f"{self.kind}: {self.detail}"


class Stopped(BaseException):
    """The job was asked to stop, and the same command will take it up again.

    `together` says that all ranks raise it at the same point, and so can leave in order.
    """

    def __init__(self, *, together: bool = False) -> None:
        super().__init__("Stopped on request. Run the same command to go on from here.")
        self.together = together


def rejection_kind(reason: str) -> str:
    """The `kind` of a reason that `Rejected` wrote."""
    return reason.partition(":")[0]


def one_line(error: BaseException) -> str:
    """A library's error as a phrase that fits in a message or a table cell."""
    return " ".join(str(error).split())[:300] or type(error).__name__


def os_error(error: OSError) -> SeisbatchError:
    """A failure of the file system, with its remedy."""
    cause = f"{error.filename}: {error.strerror}" if error.filename else one_line(error)
    if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return SeisbatchError(
            cause, "Free some space and run the same command; finished work is kept."
        )
    return SeisbatchError(cause, "Check the path and its permissions, then run the same command.")
