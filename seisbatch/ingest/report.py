"""Tell the user what became of every file of an ingest."""

import os
from collections import Counter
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

_SHOWN = 10
_COUNTED = {
    "new": "new or changed",
    "repeated": "already stored",
    "unreadable": "unreadable (each is listed in a job's records.csv)",
    "withdrawn": "gone, and withdrawn",
    "kept": "gone, but kept (see --prune)",
}


class IngestReport:
    """The terminal gets the first few of each kind, and the file `log` all of them."""

    def __init__(self, archive: Path) -> None:
        self.archive, self.log = archive, archive / FOLDER / "last-ingest.txt"
        self.counts = Counter[str]()
        self.warnings: list[str] = []
        self.out_of_reach: list[str] = []
        self._remarks: list[str] = []
        self._others: dict[str, None] = {}
        self._unreadable: dict[str, str] = {}
        self._labelled: set[str] = set()
        self._warned = True

    def passed_over(self, path: str) -> None:
        if not detect.is_seisbench_metadata(Path(path)):
            self._others[path] = None

    def add_found(self, item: InputFile) -> None:
        self.counts[f"depth in {item.depth_read_as}"] += 1
        if item.source.problem:
            self._unreadable[item.source.path] = item.source.problem
        elif item.kind == "other":
            self.passed_over(item.source.path)
        self.remarks(item)

    def remarks(self, item: InputFile) -> None:
        self._remarks += [f"{item.source.path}: {text}" for text in item.remarks]

    def forget(self, path: str) -> None:
        """For a file that holds the samples of another."""
        self._unreadable.pop(path, None)
        self._others.pop(path, None)

    def add_outcome(self, outcome: UpdateOutcome) -> None:
        self.counts["written"] += outcome.written
        self.warnings += outcome.warnings
        self._labelled.update(outcome.labelled)

    def mostly_gone(self, root: str, lost: int, held: int) -> None:
        self.warnings.append(
            f"{lost:,} of the {held:,} files that were ingested from {root} are gone, so the "
            "folder may be unmounted or purged, and nothing was withdrawn. If it is meant, add "
            "--max-gone 1"
        )

    def close(self, world: World, labels: "Labels | None", options: Options) -> list[str]:
        """Say the warnings, and return the summary."""
        unreadable = [f"{path}: {problem}" for path, problem in self._unreadable.items()]
        always = [*(labels.warnings(self._labelled) if labels else ()), *self._doubts(options)]
        lists = list(dict.fromkeys(self.warnings)), unreadable, self._remarks
        for own in lists:
            more = [f"{len(own) - _SHOWN:,} more like these are in {self.log}"] * (
                len(own) > _SHOWN
            )
            for warning in (*own[:_SHOWN], *more):
                log_warning(world, warning)
        for warning in always:
            log_warning(world, warning)
        logged = [*(line for own in lists for line in own), *always]
        self._warned = bool(logged)
        logged += [f"{path}: passed over, as not seismic data" for path in self._others]
        write_bytes(self.log, os.fsencode("".join(f"{line}\n" for line in logged)))

        self.counts["unreadable"] = len(unreadable)
        counted = (
            f"{self.counts[k]:,} {what}"
            for k, what in _COUNTED.items()
            if self.counts[k] or k == "new"
        )
        lines = [f"Waveform files: {', '.join(counted)}"]
        if names := [Path(path).name for path in self._others]:
            listed = ", ".join(names[:_SHOWN]) + f"; all are in {self.log}" * (len(names) > _SHOWN)
            lines.append(f"Passed over, as not seismic data: {len(names):,} ({listed})")
        return [*lines, f"Archive: {self.archive} (files written: {self.counts['written']:,})"]

    def idle_lines(self, lines: list[str]) -> list[str]:
        """What the same command would say next, from what it has said. Nothing if it must look
        again."""
        if self._warned or self.counts["kept"] or self.counts["withdrawn"]:
            return []
        held = self.counts["new"] + self.counts["repeated"]
        first = f"Waveform files: 0 {_COUNTED['new']}, {held:,} {_COUNTED['repeated']}"
        return [first, *lines[1:-1], f"Archive: {self.archive} (files written: 0)"]

    def _doubts(self, options: Options) -> list[str]:
        """What was settled by a rule that the user may want to overrule."""
        counts, doubts = self.counts, []
        if counts["depth in m"] and counts["depth in km"] and not options.depth_unit:
            doubts.append(
                f"evdp was read as metres in {counts['depth in m']:,} files, where it is above "
                f"800, and as km in {counts['depth in km']:,}. If all are in metres, ingest again "
                "with --depth-unit m"
            )
        if counts["uncut"]:
            doubts.append(
                f"{counts['uncut']:,} files of continuous data hold no known event, so none of it "
                "is stored. To cut records from them, ingest again with --events"
            )
        if counts["uncatalogued"]:
            doubts.append(
                f"{counts['uncatalogued']:,} files match no event of the catalogue, and keep what "
                "their own headers say"
            )
        if self.out_of_reach:
            doubts.append(
                f"{len(self.out_of_reach):,} stored files cannot be opened now, such as "
                f"{self.out_of_reach[0]}. They may be links that lead out of a container. Their "
                "records were kept, and nothing was withdrawn for them"
            )
        if unmended := read.unmended(self.archive):
            doubts.append(
                f"{len(unmended):,} damaged archive files are not rebuilt, such as {unmended[0]}. "
                "Ingest their source files again, or delete them to give their records up"
            )
        return doubts
