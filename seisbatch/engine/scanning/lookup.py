"""Find records in a job's archive by name, and prepare their windows without a scan."""

from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass

from seisbatch.archive import read
from seisbatch.engine.job import Job
from seisbatch.engine.parallel.ranks import World
from seisbatch.engine.scanning.plan import make_plan
from seisbatch.engine.scanning.prepare import prepare_unit, windows_of
from seisbatch.errors import DamagedFileError
from seisbatch.methods.protocol import Windows


@dataclass(frozen=True)
class Place:
    """Where a record lies in the archive, and a short `checksum` of its contents."""

    record_id: str
    file: str
    row: int
    checksum: str


def find(job: Job, names: Collection[str], files: Iterable[str] = ()) -> dict[str, list[Place]]:
    """Return the records that have each of these names, or a source file of that name.

    Only these archive `files` are searched, or all if none is given.
    """
    archive = job.require_archive()
    paths = [archive / file for file in files] or read.require_files(archive)
    found: dict[str, list[Place]] = {}
    for path in paths if names else ():
        with suppress(DamagedFileError):
            for row, entry in enumerate(read.read_index(path).entries):
                for name in {entry.record_id, *entry.source_files}:
                    if name in names:
                        # The letter keeps a spreadsheet from taking it for a number.
                        place = Place(entry.record_id, path.name, row, f"c{entry.digest[:8]}")
                        found.setdefault(name, []).append(place)
    return found


def windows(job: Job, places: Iterable[Place]) -> Iterator[tuple[Place, Windows | str]]:
    """Yield each record with its one window, or with the reason for which the job rejects it."""
    by_file: dict[str, list[Place]] = {}
    for place in places:
        by_file.setdefault(place.file, []).append(place)
    if not by_file:
        return
    cache = windows_of(job)
    for unit in make_plan(job, World()).units:
        rows = range(unit.first, unit.first + unit.count)
        wanted = [place for place in by_file.get(unit.file, ()) if place.row in rows]
        if not wanted:
            continue
        prepared = prepare_unit(job, cache, unit)
        names = list(prepared.windows.table.get("record_id", ()))
        rejected = prepared.rejected
        reasons = dict(zip(rejected.get("record_id", ()), rejected.get("reason", ()), strict=True))
        for place in wanted:
            if place.record_id in names:
                row = names.index(place.record_id)
                yield place, prepared.windows[row : row + 1]
            else:
                yield place, str(reasons.get(place.record_id, "it cannot be read"))
