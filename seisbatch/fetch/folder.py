"""What `fetch` keeps in its folder: the files for `ingest`, and hidden notes of what it asked."""

import csv
import io
import json
import re
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from seisbatch.core.times import NS
from seisbatch.ingest.filing import NAME_FORMAT
from seisbatch.storage.files import digest, read_bytes, sweep_partials, write_bytes, write_json

_VERSION = 1


@dataclass
class Folder:
    """In a `dry` one nothing is written."""

    path: Path
    dry: bool = False
    #: Of each request that failed: what was asked, and why it failed.
    failures: list[tuple[str, str]] = field(default_factory=list)

    @property
    def catalogue(self) -> Path:
        return self.path / "events.xml"

    @property
    def failure_list(self) -> Path:
        return self.path / ".fetch" / "failures.csv"

    def station_file(self, station: str) -> Path:
        return self.path / "stations" / f"{_safe(station)}.xml"

    def waveform_file(self, event: str, channel: str) -> Path:
        return self.path / "waveforms" / event / f"{event}.{_safe(channel)}.mseed"

    def write(self, path: Path, content: bytes) -> bool:
        """A file that would not change keeps its time, and so is not ingested again."""
        if self.dry or (path.exists() and read_bytes(path, 2**40) == content):
            return False
        write_bytes(path, content)
        return True

    def notes(self, name: str) -> dict[str, Any]:
        with suppress(FileNotFoundError, ValueError, KeyError):
            return json.loads((self.path / ".fetch" / f"{name}.json").read_text())["notes"]
        return {}

    def keep(self, name: str, notes: dict[str, Any]) -> None:
        if not self.dry:
            write_json(
                self.path / ".fetch" / f"{name}.json", {"format_version": _VERSION, "notes": notes}
            )

    def sweep(self, *folders: Path) -> None:
        for folder in () if self.dry else folders:
            sweep_partials(folder)

    def list_failures(self) -> None:
        text = io.StringIO()
        csv.writer(text, lineterminator="\n").writerows([("request", "cause"), *self.failures])
        self.write(self.failure_list, text.getvalue().encode())


def event_name(time_ns: int) -> str:
    """
    >>> event_name(1511104142_900_000_000)
    'event-20171119T150902900'
    """
    seconds, rest = divmod(time_ns, NS)
    return (
        datetime.fromtimestamp(seconds, UTC)
        .replace(microsecond=rest // 1000)
        .strftime(NAME_FORMAT)[:-3]
    )


def _safe(code: str) -> str:
    """A code from a server becomes a file's name, and so must not lead anywhere else."""
    plain = re.sub(r"[^\w.-]|^\.", "_", code)[:60]
    return plain if plain == code else f"{plain}-{digest(code)[:6]}"
