"""Absolute times are integer nanoseconds since 1970, UTC: a float would lose microseconds."""

import numpy as np
from numpy.typing import ArrayLike

NS = 1_000_000_000
#: Stands for "unknown" in integer columns. NumPy reads it as NaT.
NO_TIME = int(np.iinfo(np.int64).min)


def after(time_ns: int, seconds: float) -> int:
    return time_ns + round(seconds * NS)


def iso(times_ns: ArrayLike) -> np.ndarray:
    """ISO 8601 text to the nearest millisecond, and empty text for `NO_TIME`.

    >>> iso([1_499_999_600, NO_TIME]).tolist()
    ['1970-01-01T00:00:01.500Z', '']
    """
    times = np.asarray(times_ns, dtype=np.int64)
    milliseconds = ((times + 500_000) // 1_000_000).astype("datetime64[ms]")
    return np.where(times == NO_TIME, "", np.datetime_as_string(milliseconds, timezone="UTC"))


def time_name(time_ns: int) -> str:
    """A time as it stands in the names of events and records.

    >>> time_name(86_400 * NS)
    '19700102T000000'
    """
    return str(iso(time_ns))[:19].replace("-", "").replace(":", "")
