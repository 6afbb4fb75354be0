"""Find the files under some paths, and tell by their first bytes what each one is."""

import os
import re
import struct
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Literal

import h5py

from seisbatch.errors import SeisbatchError
from seisbatch.files import decode
from seisbatch.tables import find_header

Kind = Literal[
    "sac", "mseed", "seed", "asdf", "seisbench",
    "stationxml", "resp", "polezero", "station table",
    "quakeml", "cmtsolution", "ndk", "event table",
    "other", "unknown",
]  # fmt: skip
STATION_KINDS: tuple[Kind, ...] = ("stationxml", "resp", "seed", "polezero", "station table")
EVENT_KINDS: tuple[Kind, ...] = ("quakeml", "cmtsolution", "ndk", "event table")

_LATITUDE = ("latitude", "lat", "latitude_deg")
_LONGITUDE = ("longitude", "lon", "long", "longitude_deg")
EVENT_COLUMNS = (
    ("time", "origin_time", "origintime", "time_utc", "datetime", "date_time", "date"),
    (*_LATITUDE, "evla"),
    (*_LONGITUDE, "evlo"),
)
STATION_COLUMNS = (("station", "sta", "station_code"), (*_LATITUDE, "stla"), (*_LONGITUDE, "stlo"))

_HEAD_BYTES = 8192
_TEXT_KINDS: dict[Kind, str] = {
    "stationxml": r"<(\w+:)?FDSNStationXML",
    "quakeml": r"<(\w+:)?quakeml\b",
    "cmtsolution": r"^\s*event name:.*\s+time shift:",
    "ndk": r"^CENTROID: +-?\d",
    "resp": r"^B050F03 ",
    "polezero": r"^\s*(ZEROS|POLES)\s+\d+\s*$",
}
_WAVEFORM_NAME = re.compile(
    r"(\.(sac|mseed|miniseed|ms|msd|seed)|[._][BHLESMVD][HNLP][ZNERT12])$", re.I
)
#: Pictures and documents lie about in data folders, and are no records.
_OTHER_STARTS = (b"\x89PNG", b"\xff\xd8\xff", b"%PDF", b"%!PS", b"\xff\xfe", b"\xfe\xff")


def find_files(paths: Sequence[Path], skip: Path | None = None) -> list[Path]:
    """Absolute paths, without hidden files or the folder `skip`. Links to folders are followed."""
    found: set[Path] = set()
    visited = {skip.resolve()} if skip else set()
    for path in paths:
        if not path.exists():
            raise SeisbatchError(f"{path} does not exist", "Check the path.")
        found.update(_walk(path.resolve(), visited) if path.is_dir() else [absolute(path)])
    return sorted(found)


def absolute(path: Path) -> Path:
    """The one spelling of a path. A linked file keeps the name that the user knows it by."""
    return path.resolve() if path.is_dir() else path.parent.resolve() / path.name


def _walk(folder: Path, visited: set[Path]) -> Iterator[Path]:
    if folder.resolve() in visited:
        return
    visited.add(folder.resolve())
    with os.scandir(folder) as listing:
        entries = sorted(listing, key=lambda entry: entry.name)
    for entry in entries:
        if entry.name.startswith("."):
            continue
        if entry.is_dir():
            yield from _walk(Path(entry.path), visited)
        elif entry.is_file() or entry.is_symlink():
            yield Path(entry.path)


def kind_of(path: Path) -> Kind:
    """`other` is plainly not data, such as a README. `unknown` may be a damaged record."""
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    if re.match(rb"[\d \0]{6}[DRQM][ \0]", head) and b"\0" in head[20:64]:
        return "mseed"
    if len(head) >= 308 and any(struct.unpack_from(f"{o}i", head, 304)[0] in (6, 7) for o in "<>"):
        return "sac"
    if re.match(rb"\d{6}V [ \d]{7}", head):
        return "seed"
    if head.startswith(b"\x89HDF"):
        return _hdf5_kind(path)
    text = decode(head)
    for kind, pattern in _TEXT_KINDS.items():
        if re.search(pattern, text, re.I | re.M):
            return kind
    if find_header(text, STATION_COLUMNS):
        return "station table"
    if find_header(text, EVENT_COLUMNS):
        return "event table"
    if _WAVEFORM_NAME.search(path.name):
        return "unknown"
    return "other" if b"\0" not in head or head.startswith(_OTHER_STARTS) else "unknown"


def seisbench_metadata(path: Path) -> Path:
    """The metadata file that belongs to a SeisBench waveforms file."""
    return path.with_name(f"metadata{path.stem.removeprefix('waveforms')}.csv")


def _hdf5_kind(path: Path) -> Kind:
    with h5py.File(path, "r", locking=False) as file:
        names, ours = list(file), str(file.attrs.get("format", "")).startswith("seisbatch")
    if "Waveforms" in names:
        return "asdf"
    if "data" in names and path.name.startswith("waveforms"):
        return "seisbench"
    return "other" if ours else "unknown"
