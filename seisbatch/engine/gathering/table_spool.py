"""Join many DataFrames into one whose columns lie in a file that is mapped into memory.

The result is an ordinary DataFrame. The system reads its columns as they are used, and drops their
pages when memory is short. A change to it stays in memory, and never reaches the file. Only columns
of Python objects cannot be mapped, and before pandas 3 text is among those.
"""

import mmap
import pickle
from collections.abc import Iterable, Sequence
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any

import pandas as pd

from seisbatch.storage.retries import retry_io

#: A table of more bytes than this goes into a file.
_HELD_BYTES = 8_000_000
#: Each array begins at a multiple of so many bytes, as Arrow asks.
_ALIGNMENT = 64


class TableSpool:
    """Collects the parts of one table, and holds only a bounded share of them in memory.

    Args:
        folder: Where its files lie. They have no names, and so vanish with the table, or with the
            process. Without a folder the table stays in memory.
    """

    def __init__(self, folder: Path | None) -> None:
        self._folder = folder
        self._held: list[pd.DataFrame] = []
        self._byte_count = 0
        self._file: _ArrayFile | None = None

    def __bool__(self) -> bool:
        """Return whether there is any part."""
        return bool(self._held or self._file)

    def append(self, part: pd.DataFrame) -> None:
        """Add rows at the end of the table."""
        self._held.append(part)
        self._byte_count += part.memory_usage().sum()
        if self._folder and self._byte_count > _HELD_BYTES:
            self._file = self._file or _ArrayFile(self._folder)
            self._file.extend(self._held)
            self._held = []

    def join(self, first_columns: Sequence[str]) -> pd.DataFrame:
        """Return the parts end to end as `pandas.concat` would, and let go of them.

        The table begins with `first_columns`. Those that no part has are NaN.
        """
        file, self._file = self._file, None
        parts, self._held = file.mapped() if file else self._held, []
        names = list(dict.fromkeys([*first_columns, *(name for part in parts for name in part)]))
        if not (file and self._folder):
            return pd.concat(parts, ignore_index=True).reindex(columns=names)
        columns = _ArrayFile(self._folder)
        columns.extend(_joined_column(parts, name) for name in names)
        return pd.DataFrame(dict(zip(names, columns.mapped(), strict=True)), copy=False)


def _joined_column(parts: Sequence[pd.DataFrame], name: str) -> pd.Series:
    """Return one column of all parts, with missing values where a part lacks it."""
    pieces = [part[name].to_frame() if name in part else part.iloc[:, :0] for part in parts]
    return pd.concat(pieces, ignore_index=True).reindex(columns=[name])[name]


class _ArrayFile:
    """A file without a name, which gives values back without copying the arrays in them."""

    def __init__(self, folder: Path) -> None:
        retry_io(folder.mkdir)(parents=True, exist_ok=True)
        self._file = retry_io(TemporaryFile)(dir=folder)
        self._size = 0
        #: For each value, where its pickle lies, and then each of its arrays.
        self._spans: list[list[slice]] = []

    def __del__(self) -> None:
        if hasattr(self, "_file"):
            self._file.close()

    def extend(self, values: Iterable[Any]) -> None:
        """Write the values, one at a time."""
        self._spans.extend(map(self._store, values))

    def mapped(self) -> list[Any]:
        """Return all values. Their arrays keep the file alive."""
        content = memoryview(mmap.mmap(self._file.fileno(), 0, access=mmap.ACCESS_COPY))
        return [
            pickle.loads(content[pickled], buffers=[content[span] for span in arrays])
            for pickled, *arrays in self._spans
        ]

    def _store(self, value: Any) -> list[slice]:
        arrays: list[pickle.PickleBuffer] = []
        pickled = pickle.dumps(value, protocol=5, buffer_callback=arrays.append)
        return [self._write(pickled), *(self._write(array.raw()) for array in arrays)]

    @retry_io
    def _write(self, content: bytes | memoryview) -> slice:
        first = self._size + -self._size % _ALIGNMENT
        self._file.seek(first)
        self._file.write(content)
        self._file.flush()
        self._size = first + len(content)
        return slice(first, self._size)
