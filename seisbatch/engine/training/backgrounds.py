"""An archive as the background of a simulation, in groups that training keeps together."""

from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from seisbatch.archive import read
from seisbatch.engine.job import Job
from seisbatch.engine.parallel.ranks import World
from seisbatch.errors import DamagedFileError, Rejected
from seisbatch.storage.files import digest
from seisbatch.synthetic.backgrounds import Background

#: With fewer events than this, each is split by station, so that some part can be held out.
_FEW_EVENTS = 10
_PARTS = 16


@dataclass(frozen=True)
class BackgroundGroup:
    """Rows of one archive file. All that is planted in them takes `name` as its event."""

    name: str
    path: Path
    rows: tuple[int, ...]

    @property
    def half(self) -> str:
        """Return in which half of the archive the group is, for the key `simulate.half`."""
        return "second" if int(digest(self.name), 16) % 2 else "first"


def groups(archive: Path, world: World) -> list[BackgroundGroup]:
    """Sort an archive's records into groups, by event. All ranks call it together.

    A record without an event is a group by itself. If there are few events, each is split by
    station.
    """
    files = world.on_root(lambda: read.require_files(archive))
    indexes = world.map(files, lambda path: read.read_index(path).entries)
    few_events = len({entry.event_id for entries in indexes for entry in entries}) < _FEW_EVENTS
    rows: dict[tuple[str, Path], list[int]] = {}
    for path, entries in zip(files, indexes, strict=True):
        for row, entry in enumerate(entries):
            name = entry.event_id or f"background-{entry.digest[:12]}"
            if entry.event_id and few_events:
                station = entry.record_id.split(".")[-3]
                name += f"-{int(digest(station), 16) % _PARTS:02d}"
            rows.setdefault((name, path), []).append(row)
    return [
        BackgroundGroup(name, path, tuple(group_rows))
        for (name, path), group_rows in sorted(rows.items())
    ]


def load(job: Job, group: BackgroundGroup) -> tuple[list[Background], Counter[str]]:
    """Return the backgrounds of a group's usable records, and count the others by their reason."""
    first = group.rows[0]
    records = read.read_records(group.path, slice(first, group.rows[-1] + 1), defer=True)[0]
    usable = []
    rejected = Counter[str]()
    for record in (records[row - first] for row in group.rows):
        try:
            if record.problem:
                raise Rejected(*record.problem.split(": ", 1))
            usable.append(job.method.background(record))
        except Rejected as rejection:
            rejected[rejection.kind] += 1
        except DamagedFileError:
            rejected["damaged archive file"] += 1
        except (ValueError, ArithmeticError):  # absurd headers fail in numerical code
            rejected["cannot be processed"] += 1
    return usable, rejected
