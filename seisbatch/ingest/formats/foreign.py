"""Every other format that ObsPy reads, except its pickles, which would run whatever they hold."""

import glob
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, Literal

from seisbatch.errors import Rejected
from seisbatch.ingest.reader_warnings import warn
from seisbatch.storage.files import read_text, read_xml

Group = Literal["waveform", "event", "inventory"]

#: PICKLE is unsafe. CSZ is a zip file, unpacked like any other. The rest have readers of our own.
_LEFT_OUT = (
    "PICKLE",
    "MSEED",
    "SAC",
    "QUAKEML",
    "CMTSOLUTION",
    "NDK",
    "CSZ",
    "STATIONXML",
    "SEED",
    "RESP",
)
#: For each wfdisc format, the columns that give the folder and the name of the file of samples.
_WFDISC = {
    "CSS": (slice(148, 212), slice(213, 245)),
    "NNSA_KB_CORE": (slice(149, 213), slice(214, 246)),
}


@cache
def _format_tests(group: Group) -> dict[str, Any]:
    """Return ObsPy's `isFormat` function for each of its own formats that is allowed."""
    from obspy.core.util.base import ENTRY_POINTS
    from obspy.core.util.misc import buffered_load_entry_point

    return {
        name: buffered_load_entry_point("obspy", f"obspy.plugin.{group}.{name}", "isFormat")
        for name, entry_point in ENTRY_POINTS[group].items()
        if name not in _LEFT_OUT and entry_point.module.startswith("obspy.")
    }


def format_of(path: Path, group: Group) -> str | None:
    """Return ObsPy's name for the file's format, or None if no format of this group fits."""
    for name, is_format in _format_tests(group).items():
        with suppress(Exception), warnings.catch_warnings():  # a test may fail on other formats
            warnings.simplefilter("ignore")
            if is_format(str(path)):
                return name
    return None


def check_xml(path: Path, head: bytes) -> None:
    """If the file begins like XML, raise an error unless it is safe to parse."""
    if head.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n").startswith(b"<"):
        read_xml(path)


def read(path: Path, group: Group) -> Any:
    """Return an ObsPy stream, catalogue or inventory. ObsPy's warnings become reader warnings."""
    import obspy

    format_name = format_of(path, group)
    companions(path, format_name)  # refuses samples that lie outside the folder
    readers = {
        "waveform": obspy.read,
        "event": obspy.read_events,
        "inventory": obspy.read_inventory,
    }
    with forward_warnings():
        # ObsPy takes a path for a pattern of names, and would unpack it without limits.
        return readers[group](glob.escape(str(path)), format=format_name, check_compression=False)


def companions(path: Path, name: str | None) -> list[Path]:
    """Return the files that hold the samples of a header file in the format `name`.

    They must lie uncompressed in its folder or below, or `Rejected` is raised.
    """
    if name == "Q":
        return [path.with_suffix(".QBN")]
    if name not in _WFDISC:
        return []
    folder_columns, name_columns = _WFDISC[name]
    lines = filter(str.strip, read_text(path).splitlines())
    files = [
        path.parent.joinpath(line[folder_columns].strip(), line[name_columns].strip())
        for line in lines
    ]
    files = [file if file.exists() else file.with_name(f"{file.name}.gz") for file in files]
    for file in files:
        if not file.resolve().is_relative_to(path.parent.resolve()) or file.suffix == ".gz":
            detail = (
                f"it needs {file.name.removesuffix('.gz')}, unpacked, in its own folder or below"
            )
            raise Rejected("unreadable", detail)
    return files


@contextmanager
def forward_warnings() -> Iterator[None]:
    """Turn each distinct `UserWarning` of the block into a reader warning, except deprecations."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield
    messages = (
        " ".join(str(warning.message).split())[:200]
        for warning in caught
        if issubclass(warning.category, UserWarning) and "Deprecat" not in warning.category.__name__
    )
    for text in dict.fromkeys(messages):
        warn(text)
