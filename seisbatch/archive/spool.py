"""Pack samples into a scratch file, so that no rank ever holds those of a whole event."""

import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from seisbatch.archive.deferred import Deferred, Packed, checksum
from seisbatch.storage import codec
from seisbatch.storage.files import PARTIAL_SUFFIX


class Spool:
    """An open scratch file to which packed samples are appended."""

    def __init__(self, path: Path, stream: BinaryIO) -> None:
        self.path, self._stream = path, stream

    def add(self, samples: Any) -> Packed:
        """Append these samples, and return a stand-in that can be read once the spool is closed."""
        content = packed(samples)
        offset = self._stream.tell()
        self._stream.write(content)
        return Packed(
            path=self.path,
            byte=offset,
            size=len(content),
            count=len(samples),
            dtype=samples.dtype,
            crc32=checksum(samples),
        )


def packed(samples: Any) -> bytes | bytearray:
    """Return the packed bytes of an array, or of samples that are stored in either format."""
    if isinstance(samples, Packed):
        return samples.packed()
    return codec.pack(samples.load() if isinstance(samples, Deferred) else samples)


@contextmanager
def spool(folder: Path) -> Iterator[Spool]:
    """Open a new spool in this folder. Its file stays until `sweep_partials` removes it."""
    path = folder / f".{uuid.uuid4().hex}{PARTIAL_SUFFIX}"
    with path.open("wb") as stream:
        yield Spool(path, stream)
