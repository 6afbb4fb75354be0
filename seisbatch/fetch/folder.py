"""The folder that `fetch` fills: the files for `ingest`, and hidden state of its requests."""

import json
import re
import threading
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import pandas as pd

from seisbatch.core.times import NS
from seisbatch.errors import SeisbatchError
from seisbatch.ingest.filing import NAME_FORMAT
from seisbatch.storage.files import digest, read_bytes, sweep_partials, write_bytes
from seisbatch.text.tables import csv_bytes

_FORMAT_VERSION = 2
#: Waveforms that go straight into an archive wait in this folder of it.
INCOMING = ".incoming"


@dataclass
class Folder:
    """The folder that `fetch` downloads into.

    Attributes:
        path: Where it is.
        dry: If true, nothing is written or removed.
        failures: For each request of this run that failed, what was asked and why it failed.
        archive: If given, new waveforms go into this archive, and no copy of them is kept.
        archived: The names of the files that this archive holds.
        centre_tags: The tags of this run's centres.
        lock: A thread holds it while it reads and changes the folder's state.
    """

    path: Path
    dry: bool = False
    failures: list[tuple[str, str]] = field(default_factory=list)
    archive: Path | None = None
    archived: set[str] = field(default_factory=set)
    centre_tags: list[str] = field(default_factory=list)
    lock: threading.RLock = field(default_factory=threading.RLock, repr=False, compare=False)

    @property
    def catalogue(self) -> Path:
        """Return the path of the QuakeML file of all events."""
        return self.path / "events.xml"

    @property
    def failure_list(self) -> Path:
        """Return the path of the CSV file that lists the failed requests."""
        return self.path / ".fetch" / "failures.csv"

    def station_file(self, station: str) -> Path:
        """Return the path of the StationXML file of a station, which is given as NET.STA."""
        return self.path / "stations" / f"{_safe_file_name(station)}.xml"

    def waveform_file(self, event: str, channel: str) -> Path:
        """Return the path of a miniSEED file of an event.

        `channel` is the tag of the centre that sent it, or NET.STA.LOC.CHA for a file of 0.2.0.
        """
        return self.path / "waveforms" / event / f"{event}.{_safe_file_name(channel)}.mseed"

    def write(self, path: Path, content: bytes) -> bool:
        """Write a file unless it has this content already, and return whether it was written.

        An unchanged file keeps its modification time, and so is not ingested again.
        """
        if self.dry or (path.exists() and read_bytes(path, 2**40) == content):
            return False
        write_bytes(path, content)
        return True

    def read_state(self, name: str) -> dict[str, Any]:
        """Return what `write_state` stored under this name, or {} if that is missing or damaged."""
        path = self.path / ".fetch" / f"{name}.json"
        with suppress(FileNotFoundError, ValueError, KeyError, TypeError):
            content = json.loads(path.read_bytes())
            if content["format_version"] > _FORMAT_VERSION:
                raise SeisbatchError(f"{path} was written by a later release", "Upgrade seisbatch.")
            return dict(content["notes"])
        return {}

    def write_state(self, name: str, state: dict[str, Any]) -> None:
        """Store what later runs must know about `events`, `stations`, or an event of this name."""
        if not self.dry:
            content = {"format_version": _FORMAT_VERSION, "notes": state}
            write_bytes(self.path / ".fetch" / f"{name}.json", json.dumps(content).encode())

    def sweep(self, *folders: Path) -> None:
        """Remove the partial files that a killed run left in these folders."""
        if not self.dry:
            for folder in folders:
                sweep_partials(folder)

    def write_failures(self) -> None:
        """Write this run's `failures` to the `failure_list`, in place of the last run's."""
        table = pd.DataFrame(self.failures, columns=["request", "cause"], dtype=object)
        self.write(self.failure_list, csv_bytes(table))


def event_name(time_ns: int) -> str:
    """Return the name of an event's folder, which states its origin time to the millisecond.

    >>> event_name(1511104142_900_000_000)
    'event-20171119T150902900'
    """
    seconds, nanoseconds = divmod(time_ns, NS)
    origin = datetime.fromtimestamp(seconds, UTC).replace(microsecond=nanoseconds // 1000)
    return origin.strftime(NAME_FORMAT)[:-3]


def _safe_file_name(code: str) -> str:
    """Return a server's code as a file name that cannot lead out of its folder.

    A code that had to be changed gets a hash, so that different codes keep different names.
    """
    safe = re.sub(r"[^\w.-]|^\.", "_", code)[:60]
    return safe if safe == code else f"{safe}-{digest(code)[:6]}"
