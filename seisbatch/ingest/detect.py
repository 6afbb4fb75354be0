"""Find the files under some paths, and tell by their first bytes what each one is."""

import os
import re
import struct
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Literal

from seisbatch.errors import SeisbatchError

Kind = Literal["sac", "mseed", "stations", "events", "other", "unknown"]

_HEAD_BYTES = 4096
_WAVEFORM_NAME = re.compile(
    r"(\.(sac|mseed|miniseed|ms|msd|seed)|[._][BHLESMVD][HNLP][ZNERT12])$", re.I
)
#: Pictures, documents and archives of our own lie about in data folders, and are no records.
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
    text = head.replace(b"\0", b"") if head.startswith((b"\xff\xfe", b"\xfe\xff")) else head
    if re.search(rb"<(\w+:)?FDSNStationXML", text):
        return "stations"
    if re.search(rb"<(\w+:)?quakeml\b|^\s*event name:.*\s+time shift:", text, re.I | re.M):
        return "events"
    if _WAVEFORM_NAME.search(path.name):
        return "unknown"
    return "other" if b"\0" not in head or head.startswith(_OTHER_STARTS) else "unknown"
