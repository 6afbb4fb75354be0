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
#: The headings that a table may have for each of its three required columns.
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
#: How pictures and documents begin. They are common in data folders, and are not records.
_OTHER_STARTS = (b"\x89PNG", b"\xff\xd8\xff", b"%PDF", b"%!", b"\xc5\xd0\xd3\xc6", b"GIF8")
_PICTURES_AND_LOGS = (".eps", ".ps", ".svg", ".tif", ".tiff", ".bmp", ".log", ".md")
_CHANNEL_CODE = re.compile(r"\b[BHLESMV][HNLP][ZNERT12]\b")
#: These documents are zip files, but are not unpacked.
_DOCUMENTS = (".docx", ".xlsx", ".pptx", ".odt", ".ods", ".odp", ".kmz")
_FOREIGN: dict[Kind, foreign.Group] = {
    "obspy waveform": "waveform",
    "obspy events": "event",
    "obspy stations": "inventory",
}


def find_files(paths: Sequence[Path], skip: Path | None = None) -> list[Path]:
    """Return the files that `walk` finds, sorted and without repeats."""
    return sorted(set(map(Path, walk(paths, skip))))


def walk(paths: Sequence[Path], skip: Path | None = None) -> Iterator[str]:
    """Yield the absolute path of each file in or under these paths.

    Hidden files in folders, and the folder `skip`, are left out. Links to folders are followed.
    """
    visited = {skip.resolve()} if skip else set()
    for path in paths:
        if not path.exists():
            raise SeisbatchError(f"{path} does not exist", "Check the path.")
        yield from _walk(path.resolve(), visited) if path.is_dir() else [str(absolute(path))]


def absolute(path: Path) -> Path:
    """Return the canonical form of a path. A link to a file keeps the name that the user knows."""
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
    """Return the names of a folder's files and of its subfolders, without hidden ones."""
    files, folders = [], []
    with os.scandir(folder) as listing:
        for entry in listing:
            if entry.name.startswith("."):
                continue
            if entry.is_dir():
                folders.append(entry.name)
            elif entry.is_file() or entry.is_symlink():
                files.append(entry.name)
    return files, folders


@retry_io
def kind_of(path: Path) -> Kind:
    """Return a file's format, judged mainly by its first bytes.

    `other` is plainly not data, such as a README. `unknown` may be data, or a damaged record.
    """
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    if re.match(rb"[\d \0]{6}[DRQM][ \0]", head) and b"\0" in head[20:64]:
        return "mseed"
    if head.startswith(mseed.START_3):
        return "mseed"
    if unpack.is_packed(head):
        return "other" if path.suffix.lower() in _DOCUMENTS else "packed"
    # SAC's header version, nvhdr, is at byte 304, in either byte order.
    if len(head) >= 308 and any(
        struct.unpack_from(f"{order}i", head, 304)[0] in (6, 7) for order in "<>"
    ):
        return "sac"
    if re.match(rb"\d{6}V [ \d]{7}", head):
        return "seed"
    if head.startswith(b"\x89HDF"):
        return _hdf5_kind(path)
    if head.startswith(_OTHER_STARTS):
        return "other"
    return _text_kind(decode(head)) or _foreign_kind(path, head) or _fallback_kind(path, head)


def _text_kind(text: str) -> Kind | None:
    for kind, pattern in _TEXT_KINDS.items():
        if re.search(pattern, text, re.I | re.M):
            return kind
    from seisbatch.text.tables import find_header  # imports pandas

    if find_header(text, STATION_COLUMNS):
        return "station table"
    return "event table" if find_header(text, EVENT_COLUMNS) else None


def _foreign_kind(path: Path, head: bytes) -> Kind | None:
    """Return the kind of a file in one of ObsPy's other formats, or None."""
    if not head.strip() or b"<!DOCTYPE" in head.replace(b"\0", b"").upper():
        return None
    if path.stat().st_size > limits.WAVEFORM_BYTES:
        return None
    foreign.check_xml(path, head)
    return next((kind for kind, group in _FOREIGN.items() if foreign.format_of(path, group)), None)


def _fallback_kind(path: Path, head: bytes) -> Kind:
    """Return the kind of a file that no format claims, from its name and how much is numbers."""
    if mseed.HEADER.search(head):  # its first record is damaged, or blank
        return "mseed"
    if _WAVEFORM_NAME.search(path.name):
        return "unknown"
    if is_seisbench_metadata(path) or path.suffix.lower() in _PICTURES_AND_LOGS:
        return "other"
    text = decode(head)
    # A list of channels has words in nearly all its lines, and a column of samples in few.
    lines = [line for line in text.splitlines() if line.strip()]
    with_words = sum(bool(re.search(r"[A-Za-z]{2}", line)) for line in lines)
    if "\0" not in text and _CHANNEL_CODE.search(text) and with_words > 0.9 * len(lines):
        return "other"
    words = re.split(r"[\s,;|]+", text)
    number_count = sum(bool(re.fullmatch(r"[-+.\d][-+.:/\deETZ]*", word)) for word in words)
    return "unknown" if "\0" in text or number_count > max(20, len(words) / 2) else "other"


def is_seisbench_metadata(path: Path) -> bool:
    """Return whether a file is the metadata of a SeisBench waveforms file beside it."""
    waveforms_path = path.with_name(f"waveforms{path.stem.removeprefix('metadata')}.hdf5")
    return path.name.startswith("metadata") and waveforms_path.exists()


def seisbench_metadata(path: Path) -> Path:
    """Return the path of the metadata file that belongs to a SeisBench waveforms file."""
    return path.with_name(f"metadata{path.stem.removeprefix('waveforms')}.csv")


def _hdf5_kind(path: Path) -> Kind:
    with h5py.File(path, "r", locking=False) as file:
        names = list(file)
        is_seisbatch = str(file.attrs.get("format", "")).startswith("seisbatch")
    if "Waveforms" in names:
        return "asdf"
    if "data" in names and path.name.startswith("waveforms"):
        return "seisbench"
    return "other" if is_seisbatch else "unknown"
