"""What an ingest has learnt of station files and catalogues, so that the next need not read them.

The notes lie in the archive's folder `.ingest`. Deleting them costs only time.
"""

import json
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

import numpy as np
import zstandard

from seisbatch.core.records import Event, Response
from seisbatch.errors import DamagedFileError
from seisbatch.ingest.events import CatalogueEntry, Pick
from seisbatch.ingest.stations import Epoch
from seisbatch.ingest.survey import InputFile, Stamp
from seisbatch.storage.hdf5 import Format, stored
from seisbatch.storage.retries import retry_io

FORMAT = Format("seisbatch-ingest-notes", 1, "Delete it.")
FOLDER = ".ingest"


@dataclass
class MetadataCache:
    """`files` has, by path, the stamp, kind, catalogues and epochs of each that holds no samples,
    or holds metadata too. `catalogued` has a digest of each event that a catalogue gave, and
    `checked` one of the metadata that each archive file is known to agree with.
    """

    files: dict[str, Any] = field(default_factory=dict)
    catalogued: dict[str, str] = field(default_factory=dict)
    checked: dict[str, str] = field(default_factory=dict)
    #: Each distinct epoch as text. Files refer to them by number.
    epochs: list[str] = field(default_factory=list)
    responses: dict[str, Response] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._numbers = {text: number for number, text in enumerate(self.epochs)}
        self._was = self._text()

    def kind(self, path: str, stamp: Stamp | None) -> str | None:
        """None unless the file is noted as it is now."""
        known = self.files.get(path)
        return known["kind"] if known and stamp and tuple(known["stamp"]) == stamp else None

    def add(self, item: InputFile) -> None:
        rows = [[[_values(own.event), own.picks] for own in listed] for listed in item.catalogues]
        self.files[item.source.path] = {
            "stamp": [item.source.size, item.source.modified_ns],
            "kind": item.kind,
            "has_samples": bool(item.spans),
            "catalogues": rows,
            "epochs": [self._number(epoch) for epoch in item.epochs],
        }

    def add_companion(self, path: str, stamp: Stamp | None) -> None:
        """A file that holds the samples of another."""
        self.files[path] = {"stamp": stamp or [], "kind": "companion", "has_samples": False}

    def catalogues(self, paths: Iterable[str]) -> list[list[CatalogueEntry]]:
        return [
            [
                CatalogueEntry(_event(event), tuple(Pick(*own) for own in picks))
                for event, picks in rows
            ]
            for path in paths
            for rows in self.files[path]["catalogues"]
        ]

    def epoch_texts(self, paths: Iterable[str]) -> list[str]:
        numbers = dict.fromkeys(number for path in paths for number in self.files[path]["epochs"])
        return [self.epochs[number] for number in numbers]

    def epoch(self, text: str) -> Epoch:
        values = json.loads(text)
        return Epoch(**values | {"response": self.responses.get(values["response"])})

    def _number(self, epoch: Epoch) -> int:
        key = epoch.response.key if epoch.response else ""
        if epoch.response:
            self.responses.setdefault(key, epoch.response)
        if (text := json.dumps(_values(epoch) | {"response": key})) not in self._numbers:
            self._numbers[text] = len(self.epochs)
            self.epochs.append(text)
        return self._numbers[text]

    def _text(self) -> bytes:
        names = ("files", "catalogued", "checked", "epochs")
        return json.dumps({name: getattr(self, name) for name in names}).encode()

    @staticmethod
    def load(archive: Path) -> "MetadataCache":
        with suppress(DamagedFileError):
            if (path := archive / FOLDER / "notes.h5").exists():
                return _read(path)
        return MetadataCache()

    @retry_io
    def save(self, archive: Path) -> None:
        if (text := self._text()) == self._was:
            return
        with FORMAT.create(archive / FOLDER / "notes.h5") as file:
            packed = zstandard.ZstdCompressor(write_checksum=True).compress(text)
            file["text"] = np.frombuffer(packed, "u1")
            for name in ("frequency_hz", "gain"):
                file[name] = np.array([getattr(own, name) for own in self.responses.values()])


@retry_io
def _read(path: Path) -> MetadataCache:
    with FORMAT.open(path) as file:
        try:
            values = json.loads(zstandard.decompress(stored(file, "text")[:].tobytes()))
        except zstandard.ZstdError as error:
            raise ValueError(str(error)) from error
        pairs = zip(stored(file, "frequency_hz")[:], stored(file, "gain")[:], strict=True)
        responses = {own.key: own for own in (Response(frequency_hz=f, gain=g) for f, g in pairs)}
        if {json.loads(text)["response"] for text in values["epochs"]} - {"", *responses}:
            raise ValueError("a response is damaged")
        return MetadataCache(**values, responses=responses)


def _values(own: Any) -> dict[str, Any]:
    return {field.name: getattr(own, field.name) for field in fields(own)}


def _event(values: dict[str, Any]) -> Event:
    return Event(**values | {"moment_tensor": tuple(values["moment_tensor"])})
