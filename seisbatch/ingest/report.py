"""Tell the user what became of every file of an ingest."""

import os
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from seisbatch.archive import read
from seisbatch.engine.parallel.progress import log_warning
from seisbatch.engine.parallel.ranks import World
from seisbatch.ingest import detect
from seisbatch.ingest.metadata_cache import FOLDER
from seisbatch.ingest.options import Options
from seisbatch.ingest.survey import InputFile
from seisbatch.ingest.update import UpdateOutcome
from seisbatch.storage.files import write_bytes

if TYPE_CHECKING:
    from seisbatch.text.labels import Labels

#: The terminal shows this many warnings of each kind.
_SHOWN = 10
_COUNT_LABELS = {
    "new": "new or changed",
    "repeated": "already stored",
    "unreadable": "unreadable (each is listed in a job's records.csv)",
    "withdrawn": "gone, and withdrawn",
    "kept": "gone, but kept (see --prune)",
}


class IngestReport:
    """The counts and warnings of one ingest.

    The terminal gets the first few warnings of each kind, and the file `log` gets all of them.

    Attributes:
        counts: Numbers of files, by what became of them.
        warnings: Warnings about archive files, metadata files and folders, and about inputs that
            could not be stored.
        out_of_reach: The paths of stored inputs that cannot be opened now.
    """

    def __init__(self, archive: Path) -> None:
        self.archive = archive
        self.log = archive / FOLDER / "last-ingest.txt"
        self.counts = Counter[str]()
        self.warnings: list[str] = []
        self.out_of_reach: list[str] = []
        self._reader_warnings: list[str] = []
        self._passed_over: dict[str, None] = {}
        self._unreadable: dict[str, str] = {}
        self._labelled: set[str] = set()
        self._doubts: dict[str, str] = {}
        self._warned = True

    def passed_over(self, path: str) -> None:
        """Record a file that is not seismic data, unless it is a SeisBench dataset's metadata."""
        if not detect.is_seisbench_metadata(Path(path)):
            self._passed_over[path] = None

    def add_input(self, input_file: InputFile) -> None:
        """Record what the survey learnt of an input file."""
        self.counts[f"depth in {input_file.depth_read_as}"] += 1
        if input_file.source.problem:
            self._unreadable[input_file.source.path] = input_file.source.problem
        elif input_file.kind == "other":
            self.passed_over(input_file.source.path)
        self.add_reader_warnings(input_file)

    def add_reader_warnings(self, input_file: InputFile) -> None:
        """Record the warnings that the reader of this file gave."""
        self._reader_warnings += [
            f"{input_file.source.path}: {text}" for text in input_file.warnings
        ]

    def forget(self, path: str) -> None:
        """Stop reporting a file that has turned out to hold the samples of another."""
        self._unreadable.pop(path, None)
        self._passed_over.pop(path, None)

    def add_outcome(self, outcome: UpdateOutcome) -> None:
        """Record the result of updating one archive file."""
        self.counts["written"] += outcome.written
        self.warnings += outcome.warnings
        self._labelled.update(outcome.labelled)
        self._doubts |= outcome.doubts

    def mostly_gone(self, root: str, gone_count: int, stored_count: int) -> None:
        """Warn that too many of a folder's files are gone for any to be withdrawn."""
        self.warnings.append(
            f"{gone_count:,} of the {stored_count:,} files that were ingested from {root} are "
            "gone, so the folder may be unmounted or purged, and nothing was withdrawn. If it is "
            "meant, add --max-gone 1"
        )

    def left_catalogue(self, path: str, event_ids: Sequence[str]) -> None:
        """Warn that a catalogue has lost these stored events, or moved them too far to match."""
        self.warnings += [
            f"{path} no longer lists the event {event_id}, whose records still count. If it is "
            "false or has moved, list its old origin again with the type `not existing`"
            for event_id in event_ids
        ]

    def close(self, world: World, labels: "Labels | None", options: Options) -> list[str]:
        """Show the warnings, write the log file, and return the lines of the summary."""
        unreadable = [f"{path}: {problem}" for path, problem in self._unreadable.items()]
        label_warnings = labels.warnings(self._labelled) if labels else ()
        always_shown = [*label_warnings, *self._overall_warnings(options)]
        doubts = [f"{channel}: {doubt}" for channel, doubt in sorted(self._doubts.items())]
        groups = list(dict.fromkeys(self.warnings)), unreadable, self._reader_warnings, doubts
        for group in groups:
            for warning in group[:_SHOWN]:
                log_warning(world, warning)
            if len(group) > _SHOWN:
                log_warning(world, f"{len(group) - _SHOWN:,} more like these are in {self.log}")
        for warning in always_shown:
            log_warning(world, warning)
        logged = [warning for group in (*groups, always_shown) for warning in group]
        self._warned = bool(logged)
        logged += [f"{path}: passed over, as not seismic data" for path in self._passed_over]
        write_bytes(self.log, os.fsencode("".join(f"{line}\n" for line in logged)))

        self.counts["unreadable"] = len(unreadable)
        counted = (
            f"{self.counts[key]:,} {label}"
            for key, label in _COUNT_LABELS.items()
            if self.counts[key] or key == "new"
        )
        lines = [f"Waveform files: {', '.join(counted)}"]
        if names := Counter(Path(path).name for path in self._passed_over):
            shown = list(names.items())[:_SHOWN]
            listed = ", ".join(
                f"{count} named {name}" if count > 1 else name for name, count in shown
            )
            if len(names) > _SHOWN:
                listed += f"; all are in {self.log}"
            lines.append(f"Passed over, as not seismic data: {names.total():,} ({listed})")
        return [*lines, f"Archive: {self.archive} (files written: {self.counts['written']:,})"]

    def idle_lines(self, lines: list[str]) -> list[str]:
        """Return the summary that the same command would give next if no file changed.

        `lines` is this run's summary. The result is empty if the next run must look at the files
        again, because this one gave warnings or found files gone.
        """
        if self._warned or self.counts["kept"] or self.counts["withdrawn"]:
            return []
        stored = self.counts["new"] + self.counts["repeated"]
        first = f"Waveform files: 0 {_COUNT_LABELS['new']}, {stored:,} {_COUNT_LABELS['repeated']}"
        return [first, *lines[1:-1], f"Archive: {self.archive} (files written: 0)"]

    def _overall_warnings(self, options: Options) -> list[str]:
        """Return warnings about the run as a whole, such as defaults that may need overruling."""
        counts = self.counts
        warnings = []
        if counts["depth in m"] and counts["depth in km"] and not options.depth_unit:
            warnings.append(
                f"evdp was read as metres in {counts['depth in m']:,} files, where it is above "
                f"800, and as km in {counts['depth in km']:,}. If all are in metres, ingest again "
                "with --depth-unit m"
            )
        if counts["uncut"]:
            warnings.append(
                f"{counts['uncut']:,} files of continuous data hold no known event, so none of it "
                "is stored. To cut records from them, ingest again with --events"
            )
        if counts["uncatalogued"]:
            warnings.append(
                f"{counts['uncatalogued']:,} files match no event of the catalogue, and keep what "
                "their own headers say"
            )
        if self.out_of_reach:
            warnings.append(
                f"{len(self.out_of_reach):,} stored files cannot be opened now, such as "
                f"{self.out_of_reach[0]}. They may be links that lead out of a container. Their "
                "records were kept, and nothing was withdrawn for them"
            )
        if damaged := read.damaged_files(self.archive):
            warnings.append(
                f"{len(damaged):,} damaged archive files are not rebuilt, such as {damaged[0]}. "
                "Ingest their source files again, or delete them to give their records up"
            )
        return warnings
