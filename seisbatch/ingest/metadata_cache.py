"""Cache the content of station files and catalogues, so that the next ingest need not read them.

The cache is in the archive's folder `.ingest`. Deleting it costs only time.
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
from seisbatch.storage.hdf5 import Format, contiguous_dataset
from seisbatch.storage.retries import retry_io

FORMAT = Format("seisbatch-ingest-notes", 2, "Delete it.")
FOLDER = ".ingest"


@dataclass
class MetadataCache:
    """The station and event metadata that earlier ingests have read.

    Attributes:
        files: By path, the stamp, kind, catalogues and epochs of each file that holds no samples,
            or that holds metadata as well.
        catalogued: By event id, a digest of each event that a catalogue gave.
        checked: By archive file, a digest of the metadata that it is known to agree with.
        epochs: Each distinct epoch as JSON text. `files` refers to them by index.
        responses: The responses of the epochs, by key.
        public_ids: The id of each event that a QuakeML file gave, by its public identifier.
    """

    files: dict[str, Any] = field(default_factory=dict)
    catalogued: dict[str, str] = field(default_factory=dict)
    checked: dict[str, str] = field(default_factory=dict)
    epochs: list[str] = field(default_factory=list)
    responses: dict[str, Response] = field(default_factory=dict)
    public_ids: dict[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._epoch_indices = {text: number for number, text in enumerate(self.epochs)}
        self._initial_json = self._to_json()

    def kind(self, path: str, stamp: Stamp | None) -> str | None:
        """Return a file's kind, or None unless the file is cached with this very stamp."""
        cached = self.files.get(path)
        # What version 1 read lacks the doubts and the deleted events, so it is read again.
        if not cached or cached.get("version") != FORMAT.version:
            return None
        return cached["kind"] if stamp and tuple(cached["stamp"]) == stamp else None

    def add(self, input_file: InputFile) -> None:
        """Cache the kind, catalogues and epochs of an input file."""
        catalogues = [
            [
                [_field_values(entry.event), entry.picks, entry.deleted, entry.public_id]
                for entry in catalogue
            ]
            for catalogue in input_file.catalogues
        ]
        self.files[input_file.source.path] = {
            "stamp": [input_file.source.size, input_file.source.modified_ns],
            "version": FORMAT.version,
            "kind": input_file.kind,
            "has_samples": bool(input_file.spans),
            "catalogues": catalogues,
            "epochs": [self._epoch_index(epoch) for epoch in input_file.epochs],
        }

    def add_companion(self, path: str, stamp: Stamp | None) -> None:
        """Record that a file only holds the samples of another."""
        self.files[path] = {
            "stamp": stamp or [],
            "version": FORMAT.version,
            "kind": "companion",
            "has_samples": False,
        }

    def catalogues(self, paths: Iterable[str]) -> list[list[CatalogueEntry]]:
        """Return the catalogues of these cached files, in order."""
        return [
            [_entry(*row) for row in rows]
            for path in paths
            for rows in self.files[path]["catalogues"]
        ]

    def epoch_texts(self, paths: Iterable[str]) -> list[str]:
        """Return the distinct epochs of these cached files, in order, as JSON text."""
        numbers = dict.fromkeys(number for path in paths for number in self.files[path]["epochs"])
        return [self.epochs[number] for number in numbers]

    def epoch(self, text: str) -> Epoch:
        """Return the epoch that one of `epoch_texts` describes, with its response."""
        values = json.loads(text)
        return Epoch(**values | {"response": self.responses.get(values["response"])})

    def _epoch_index(self, epoch: Epoch) -> int:
        """Return the epoch's index in `epochs`, after adding it if it is new."""
        key = epoch.response.key if epoch.response else ""
        if epoch.response:
            self.responses.setdefault(key, epoch.response)
        text = json.dumps(_field_values(epoch) | {"response": key})
        if text not in self._epoch_indices:
            self._epoch_indices[text] = len(self.epochs)
            self.epochs.append(text)
        return self._epoch_indices[text]

    def _to_json(self) -> bytes:
        names = ("files", "catalogued", "checked", "epochs", "public_ids")
        return json.dumps({name: getattr(self, name) for name in names}).encode()

    @staticmethod
    def load(archive: Path) -> "MetadataCache":
        """Return the archive's cache, or an empty one if it is missing or damaged."""
        with suppress(DamagedFileError):
            path = archive / FOLDER / "notes.h5"
            if path.exists():
                return _read(path)
        return MetadataCache()

    @retry_io
    def save(self, archive: Path) -> None:
        """Write the cache into the archive, unless it is unchanged since it was loaded."""
        text = self._to_json()
        if text == self._initial_json:
            return
        with FORMAT.create(archive / FOLDER / "notes.h5") as file:
            packed = zstandard.ZstdCompressor(write_checksum=True).compress(text)
            file["text"] = np.frombuffer(packed, "u1")
            for name in ("frequency_hz", "gain"):
                file[name] = np.array(
                    [getattr(response, name) for response in self.responses.values()]
                )


@retry_io
def _read(path: Path) -> MetadataCache:
    with FORMAT.open(path) as file:
        try:
            values = json.loads(zstandard.decompress(contiguous_dataset(file, "text")[:].tobytes()))
        except zstandard.ZstdError as error:
            raise ValueError(str(error)) from error
        pairs = zip(
            contiguous_dataset(file, "frequency_hz")[:],
            contiguous_dataset(file, "gain")[:],
            strict=True,
        )
        stored_responses = (Response(frequency_hz=grid, gain=gain) for grid, gain in pairs)
        responses = {response.key: response for response in stored_responses}
        if {json.loads(text)["response"] for text in values["epochs"]} - {"", *responses}:
            raise ValueError("a response is damaged")
        return MetadataCache(**values, responses=responses)


def _field_values(instance: Any) -> dict[str, Any]:
    return {field.name: getattr(instance, field.name) for field in fields(instance)}


def _entry(
    event_values: dict[str, Any],
    picks: list[list[Any]],
    deleted: bool | None = None,
    public_id: str = "",
) -> CatalogueEntry:
    """Rebuild a catalogue entry from its JSON form, in which tuples are lists."""
    event = Event(**event_values | {"moment_tensor": tuple(event_values["moment_tensor"])})
    return CatalogueEntry(event, tuple(Pick(*pick) for pick in picks), deleted, public_id)
