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
    def __init__(self, path: Path, stream: BinaryIO) -> None:
        self.path, self._stream = path, stream

    def add(self, samples: Any) -> Packed:
        """What stands for these samples. It can be read once the spool is closed."""
        content, byte = packed(samples), self._stream.tell()
        self._stream.write(content)
        return Packed(
            path=self.path,
            byte=byte,
            size=len(content),
            count=len(samples),
            dtype=samples.dtype,
            crc32=checksum(samples),
        )


def packed(samples: Any) -> bytes | bytearray:
    """Of an array, or of samples that are stored in either format."""
    if isinstance(samples, Packed):
        return samples.packed()
    return codec.pack(samples.load() if isinstance(samples, Deferred) else samples)


@contextmanager
def spool(folder: Path) -> Iterator[Spool]:
    """The file stays until `sweep_partials` removes it."""
    path = folder / f".{uuid.uuid4().hex}{PARTIAL_SUFFIX}"
    with path.open("wb") as stream:
        yield Spool(path, stream)
