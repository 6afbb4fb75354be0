"""Unpack gzip, bzip2, xz, zip and tar into a scratch folder, within the limits.

Only plain files are written, under names of our own making. A link, a device or a path that leads
out of the folder therefore has no effect.
"""

import bz2
import gzip
import lzma
import re
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from seisbatch.errors import Rejected, one_line
from seisbatch.ingest.reader_warnings import warn
from seisbatch.storage import limits
from seisbatch.storage.retries import FULL, is_transient

_STREAMS: dict[bytes, Callable[[Path], Any]] = {
    b"\x1f\x8b\x08": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
#: What damaged or encrypted content raises.
_FAULTS = (
    *(EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, tarfile.TarError, OSError),
    *(RuntimeError, ValueError),
)

#: A member's name, and how to open it.
Member = tuple[str, Callable[[], AbstractContextManager[Any] | None]]


def is_packed(head: bytes) -> bool:
    return head.startswith((*_STREAMS, b"PK\x03\x04")) or head[257:262] == b"ustar"


@dataclass
class Budget:
    """What one input may still unpack, over all its levels."""

    size: int
    files: int = limits.UNPACKED_FILES

    @staticmethod
    def of(path: Path) -> "Budget":
        low, high = limits.UNPACKED_BYTES
        return Budget(min(max(limits.UNPACKED_RATIO * path.stat().st_size, low), high))

    def spend(self, size: int, files: int) -> None:
        self.size, self.files = self.size - size, self.files - files
        if self.size < 0 or self.files < 0:
            what = "bytes" if self.size < 0 else "files"
            raise Rejected(
                "too large", f"it holds more {what} than are unpacked; unpack it yourself"
            )


def unpack(path: Path, folder: Path, budget: Budget, level: int = 1) -> list[Path]:
    """The files that are now in `folder`. Those that were packed themselves are unpacked too."""
    if level > limits.UNPACKED_LEVELS:
        detail = f"it is packed more than {limits.UNPACKED_LEVELS} times over; unpack it yourself"
        raise Rejected("too large", detail)
    written: list[Path] = []
    try:
        for name, opened in _members(path):
            budget.spend(0, 1)
            parts = [
                re.sub(r"^\.+$|\0", "_", part)[-60:]
                for part in name.split("/")
                if part not in ("", ".")
            ]
            if parts and not parts[-1].startswith(".") and "__MACOSX" not in parts:
                written += _copy(opened, _free(folder.joinpath(*parts[-8:])), budget)
    except _FAULTS as error:
        if is_transient(error) or _is_full(error):
            raise
        if not written:
            raise ValueError(f"it cannot be unpacked ({one_line(error)})") from error
        warn(f"the rest of {path.name} is passed over ({one_line(error)})")
    found = []
    for own in written:
        with own.open("rb") as file:
            nested = is_packed(file.read(512))
        try:
            found += (
                unpack(own, _free(own.with_name(f"{own.name}-")), budget, level + 1)
                if nested
                else [own]
            )
        except _FAULTS as error:
            if is_transient(error) or _is_full(error):
                raise
            warn(f"{own.name} is passed over ({one_line(error)})")
    return found


def _is_full(error: Exception) -> bool:
    return getattr(error, "errno", None) in FULL


def _free(path: Path) -> Path:
    """Two members may have one name."""
    while path.exists():
        path = path.with_name(f"_{path.name}")
    return path


def _copy(opened: Callable[[], Any], target: Path, budget: Budget) -> list[Path]:
    """What comes before a fault is kept, since the readers can tell a file that is cut short."""
    size = 0
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with opened() as source, target.open("xb") as sink:
            while block := source.read1(1 << 20):
                budget.spend(len(block), 0)
                size += sink.write(block)
    except _FAULTS as error:
        if is_transient(error) or _is_full(error):
            raise
        cut = isinstance(error, EOFError) or "end of data" in str(error)
        warn(f"{target.name} is {'cut short' if cut else 'passed over'} ({one_line(error)})")
        return [target] * bool(cut and size)
    return [target]


def _members(path: Path) -> Iterator[Member]:
    with path.open("rb") as file:
        head = file.read(8)
    if opener := next((own for start, own in _STREAMS.items() if head.startswith(start)), None):
        name = re.sub(r"\.(gz|bz2|xz)$", "", path.name, flags=re.I)
        yield name.lstrip(".") or "file", partial(opener, path)
    elif head.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(path) as packed:
            files = (own for own in packed.infolist() if not own.filename.endswith("/"))
            yield from ((own.filename, partial(packed.open, own)) for own in files)
    else:
        with tarfile.open(path, "r:") as tape:
            for member in tape:
                if member.isreg():
                    yield member.name, partial(tape.extractfile, member)
                elif not member.isdir():
                    warn(f"{member.name} is passed over, since it is no plain file")
