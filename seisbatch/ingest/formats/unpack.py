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
from seisbatch.storage.retries import DISK_FULL_ERRNOS, is_transient

#: The first bytes of each compressed format, and the function that opens it.
_OPENERS: dict[bytes, Callable[[Path], Any]] = {
    b"\x1f\x8b\x08": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
#: What damaged or encrypted content raises.
_UNPACK_ERRORS = (
    *(EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, tarfile.TarError, OSError),
    *(RuntimeError, ValueError),
)

#: A member's name, and how to open it.
Member = tuple[str, Callable[[], AbstractContextManager[Any] | None]]


def is_packed(head: bytes) -> bool:
    """Return whether a file that begins with these bytes is compressed, or is a zip or tar file."""
    return head.startswith((*_OPENERS, b"PK\x03\x04")) or head[257:262] == b"ustar"


@dataclass
class Budget:
    """The bytes and the files that one input may still unpack, over all its levels of packing."""

    size: int
    files: int = limits.UNPACKED_FILES

    @staticmethod
    def of(path: Path) -> "Budget":
        """Return the budget for a packed file, which grows with its size between two limits."""
        low, high = limits.UNPACKED_BYTES
        return Budget(min(max(limits.UNPACKED_RATIO * path.stat().st_size, low), high))

    def spend(self, size: int, files: int) -> None:
        """Deduct bytes and files, and raise `Rejected` if the budget is exceeded."""
        self.size -= size
        self.files -= files
        if self.size < 0 or self.files < 0:
            what = "bytes" if self.size < 0 else "files"
            raise Rejected(
                "too large", f"it holds more {what} than are unpacked; unpack it yourself"
            )


def unpack(path: Path, folder: Path, budget: Budget, level: int = 1) -> list[Path]:
    """Unpack a file into `folder`, and return the paths of the files that it held.

    Members that are packed themselves are unpacked too. `level` is the depth of that nesting.
    """
    if level > limits.UNPACKED_LEVELS:
        detail = f"it is packed more than {limits.UNPACKED_LEVELS} times over; unpack it yourself"
        raise Rejected("too large", detail)
    written: list[Path] = []
    try:
        for name, open_member in _members(path):
            budget.spend(0, 1)
            parts = [
                re.sub(r"^\.+$|\0", "_", part)[-60:]
                for part in name.split("/")
                if part not in ("", ".")
            ]
            if parts and not parts[-1].startswith(".") and "__MACOSX" not in parts:
                written += _copy(open_member, _unused_path(folder.joinpath(*parts[-8:])), budget)
    except _UNPACK_ERRORS as error:
        if is_transient(error) or _is_disk_full(error):
            raise
        if not written:
            raise ValueError(f"it cannot be unpacked ({one_line(error)})") from error
        warn(f"the rest of {path.name} is passed over ({one_line(error)})")
    unpacked: list[Path] = []
    for member in written:
        with member.open("rb") as file:
            nested = is_packed(file.read(512))
        try:
            if nested:
                subfolder = _unused_path(member.with_name(f"{member.name}-"))
                unpacked += unpack(member, subfolder, budget, level + 1)
            else:
                unpacked.append(member)
        except _UNPACK_ERRORS as error:
            if is_transient(error) or _is_disk_full(error):
                raise
            warn(f"{member.name} is passed over ({one_line(error)})")
    return unpacked


def _is_disk_full(error: Exception) -> bool:
    return getattr(error, "errno", None) in DISK_FULL_ERRNOS


def _unused_path(path: Path) -> Path:
    """Prefix the name with underscores until it is unused, since two members may share a name."""
    while path.exists():
        path = path.with_name(f"_{path.name}")
    return path


def _copy(open_member: Callable[[], Any], target: Path, budget: Budget) -> list[Path]:
    """Copy one member to `target`, and return `[target]`, or `[]` if it is passed over.

    A member that is cut short is kept, since the readers can tell a truncated file.
    """
    size = 0
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with open_member() as source, target.open("xb") as sink:
            while block := source.read1(1 << 20):
                budget.spend(len(block), 0)
                size += sink.write(block)
    except _UNPACK_ERRORS as error:
        if is_transient(error) or _is_disk_full(error):
            raise
        truncated = isinstance(error, EOFError) or "end of data" in str(error)
        warn(f"{target.name} is {'cut short' if truncated else 'passed over'} ({one_line(error)})")
        return [target] if truncated and size else []
    return [target]


def _members(path: Path) -> Iterator[Member]:
    """Yield each plain file in a packed file. A compressed stream has just one."""
    with path.open("rb") as file:
        head = file.read(8)
    opener = next((opener for magic, opener in _OPENERS.items() if head.startswith(magic)), None)
    if opener:
        name = re.sub(r"\.(gz|bz2|xz)$", "", path.name, flags=re.I)
        yield name.lstrip(".") or "file", partial(opener, path)
    elif head.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(path) as packed:
            for info in packed.infolist():
                if not info.filename.endswith("/"):
                    yield info.filename, partial(packed.open, info)
    else:
        with tarfile.open(path, "r:") as tar:
            for member in tar:
                if member.isreg():
                    yield member.name, partial(tar.extractfile, member)
                elif not member.isdir():
                    warn(f"{member.name} is passed over, since it is no plain file")
