"""`ingest`: survey the inputs, decide what changes, and update the archive, over ranks."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from seisbatch.archive import nearby, read
from seisbatch.archive.contents import file_name
from seisbatch.core.records import Event
from seisbatch.engine.parallel.pool import WorkerPool, run_on_root
from seisbatch.engine.parallel.progress import Progress
from seisbatch.engine.parallel.ranks import World
from seisbatch.errors import SeisbatchError
from seisbatch.ingest import detect, filing, survey, up_to_date
from seisbatch.ingest.events import Events
from seisbatch.ingest.file_index import FileIndex
from seisbatch.ingest.filing import UNREADABLE
from seisbatch.ingest.metadata_cache import MetadataCache
from seisbatch.ingest.options import Options
from seisbatch.ingest.report import IngestReport
from seisbatch.ingest.stations import Stations
from seisbatch.ingest.store import store
from seisbatch.ingest.survey import InputFile
from seisbatch.ingest.update import Metadata
from seisbatch.storage.files import digest, sweep_partials

_GIVEN = {
    "events": (detect.EVENT_KINDS, "QuakeML, CMTSOLUTION, NDK or CSV"),
    "stations": (detect.STATION_KINDS, "StationXML, RESP, SEED, pole-zero or CSV"),
}


@dataclass(frozen=True, kw_only=True)
class IngestRequest:
    """Stored files that are gone from `paths` are withdrawn if `prune`, and restored if not.

    If more than the share `max_gone` of a folder's files is gone, none of them is withdrawn.
    """

    paths: Sequence[Path]
    archive: Path
    events: Sequence[Path] = ()
    stations: Sequence[Path] = ()
    labels: Path | None = None
    prune: bool | None = None
    options: Options = field(default_factory=Options)
    max_gone: float = 0.5


def ingest(request: IngestRequest, world: World) -> list[str]:
    """The caller holds the lock on the archive. Returns lines for the user."""

    def program(pool: WorkerPool) -> list[str]:
        with closing(FileIndex()) as file_index:
            return _Ingest(request, pool, file_index).run()

    return run_on_root(world, program)


class _Ingest:
    def __init__(self, request: IngestRequest, pool: WorkerPool, file_index: FileIndex) -> None:
        self.request, self.pool, self.file_index = request, pool, file_index
        self.notes, self.account = MetadataCache(), IngestReport(request.archive)
        #: The station files and catalogues that count in this run, and what the options name.
        self.metadata_paths: set[str] = set()
        self.given: list[str] = []

    def run(self) -> list[str]:
        request, file_index = self.request, self.file_index
        for path in request.paths:
            if not path.exists():
                raise SeisbatchError(
                    f"{path} does not exist",
                    "Check the path." + " Nothing was withdrawn." * bool(request.prune),
                )
        file_index.add_listed(detect.walk(request.paths, skip=request.archive))
        given = [*request.events, *request.stations, *filter(None, [request.labels])]
        paths = itertools.chain(map(str, detect.find_files(given)), file_index.listed())
        inputs = up_to_date.key_of(repr(request), self.pool.map(survey.stamp, paths, 2000))
        if lines := up_to_date.recall(request.archive, inputs):
            return lines
        self.notes = MetadataCache.load(request.archive)
        lines = self._update()
        if idle := self.account.idle_lines(lines):
            up_to_date.remember(request.archive, inputs, idle)
        return lines

    def _update(self) -> list[str]:
        request, file_index = self.request, self.file_index
        labels = None
        if request.labels:
            from seisbatch.text.labels import read_labels  # imports pandas

            labels = read_labels(request.labels)
        for option in _GIVEN:
            for path in getattr(request, option):
                self._read_given(option, path)
        stored = self._read_archive()
        self._read_inputs(self._changed(), again=False)
        events = self._events(stored)
        self.account.counts.update(filing.plan_changes(file_index, events))
        self._plan_for_gone()
        if not stored and not file_index.planned_files() and not read.unmended(request.archive):
            raise SeisbatchError(
                f"There is no waveform file under {', '.join(map(str, request.paths))}",
                "Give the files or folders that hold SAC, miniSEED, ASDF or other waveforms.",
            )

        epochs = self.notes.epoch_texts(self._in_order())
        stations = Stations(map(self.notes.epoch, epochs))
        metadata = Metadata(stations=stations, events=events.catalogued, labels=labels)
        key = partial(
            self._key, digest(epochs), {file_name(name, "", ""): name for name in events.catalogued}
        )
        check = [name for name in stored if labels or self.notes.checked.get(name) != key(name)]
        check = check if labels or self.metadata_paths else []
        for name, outcome in store(request.archive, file_index, check, metadata, self.pool):
            self.account.add_outcome(outcome)
            self.notes.checked[name] = key(name)
        nearby.write(request.archive, events.in_order)
        self.notes.save(request.archive)
        return self.account.close(self.pool.world, labels, request.options)

    def _in_order(self) -> list[str]:
        """Those of --events and --stations come first."""
        paths = dict.fromkeys([*self.given, *sorted(self.metadata_paths)])
        return [path for path in paths if path in self.metadata_paths]

    def _key(self, stations: str, events: dict[str, str], file: str) -> str:
        """Of an archive file as it is, and of all metadata that bear on it."""
        stamp = survey.stamp(str(self.request.archive / file))
        return digest(stamp, stations, self.notes.catalogued.get(events.get(file, "")))

    def _read_given(self, option: str, path: Path) -> None:
        """What --events and --stations name must be readable, or all records would suffer."""
        kinds, formats = _GIVEN[option]
        accepted = (*kinds, "packed", *(() if path.is_dir() else ("other", "unknown")))
        files, unread = [str(own) for own in detect.find_files([path])], []
        for own in files:
            known = self.notes.kind(own, survey.stamp(own))
            if known and known != "other":
                self.metadata_paths.update([own] * (known in accepted))
            elif detect.kind_of(Path(own)) in accepted:
                unread.append((own, ""))
        broken = []
        for item in self._look_at(unread, len(unread), kinds[-1]):
            if item.source.problem:
                broken.append(f"{item.source.path}: {item.source.problem}")
            else:
                self._note(item)
                self.account.remarks(item)
        self.given += files
        if not self.metadata_paths & set(files):
            cause = broken[0] if broken else f"{path} holds no {formats}"
            raise SeisbatchError(cause, f"Give --{option} a {formats} file, or a folder of them.")
        self.account.warnings += broken

    def _read_archive(self) -> dict[str, Event | None]:
        """The archive's files, each with its event."""
        sweep_partials(self.request.archive)
        found = {}
        for path, own in self.pool.map(
            survey.look_at_stored, read.list_files(self.request.archive), 16
        ):
            if own.damage:
                self.account.warnings.append(own.damage)
            else:
                self.file_index.store(path.name, own.sources)
                found[path.name] = own.event
        return found

    def _changed(self) -> list[str]:
        """The inputs that are not known as they are."""
        found = []
        for path, stamp in self.pool.map(survey.stamp, self.file_index.listed(), 2000):
            copies, kind = self.file_index.copies(path), self.notes.kind(path, stamp)
            if filing.is_whole(copies, stamp, filing.options_of(copies, self.request.options)):
                self.account.counts["repeated"] += 1
            elif kind is None or copies or self.notes.files[path]["has_samples"]:
                found.append(path)
                continue
            if kind == "other":
                self.account.passed_over(path)
            elif kind not in (None, "companion"):
                self.metadata_paths.add(path)
        return found

    def _look_at(
        self, wanted: Iterable[tuple[str, str]], count: int, otherwise: detect.Kind | None = None
    ) -> Iterator[InputFile]:
        with Progress(self.pool.world, "read", count, "files").shown() as progress:
            look = partial(survey.look_at_input, otherwise=otherwise)
            yield from (item for _, item in self.pool.map(look, wanted, 64, progress))

    def _note(self, item: InputFile) -> None:
        self.notes.add(item)
        if item.kind != "other":
            self.metadata_paths.add(item.source.path)

    def _read_inputs(self, paths: Sequence[str], *, again: bool) -> None:
        file_index, companions = self.file_index, set()
        wanted = (
            (path, filing.options_of(file_index.copies(path), self.request.options))
            for path in paths
        )
        for item in self._look_at(wanted, len(paths)):
            source, copies = item.source, file_index.copies(item.source.path)
            if item.out_of_reach and copies.keys() - {UNREADABLE}:
                self.account.out_of_reach.append(source.path)
                continue
            if item.spans or source.problem:
                file_index.add(item, again=again)
                companions.update(item.companions)
            elif UNREADABLE in copies:
                file_index.plan(UNREADABLE, "drop", source)
            if again:
                continue
            self.account.add_found(item)
            if not source.problem and (item.catalogues or item.epochs or not item.spans):
                self._note(item)
        for path in (str(detect.absolute(Path(own))) for own in companions):
            if file_index.forget(path) or path in self.notes.files:
                self.account.forget(path)
                self.notes.add_companion(path, survey.stamp(path))

    def _events(self, stored: dict[str, Event | None]) -> Events:
        """All events, after reading again the stored files that may belong to new ones."""
        events = Events(filter(None, stored.values()), self.notes.catalogued)
        before = dict(events.catalogued)
        events.add_catalogues(self.notes.catalogues(self._in_order()))
        fresh = []
        for name, entry in events.catalogued.items():
            if entry is not before.get(name) and self.notes.catalogued.get(name) != (
                key := digest(repr(entry))
            ):
                self.notes.catalogued[name] = key
                fresh.append(entry.event)
        # First, so that the order of the files does not matter.
        for event in filter(filing.names_event, self.file_index.events):
            events.file(event)
        suspects = {*filing.may_have_moved(self.file_index, events, fresh + events.added)}
        suspects.update(filing.stored_neighbours(self.file_index) if stored else ())
        again = [path for path in self.file_index.listed() if path in suspects] if suspects else []
        self._read_inputs(
            [path for path in again if not self.file_index.has_found(path)], again=True
        )
        return events

    def _plan_for_gone(self) -> None:
        request, file_index = self.request, self.file_index
        for root in dict.fromkeys(str(detect.absolute(path)) for path in request.paths):
            gone = [path for path in file_index.unlisted(root) if survey.stamp(path) is None]
            lost = sum(
                any(not (s.withdrawn or s.problem) for s in file_index.copies(path).values())
                for path in gone
            )
            prune = request.prune
            if prune and lost and lost > request.max_gone * (held := file_index.count_stored(root)):
                self.account.mostly_gone(root, lost, held)
                prune = None
            self.account.counts["withdrawn" if prune else "kept"] += lost
            for path in gone:
                for name, source in file_index.copies(path).items():
                    if name == UNREADABLE:  # it stops being listed once it is gone
                        file_index.plan(name, "drop", source)
                    elif prune is not None and prune != source.withdrawn:
                        file_index.plan(name, "withdraw" if prune else "restore", source)
