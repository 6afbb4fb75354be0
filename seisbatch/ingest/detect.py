"""Find the files under some paths, and tell by their first bytes what each one is."""

import os
import re
import struct
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Literal

import h5py

from seisbatch.errors import SeisbatchError
from seisbatch.ingest.formats import foreign, mseed, unpack
from seisbatch.storage import limits
from seisbatch.storage.files import decode
from seisbatch.storage.retries import retry_io

Kind = Literal[
    "sac", "mseed", "seed", "asdf", "seisbench", "packed", "obspy waveform",
    "stationxml", "resp", "polezero", "obspy stations", "station table",
    "quakeml", "cmtsolution", "ndk", "obspy events", "event table",
    "other", "unknown",
]  # fmt: skip
WAVEFORM_KINDS: tuple[Kind, ...] = (
    "sac",
    "mseed",
    "seed",
    "asdf",
    "seisbench",
    "packed",
    "obspy waveform",
)
STATION_KINDS: tuple[Kind, ...] = (
    "stationxml",
    "resp",
    "seed",
    "polezero",
    "obspy stations",
    "station table",
)
EVENT_KINDS: tuple[Kind, ...] = ("quakeml", "cmtsolution", "ndk", "obspy events", "event table")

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
    "cmtsolution": r"^[ \t]*event name:.*\s+time shift:",
    "ndk": r"^CENTROID: +-?\d",
    "resp": r"^B050F03 ",
    "polezero": r"^[ \t]*(ZEROS|POLES)[ \t]+\d+[ \t]*$",
}
_WAVEFORM_NAME = re.compile(
    r"(\.(sac|mseed|miniseed|ms|msd|seed)|[._][BHLESMVD][HNLP][ZNERT12])$", re.I
)
#: Pictures and documents lie about in data folders, and are no records.
_OTHER_STARTS = (b"\x89PNG", b"\xff\xd8\xff", b"%PDF", b"%!PS")
#: These are zip files too.
_DOCUMENTS = (".docx", ".xlsx", ".pptx", ".odt", ".ods", ".odp", ".kmz")
_FOREIGN: dict[Kind, foreign.Group] = {
    "obspy waveform": "waveform",
    "obspy events": "event",
    "obspy stations": "inventory",
}


def find_files(paths: Sequence[Path], skip: Path | None = None) -> list[Path]:
    return sorted(set(map(Path, walk(paths, skip))))


def walk(paths: Sequence[Path], skip: Path | None = None) -> Iterator[str]:
    """Absolute paths, without hidden files or the folder `skip`. Links to folders are followed."""
    visited = {skip.resolve()} if skip else set()
    for path in paths:
        if not path.exists():
            raise SeisbatchError(f"{path} does not exist", "Check the path.")
        yield from _walk(path.resolve(), visited) if path.is_dir() else [str(absolute(path))]


def absolute(path: Path) -> Path:
    """The one spelling of a path. A linked file keeps the name that the user knows it by."""
    return path.resolve() if path.is_dir() else path.parent.resolve() / path.name


def _walk(folder: Path, visited: set[Path]) -> Iterator[str]:
    if folder.resolve() in visited:
        return
    visited.add(folder.resolve())
    files, folders = _list(folder)
    yield from (f"{folder}/{name}" for name in files)
    for name in sorted(folders):
        yield from _walk(folder / name, visited)


@retry_io
def _list(folder: Path) -> tuple[list[str], list[str]]:
    """The names of its files, and of its folders."""
    files, folders = [], []
    with os.scandir(folder) as listing:
        for entry in (own for own in listing if not own.name.startswith(".")):
            if entry.is_dir():
                folders.append(entry.name)
            elif entry.is_file() or entry.is_symlink():
                files.append(entry.name)
    return files, folders


@retry_io
def kind_of(path: Path) -> Kind:
    """`other` is plainly not data, such as a README. `unknown` may be data, or a damaged record."""
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    if re.match(rb"[\d \0]{6}[DRQM][ \0]", head) and b"\0" in head[20:64]:
        return "mseed"
    if head.startswith(mseed.START_3):
        return "mseed"
    if unpack.is_packed(head):
        return "other" if path.suffix.lower() in _DOCUMENTS else "packed"
    if len(head) >= 308 and any(struct.unpack_from(f"{o}i", head, 304)[0] in (6, 7) for o in "<>"):
        return "sac"
    if re.match(rb"\d{6}V [ \d]{7}", head):
        return "seed"
    if head.startswith(b"\x89HDF"):
        return _hdf5_kind(path)
    if head.startswith(_OTHER_STARTS):
        return "other"
    return _text_kind(decode(head)) or _foreign_kind(path, head) or _last_resort(path, head)


def _text_kind(text: str) -> Kind | None:
    for kind, pattern in _TEXT_KINDS.items():
        if re.search(pattern, text, re.I | re.M):
            return kind
    from seisbatch.text.tables import find_header  # imports pandas

    if find_header(text, STATION_COLUMNS):
        return "station table"
    return "event table" if find_header(text, EVENT_COLUMNS) else None


def _foreign_kind(path: Path, head: bytes) -> Kind | None:
    if not head.strip() or b"<!DOCTYPE" in head.replace(b"\0", b"").upper():
        return None
    if path.stat().st_size > limits.WAVEFORM_BYTES:
        return None
    foreign.check_xml(path, head)
    return next((kind for kind, group in _FOREIGN.items() if foreign.format_of(path, group)), None)


def _last_resort(path: Path, head: bytes) -> Kind:
    if mseed.HEADER.search(head):  # its first record is damaged, or blank
        return "mseed"
    if _WAVEFORM_NAME.search(path.name):
        return "unknown"
    if is_seisbench_metadata(path):
        return "other"
    text = decode(head)
    words = re.split(r"[\s,;|]+", text)
    numbers = sum(bool(re.fullmatch(r"[-+.\d][-+.:/\deETZ]*", word)) for word in words)
    return "unknown" if "\0" in text or numbers > max(20, len(words) / 2) else "other"


def is_seisbench_metadata(path: Path) -> bool:
    beside = path.with_name(f"waveforms{path.stem.removeprefix('metadata')}.hdf5")
    return path.name.startswith("metadata") and beside.exists()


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
