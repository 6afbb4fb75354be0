"""Every other format that ObsPy reads, but for its pickles, which would run whatever they hold."""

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

#: The rest have readers of our own. CSZ is a zip file, and is unpacked like any other.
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
#: In a line of these, the columns of the folder and of the name of the file that has the samples.
_WFDISC = {
    "CSS": (slice(148, 212), slice(213, 245)),
    "NNSA_KB_CORE": (slice(149, 213), slice(214, 246)),
}


@cache
def _tests(group: Group) -> dict[str, Any]:
    from obspy.core.util.base import ENTRY_POINTS
    from obspy.core.util.misc import buffered_load_entry_point

    return {
        name: buffered_load_entry_point("obspy", f"obspy.plugin.{group}.{name}", "isFormat")
        for name, point in ENTRY_POINTS[group].items()
        if name not in _LEFT_OUT and point.module.startswith("obspy.")
    }


def format_of(path: Path, group: Group) -> str | None:
    for name, is_format in _tests(group).items():
        with suppress(Exception), warnings.catch_warnings():  # a test may fail on other formats
            warnings.simplefilter("ignore")
            if is_format(str(path)):
                return name
    return None


def check_xml(path: Path, head: bytes) -> None:
    if head.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n").startswith(b"<"):
        read_xml(path)


def read(path: Path, group: Group) -> Any:
    """A stream, a catalogue or an inventory. ObsPy's warnings become remarks."""
    import obspy

    name = format_of(path, group)
    companions(path, name)
    reader = {"waveform": obspy.read, "event": obspy.read_events, "inventory": obspy.read_inventory}
    with remarking():
        # ObsPy takes a path for a pattern of names, and would unpack it without limits.
        return reader[group](glob.escape(str(path)), format=name, check_compression=False)


def companions(path: Path, name: str | None) -> list[Path]:
    """The files that hold the samples of a header. They must lie in its folder, or below."""
    if name == "Q":
        return [path.with_suffix(".QBN")]
    if name not in _WFDISC:
        return []
    lines = filter(str.strip, read_text(path).splitlines())
    found = [path.parent.joinpath(*(line[own].strip() for own in _WFDISC[name])) for line in lines]
    found = [own if own.exists() else own.with_name(f"{own.name}.gz") for own in found]
    for own in found:
        if not own.resolve().is_relative_to(path.parent.resolve()) or own.suffix == ".gz":
            detail = (
                f"it needs {own.name.removesuffix('.gz')}, unpacked, in its own folder or below"
            )
            raise Rejected("unreadable", detail)
    return found


@contextmanager
def remarking() -> Iterator[None]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield
    said = (
        " ".join(str(own.message).split())[:200]
        for own in caught
        if issubclass(own.category, UserWarning) and "Deprecat" not in own.category.__name__
    )
    for text in dict.fromkeys(said):
        warn(text)
