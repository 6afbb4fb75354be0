"""The three ways in which work ends early: an error, a bad record, and a request to stop."""

import errno


class SeisbatchError(Exception):
    """An error that the user can mend. It ends the job with one message.

    Args:
        cause: What is wrong, as a sentence. Its full stop may be left out.
        remedy: What to do about it, as one or more whole sentences.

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
    """A stored file cannot be read. Callers that can do without the file go on.

    It takes the arguments of `SeisbatchError`.

    >>> error = DamagedFileError("a.h5 fails its checksum", "Ingest its source files again.")
    >>> isinstance(error, SeisbatchError), error.cause
    (True, 'a.h5 fails its checksum')
    """


class Rejected(Exception):
    """One record cannot be used. It is listed with this reason, and the job goes on.

    Args:
        kind: A few fixed words, without a colon, by which rejections are counted.
        detail: What is wrong with this very record.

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
    """The job was asked to stop, and the same command will resume it.

    Like `KeyboardInterrupt`, it is not caught by `except Exception`.

    Args:
        together: Whether all ranks raise it at the same point, and so can exit in order.

    >>> print(Stopped())
    Stopped on request. Run the same command to go on from here.
    """

    def __init__(self, *, together: bool = False) -> None:
        super().__init__("Stopped on request. Run the same command to go on from here.")
        self.together = together


def rejection_kind(reason: str) -> str:
    """Return the `kind` of a reason that `Rejected` wrote.

    Args:
        reason: The text of a rejection, as in the column `reason` of records.csv.

    Returns:
        The words before the first colon, or the whole text if it has none.

    >>> rejection_kind("gap: BH1 lacks 40 s")
    'gap'
    """
    return reason.partition(":")[0]


def one_line(error: BaseException) -> str:
    """Return a library's error as a phrase that fits in a message or a table cell.

    Args:
        error: Any exception.

    Returns:
        Its text on one line, cut to 300 characters, or the name of its class if it has no text.

    >>> one_line(ValueError("bad   header")), one_line(KeyError())
    ('bad header', 'KeyError')
    """
    return " ".join(str(error).split())[:300] or type(error).__name__


def os_error(error: OSError) -> SeisbatchError:
    """Describe a failure of the file system as an error with a remedy.

    Args:
        error: What the operating system raised.

    Returns:
        An error, not yet raised, whose remedy is to free space or else to check the path.

    >>> print(os_error(OSError(errno.ENOSPC, "No space left", "a.h5")))
    a.h5: No space left. Free some space and run the same command; finished work is kept.
    """
    cause = f"{error.filename}: {error.strerror}" if error.filename else one_line(error)
    if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return SeisbatchError(
            cause, "Free some space and run the same command; finished work is kept."
        )
    return SeisbatchError(cause, "Check the path and its permissions, then run the same command.")
