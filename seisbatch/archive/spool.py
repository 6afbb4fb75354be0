"""Put samples into a scratch file, so that no rank ever holds those of a whole event."""

import uuid
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

from seisbatch.archive.deferred import Blocked, Copied, Deferred, Packed, checksum
from seisbatch.storage import codec, miniseed
from seisbatch.storage.files import PARTIAL_SUFFIX

#: A file system takes a few large writes more quickly than one or two for each trace.
_BUFFER_BYTES = 2**20


class Spool:
    """An open scratch file to which samples are appended, as the archive will store them."""

    def __init__(self, path: Path, stream: BinaryIO) -> None:
        self.path, self._stream = path, stream

    def add(self, samples: Any) -> Blocked:
        """Append these samples, and return a stand-in that can be read once the spool is closed.

        miniSEED records are copied, and an array is packed.
        """
        offset = self._stream.tell()
        if isinstance(samples, miniseed.Records):
            index = samples.index()
            self._stream.writelines([index, samples.content.data])
            kind, crc32 = Copied, zlib.crc32(index)
        else:
            self._stream.write(packed(samples))
            kind, crc32 = Packed, checksum(samples)  # type: ignore[assignment]
        return kind(
            path=self.path,
            byte=offset,
            size=self._stream.tell() - offset,
            count=len(samples),
            dtype=samples.dtype,
            crc32=crc32,
        )


def packed(samples: Any) -> bytes | bytearray:
    """Return the bytes that the archive stores for an array, or for samples of any format."""
    if isinstance(samples, Blocked):
        return samples.packed()
    return codec.pack(samples.load() if isinstance(samples, Deferred) else samples)


@contextmanager
def spool(folder: Path) -> Iterator[Spool]:
    """Open a new spool in this folder. Unless it stays empty, its file must be removed later."""
    path = folder / f".{uuid.uuid4().hex}{PARTIAL_SUFFIX}"
    with path.open("wb", buffering=_BUFFER_BYTES) as stream:
        yield Spool(path, stream)
        is_empty = not stream.tell()
    if is_empty:
        with suppress(OSError):
            path.unlink()
