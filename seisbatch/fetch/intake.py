"""Move fetched waveforms into an archive as they come, so that nothing is stored twice."""

import time
from pathlib import Path

from seisbatch.archive import read
from seisbatch.engine.parallel.ranks import World
from seisbatch.fetch.folder import INCOMING, Folder
from seisbatch.ingest.run import IngestRequest, ingest
from seisbatch.storage.files import remove

#: Waveforms are ingested whenever this many bytes of them wait. That is looked at so often.
_WAITING_BYTES, _LOOK_EVERY_S = 2e9, 10.0


class Intake:
    """The way into a folder's archive. If the folder has none, it does nothing."""

    def __init__(self, folder: Folder) -> None:
        self._folder = folder
        self._looked_s = time.monotonic()
        self._note_archived()

    def _note_archived(self) -> None:
        archive = self._folder.archive
        for path in read.list_files(archive) if archive and archive.is_dir() else ():
            sources = read.read_sources(path)[0]
            self._folder.archived.update(source.name for source in sources if not source.problem)

    def _waiting(self) -> list[Path]:
        archive = self._folder.archive
        return sorted((archive / INCOMING).glob("*.mseed")) if archive else []

    def take_if_full(self) -> None:
        """Ingest the waveforms that wait, if they are many."""
        if not self._folder.dry and time.monotonic() > self._looked_s + _LOOK_EVERY_S:
            if sum(path.stat().st_size for path in self._waiting()) > _WAITING_BYTES:
                self.finish()
            self._looked_s = time.monotonic()

    def finish(self) -> list[str]:
        """Ingest all that waits, with the events and stations, and return lines for the user."""
        folder = self._folder
        if not folder.archive or folder.dry:
            return []
        with folder.lock:
            waiting = self._waiting()
            paths = [*waiting, folder.path]
            if not (waiting or folder.archived or (folder.path / "waveforms").exists()):
                return []
            lines = ingest(IngestRequest(paths=paths, archive=folder.archive), World())
            self._note_archived()
            for path in waiting:
                if path.name in folder.archived:
                    remove(path)
        return lines[-1:]
