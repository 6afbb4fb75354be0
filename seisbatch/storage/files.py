"""Read users' files, write files that survive a kill or a full disk, and hash contents."""

import codecs
import hashlib
import json
import math
import os
import re
import sys
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

from seisbatch.errors import SeisbatchError
from seisbatch.storage import limits
from seisbatch.storage.retries import retry_io

#: A file has a hidden name with this suffix while it is being written.
PARTIAL_SUFFIX = ".partial"
#: This holds the whole of most files of one station and event.
_READ_AHEAD_BYTES = 4_000_000

#: The lock files by which this process holds its folders; see `seisbatch.engine.parallel.lock`.
LOCK_FILES: list[Path] = []


@retry_io
def require_locks() -> None:
    """Raise `SeisbatchError` if this process has lost one of its lock files.

    It is called before any file is put in place or removed.
    """
    for lock_file in LOCK_FILES:
        try:
            lock_file.open("rb").close()  # unlike a stat, this asks the file server
        except FileNotFoundError:
            raise SeisbatchError(
                f"This run has lost its claim on {lock_file.parent}, so it stops writing",
                "It stalled and another run took over, or the claim was deleted. Run it again.",
            ) from None


@retry_io
def remove(path: Path) -> None:
    """Remove a file if it exists, provided that this process still holds its locks."""
    require_locks()
    path.unlink(missing_ok=True)


@retry_io
def read_bytes(path: Path, limit: int = limits.FILE_BYTES) -> bytes:
    """Return a file's content, or refuse it if it is unreadable or larger than `limit` bytes."""
    try:
        with path.open("rb") as stream:
            # A pipe or a device has no size, so the reading is bounded too.
            size = os.fstat(stream.fileno()).st_size
            if size > limit:
                content = b""
            elif size:
                content = stream.read()
            else:
                content = stream.read(limit + 1)
    except OSError as error:
        cause = f"{path} cannot be read ({error.strerror})"
        raise SeisbatchError(cause, "Check the path.") from error
    if max(size, len(content)) > limit:
        raise SeisbatchError(
            f"{path} is larger than the limit of {limit:,} bytes", "Check the path, or split it."
        )
    return content


def read_ahead(path: str | Path, offset: int = 0, size: int = _READ_AHEAD_BYTES) -> None:
    """Ask the system to fetch some bytes of a file now, so that a later read need not wait.

    It is only advice. If the file cannot be read, that later read says why.
    """
    if sys.platform != "linux":
        return
    with suppress(OSError):
        descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
        try:
            os.posix_fadvise(descriptor, offset, size, os.POSIX_FADV_WILLNEED)
        finally:
            os.close(descriptor)


def start_writeback(descriptor: int, offset: int, size: int) -> None:
    """Ask the system to send these newly written bytes to the disk now, and do not wait for it.

    The disk then works while the program does, and the final `fsync` has little left to wait for.
    It is only advice. Linux takes it by writing the pages out, and keeps those that it is writing.
    """
    if sys.platform == "linux":
        with suppress(OSError):
            os.posix_fadvise(descriptor, offset, size, os.POSIX_FADV_DONTNEED)


def decode(content: bytes) -> str:
    """Return the bytes as text, with every kind of line ending turned into a newline.

    UTF-16 and UTF-32 are recognised by their first bytes. All else is read as UTF-8 or, if that
    fails, as Windows-1252.
    """
    encoding = "utf-8-sig"
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif utf_16 := re.match(rb"(?:[^\0]\0){4}|(\0[^\0]){4}", content):
        encoding = "utf-16-be" if utf_16[1] else "utf-16-le"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        if encoding == "utf-8-sig":
            content, encoding = content.removeprefix(codecs.BOM_UTF8), "cp1252"
        text = content.decode(encoding, "replace")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_text(path: Path, limit: int = limits.FILE_BYTES) -> str:
    """Return the text of a user's file, as `decode` reads it. A binary file is refused."""
    text = decode(read_bytes(path, limit)).removesuffix("\x1a")
    if "\0" in text:
        raise SeisbatchError(f"{path} is not text", "Save it as plain text or CSV, in UTF-8.")
    return text


def read_xml(path: Path) -> bytes:
    """Return the bytes of an XML file that `check_xml` accepts."""
    return check_xml(read_bytes(path), str(path))


def check_xml(content: bytes, origin: str) -> bytes:
    """Return the XML unchanged, or refuse it if it has a DOCTYPE. Errors call it `origin`.

    A DOCTYPE can define entities that name other files or expand without end, and no seismic format
    uses them.
    """
    if b"<!DOCTYPE" in content.replace(b"\0", b""):
        raise SeisbatchError(f"{origin} has a DOCTYPE, which is not read", "Remove it.")
    return content


@contextmanager
def atomic(path: Path) -> Iterator[BinaryIO]:
    """Yield a stream whose content appears at `path` either whole or not at all."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{uuid.uuid4().hex}{PARTIAL_SUFFIX}")
    try:
        with partial.open("w+b") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        require_locks()
        partial.replace(path)
    except OSError as error:
        if error.errno and error.filename in (None, str(partial)):
            error.filename = str(path)
        raise
    finally:
        with suppress(OSError):  # if this fails, the next run removes it
            partial.unlink(missing_ok=True)


@retry_io
def write_bytes(path: Path, content: bytes) -> None:
    """Write a file atomically, and make its folder if need be."""
    with atomic(path) as stream:
        stream.write(content)


def write_json(path: Path, value: Any) -> None:
    """Write strict JSON: a number that is not finite becomes null."""
    text = json.dumps(_as_json_values(value), indent=2, allow_nan=False) + "\n"
    write_bytes(path, text.encode())


def _as_json_values(value: Any) -> Any:
    if isinstance(value, dict):
        return {str(key): _as_json_values(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_as_json_values(item) for item in value]
    if hasattr(value, "tolist") and type(value.tolist()) is not type(value):
        return _as_json_values(value.tolist())
    return None if isinstance(value, float) and not math.isfinite(value) else value


@retry_io
def sweep_partials(folder: Path) -> None:
    """Remove the partial files that killed writers left. The caller holds the folder's lock."""
    for partial in folder.glob(f".*{PARTIAL_SUFFIX}"):
        remove(partial)


def digest(*values: Any) -> str:
    """Return a 96-bit hash of JSON-like values, as 24 hexadecimal digits.

    >>> digest({"a": 1, "b": 2}) == digest({"b": 2, "a": 1})
    True
    """
    return hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()[:24]


@retry_io
def file_digest(path: Path) -> str:
    """Return a 96-bit hash of a file's content, as 24 hexadecimal digits."""
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()[:24]


def bundled(folder: str) -> Path:
    """Return the path of a data folder, such as `jobs`.

    A wheel holds such folders inside the package, and a checkout holds them beside it.
    """
    package = Path(__file__).parents[1]
    return package / folder if (package / folder).is_dir() else package.parent / folder
