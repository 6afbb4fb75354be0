"""`ingest`: survey the inputs, decide what changes, and update the archive, over ranks."""

import itertools
import shutil
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from seisbatch.archive import labelled, nearby, read
from seisbatch.archive.contents import file_name
from seisbatch.core.records import Event
from seisbatch.engine.parallel.pool import WorkerPool, run_on_root
from seisbatch.engine.parallel.progress import Progress
from seisbatch.engine.parallel.ranks import World
from seisbatch.errors import SeisbatchError
from seisbatch.ingest import detect, filing, metadata_cache, survey, up_to_date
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

#: For --events and --stations: the kinds of file that each takes, and their names for the user.
_METADATA_OPTIONS = {
    "events": (detect.EVENT_KINDS, "QuakeML, CMTSOLUTION, NDK or CSV"),
    "stations": (detect.STATION_KINDS, "StationXML, RESP, SEED, pole-zero or CSV"),
}
#: A rank surveys this many files at a time, and gives them one spool.
_SURVEY_FILES = 64
#: The survey spools at most this many bytes, and at most this share of the free space. Files beyond
#: that are read a second time when they are stored.
_SPOOL_BYTES, _SPOOL_SHARE = 32 * 10**9, 1 / 3


@dataclass(frozen=True, kw_only=True)
class IngestRequest:
    """The arguments of one ingest. Its repr is hashed to recognise a repeated command.

    Attributes:
        paths: The input files, and folders to search.
        archive: The archive's folder.
        events: Catalogues, or folders of them.
        stations: Station files, or folders of them.
        labels: A table of labels.
        prune: What to do with stored files that are gone from `paths`. True withdraws them, False
            restores them, and None leaves them as they are.
        options: How to read files that are ambiguous.
        max_gone: If more than this share of a folder's files is gone, none of them is withdrawn.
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
    """Bring the archive up to date with the inputs, and return summary lines for the user.

    All ranks call it together. The caller must hold the lock on the archive.
    """

    def program(pool: WorkerPool) -> list[str]:
        with closing(FileIndex()) as file_index:
            return _Ingest(request, pool, file_index).run()

    return run_on_root(world, program)


class _Ingest:
    """One ingest, which runs on the root rank and hands its file work to the pool."""

    def __init__(self, request: IngestRequest, pool: WorkerPool, file_index: FileIndex) -> None:
        self.request, self.pool, self.file_index = request, pool, file_index
        self.cache = MetadataCache()
        self.report = IngestReport(request.archive)
        #: The station files and catalogues that apply in this run.
        self.metadata_paths: set[str] = set()
        #: The files that --events and --stations name, in order.
        self.given_paths: list[str] = []
        #: For each catalogue that has changed, the events that it had before.
        self.former_events: dict[str, list[Event]] = {}

    def run(self) -> list[str]:
        """Update the archive unless it is known to be up to date, and return the summary."""
        request, file_index = self.request, self.file_index
        for path in request.paths:
            if not path.exists():
                remedy = "Check the path."
                if request.prune:
                    remedy += " Nothing was withdrawn."
                raise SeisbatchError(f"{path} does not exist", remedy)
        for folder in (metadata_cache.FOLDER, labelled.FOLDER):
            sweep_partials(request.archive / folder)
        file_index.add_listed(detect.walk(request.paths, skip=request.archive))
        given = [*request.events, *request.stations, *filter(None, [request.labels])]
        paths = itertools.chain(map(str, detect.find_files(given)), file_index.listed())
        inputs_key = up_to_date.key_of(repr(request), self.pool.map(survey.stamp, paths, 2000))
        if lines := up_to_date.recall(request.archive, inputs_key):
            return lines
        self.cache = MetadataCache.load(request.archive)
        try:
            lines = self._update()
        finally:
            with suppress(OSError, SeisbatchError):  # what is left, the next ingest removes
                sweep_partials(request.archive)
        if idle_lines := self.report.idle_lines(lines):
            up_to_date.remember(request.archive, inputs_key, idle_lines)
        return lines

    def _update(self) -> list[str]:
        """Survey the inputs, plan the changes, store them, and return the summary."""
        request, file_index = self.request, self.file_index
        placed_before = Stations(map(self.cache.epoch, self.cache.epochs)).placed
        labels = None
        if request.labels:
            from seisbatch.text.labels import read_labels  # imports pandas

            labels = read_labels(request.labels)
        for option in _METADATA_OPTIONS:
            for path in getattr(request, option):
                self._read_metadata_option(option, path)
        stored = self._read_archive()
        self._read_inputs(self._changed_inputs(), again=False)
        epochs = self.cache.epoch_texts(self._ordered_metadata_paths())
        stations = Stations(map(self.cache.epoch, epochs))
        events = self._collect_events(stored, stations.placed - placed_before)
        self.report.counts.update(filing.plan_changes(file_index, events, stations))
        self.report.warnings += events.ambiguous
        self._plan_for_gone()
        if (
            not stored
            and not file_index.planned_files()
            and not read.damaged_files(request.archive)
        ):
            raise SeisbatchError(
                f"There is no waveform file under {', '.join(map(str, request.paths))}",
                "Give the files or folders that hold SAC, miniSEED, ASDF or other waveforms.",
            )

        metadata = Metadata(stations=stations, events=events.catalogued, labels=labels)
        event_ids = {file_name(event_id, "", ""): event_id for event_id in events.catalogued}
        key = partial(self._checked_key, digest(epochs), event_ids)
        check = [name for name in stored if labels or self.cache.checked.get(name) != key(name)]
        if not labels and not self.metadata_paths:
            check = []
        for name, outcome in store(request.archive, file_index, check, metadata, self.pool):
            self.report.add_outcome(outcome)
            self.cache.checked[name] = key(name)
        nearby.write(request.archive, events.in_order)
        self.cache.save(request.archive)
        return self.report.close(self.pool.world, labels, request.options)

    def _ordered_metadata_paths(self) -> list[str]:
        """Return the paths of the metadata files, with those of --events and --stations first."""
        paths = dict.fromkeys([*self.given_paths, *sorted(self.metadata_paths)])
        return [path for path in paths if path in self.metadata_paths]

    def _checked_key(self, epochs_digest: str, event_ids: dict[str, str], file: str) -> str:
        """Return a digest of an archive file's stamp and of all the metadata that bear on it."""
        stamp = survey.stamp(str(self.request.archive / file))
        return digest(stamp, epochs_digest, self.cache.catalogued.get(event_ids.get(file, "")))

    def _read_metadata_option(self, option: str, path: Path) -> None:
        """Read a file or folder that --events or --stations names.

        It is an error if nothing there can be read, since every record would be affected.
        """
        kinds, formats = _METADATA_OPTIONS[option]
        accepted = [*kinds, "packed"]
        if not path.is_dir():
            accepted += ["other", "unknown"]
        files = [str(file) for file in detect.find_files([path])]
        unread = []
        for file in files:
            cached_kind = self.cache.kind(file, survey.stamp(file))
            if cached_kind and cached_kind != "other":
                if cached_kind in accepted:
                    self.metadata_paths.add(file)
            elif detect.kind_of(Path(file)) in accepted:
                unread.append((file, ""))
        problems = []
        for input_file in self._survey(unread, len(unread), kinds[-1]):
            if input_file.source.problem:
                problems.append(f"{input_file.source.path}: {input_file.source.problem}")
            else:
                self._cache_metadata(input_file)
                self.report.add_reader_warnings(input_file)
        self.given_paths += files
        if not self.metadata_paths & set(files):
            cause = problems[0] if problems else f"{path} holds no {formats}"
            raise SeisbatchError(cause, f"Give --{option} a {formats} file, or a folder of them.")
        self.report.warnings += problems

    def _read_archive(self) -> dict[str, Event | None]:
        """Index the archive's sources, and return each archive file's event by the file's name."""
        sweep_partials(self.request.archive)
        events = {}
        paths = read.list_files(self.request.archive)
        for path, stored_file in self.pool.map(survey.survey_stored, paths, 16):
            if stored_file.damage:
                self.report.warnings.append(stored_file.damage)
            else:
                self.file_index.store(path.name, stored_file.sources)
                events[path.name] = stored_file.event
        return events

    def _changed_inputs(self) -> list[str]:
        """Return the inputs that must be read, and count or record those that need not be."""
        changed = []
        for path, stamp in self.pool.map(survey.stamp, self.file_index.listed(), 2000):
            copies = self.file_index.copies(path)
            kind = self.cache.kind(path, stamp)
            options = filing.options_of(copies, self.request.options)
            if filing.is_fully_stored(copies, stamp, options):
                self.report.counts["repeated"] += 1
            elif kind is None or copies or self.cache.files[path]["has_samples"]:
                changed.append(path)
                continue
            if kind == "other":
                self.report.passed_over(path)
            elif kind not in (None, "companion"):
                self.metadata_paths.add(path)
        return changed

    def _survey(
        self,
        wanted: Iterable[tuple[str, str]],
        count: int,
        otherwise: detect.Kind | None = None,
        spool_bytes: float = 0,
    ) -> Iterator[InputFile]:
        """Survey `count` files over the ranks. `wanted` holds the path and options of each.

        Samples are spooled until about `spool_bytes` are.
        """
        remaining = iter(wanted)
        size = min(_SURVEY_FILES, -(-count // self.pool.world.size))

        def tasks() -> Iterator[tuple[list[tuple[str, str]], Path | None]]:
            while files := list(itertools.islice(remaining, size)):
                yield files, self.request.archive if spool_bytes > 0 else None

        survey_files = partial(survey.survey_inputs, otherwise=otherwise)
        with Progress(self.pool.world, "read", count, "files").shown() as progress:
            for _, input_files in self.pool.map(survey_files, tasks(), 1):
                spool_bytes -= sum(file.source.size for file in input_files if file.spooled)
                yield from input_files
                progress.add(len(input_files))

    def _cache_metadata(self, input_file: InputFile) -> None:
        path = input_file.source.path
        if self.cache.files.get(path, {}).get("catalogues"):
            entries = itertools.chain(*self.cache.catalogues([path]))
            self.former_events[path] = [entry.event for entry in entries if not entry.deleted]
        self.cache.add(input_file)
        if input_file.kind != "other":
            self.metadata_paths.add(path)

    def _read_inputs(self, paths: Sequence[str], *, again: bool) -> None:
        """Survey these files, and add them to the index.

        `again` means that they are unchanged, but may belong to other events now.
        """
        file_index = self.file_index
        companions = set()
        wanted = (
            (path, filing.options_of(file_index.copies(path), self.request.options))
            for path in paths
        )
        spool_bytes = 0.0
        if not again:
            free_bytes = shutil.disk_usage(self.request.archive).free
            spool_bytes = min(_SPOOL_BYTES, _SPOOL_SHARE * free_bytes)
        for input_file in self._survey(wanted, len(paths), spool_bytes=spool_bytes):
            source = input_file.source
            copies = file_index.copies(source.path)
            if input_file.out_of_reach and copies.keys() - {UNREADABLE}:
                self.report.out_of_reach.append(source.path)
                continue
            if input_file.spans or source.problem:
                file_index.add(input_file, again=again)
                companions.update(input_file.companions)
            elif UNREADABLE in copies:
                file_index.plan(UNREADABLE, "drop", source)
            if again:
                continue
            self.report.add_input(input_file)
            if not source.problem and (
                input_file.catalogues or input_file.epochs or not input_file.spans
            ):
                self._cache_metadata(input_file)
        for path in (str(detect.absolute(Path(companion))) for companion in companions):
            if file_index.forget(path) or path in self.cache.files:
                self.report.forget(path)
                self.cache.add_companion(path, survey.stamp(path))

    def _collect_events(self, stored: dict[str, Event | None], newly_placed: set[str]) -> Events:
        """Return all events, after reading again the stored files that may belong to others now.

        `newly_placed` has the stations whose place no earlier ingest knew.
        """
        events = Events(filter(None, stored.values()), self.cache.catalogued)
        old_entries = dict(events.catalogued)
        events.add_catalogues(
            self.cache.catalogues(self._ordered_metadata_paths()), self.cache.public_ids
        )
        for path, former in self.former_events.items():
            if unlisted := events.no_longer_catalogued(former):
                self.report.left_catalogue(path, unlisted)
        changed = []
        for event_id, entry in events.catalogued.items():
            if entry is old_entries.get(event_id):  # no catalogue of this run has it
                continue
            # Archives have this digest stored, so its text must not follow the class's name.
            key = digest(f"Entry(event={entry.event!r}, picks={entry.picks!r})")
            key += " deleted" if entry.deleted else ""
            if self.cache.catalogued.get(event_id) != key:
                self.cache.catalogued[event_id] = key
                changed.append(entry.event)
        # The events of all headers are added before any trace is filed, so that the order of the
        # files does not matter.
        for event in filter(filing.names_event, self.file_index.events):
            events.file(event)
        affected = set(filing.may_have_moved(self.file_index, events, changed + events.added))
        if stored:
            affected.update(filing.stored_neighbours(self.file_index))
            affected.update(filing.newly_placed(self.file_index, events, newly_placed))
        listed = [path for path in self.file_index.listed() if path in affected] if affected else []
        self._read_inputs(
            [path for path in listed if not self.file_index.was_surveyed(path)], again=True
        )
        return events

    def _plan_for_gone(self) -> None:
        """Plan to withdraw or restore the stored sources whose files are gone from the inputs."""
        request, file_index = self.request, self.file_index
        for root in dict.fromkeys(str(detect.absolute(path)) for path in request.paths):
            gone = [path for path in file_index.unlisted(root) if survey.stamp(path) is None]
            gone_count = sum(
                any(
                    not (copy.withdrawn or copy.problem)
                    for copy in file_index.copies(path).values()
                )
                for path in gone
            )
            prune = request.prune
            if prune and gone_count:
                stored_count = file_index.count_stored(root)
                if gone_count > request.max_gone * stored_count:
                    self.report.mostly_gone(root, gone_count, stored_count)
                    prune = None
            self.report.counts["withdrawn" if prune else "kept"] += gone_count
            for path in gone:
                for name, source in file_index.copies(path).items():
                    if name == UNREADABLE:  # it stops being listed once it is gone
                        file_index.plan(name, "drop", source)
                    elif prune is not None and prune != source.withdrawn:
                        file_index.plan(name, "withdraw" if prune else "restore", source)
