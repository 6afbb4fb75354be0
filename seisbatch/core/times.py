"""Absolute times are integer nanoseconds since 1970, UTC: a float would lose microseconds."""

import numpy as np
from numpy.typing import ArrayLike

#: The number of nanoseconds in a second.
NS = 1_000_000_000
#: This stands for "unknown" in integer columns. NumPy reads it as NaT.
NO_TIME = int(np.iinfo(np.int64).min)


def after(time_ns: int, seconds: float) -> int:
    """Return the absolute time that lies some seconds after another.

    Args:
        time_ns: An absolute time, in nanoseconds since 1970.
        seconds: The offset, in seconds. A negative one gives an earlier time.

    Returns:
        The time in nanoseconds since 1970, rounded to a whole number.

    >>> after(10 * NS, -0.25)
    9750000000
    """
    return time_ns + round(seconds * NS)


def iso(times_ns: ArrayLike) -> np.ndarray:
    """Format absolute times as ISO 8601 text, to the nearest millisecond.

    Args:
        times_ns: One time or an array of times, in nanoseconds since 1970.

    Returns:
        An array of strings of the same shape. `NO_TIME` gives an empty string.

    >>> iso([1_499_999_600, NO_TIME]).tolist()
    ['1970-01-01T00:00:01.500Z', '']
    """
    times = np.asarray(times_ns, dtype=np.int64)
    milliseconds = ((times + 500_000) // 1_000_000).astype("datetime64[ms]")
    return np.where(times == NO_TIME, "", np.datetime_as_string(milliseconds, timezone="UTC"))


def time_name(time_ns: int) -> str:
    """Format a time as it appears in the names of events and records.

    Args:
        time_ns: An absolute time, in nanoseconds since 1970.

    Returns:
        The date and the time of day in UTC, without the fraction of a second.

    >>> time_name(86_400 * NS)
    '19700102T000000'
    """
    return str(iso(time_ns))[:19].replace("-", "").replace(":", "")
