"""`verify`: read all of an archive over the ranks, and try every checksum."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from seisbatch.archive import read
from seisbatch.core.records import Trace
from seisbatch.core.times import after
from seisbatch.engine.parallel.progress import Progress
from seisbatch.engine.parallel.ranks import World
from seisbatch.errors import DamagedFileError


@dataclass(frozen=True)
class VerifyReport:
    """How many `files` and `traces` were checked, and which files are damaged."""

    files: int
    traces: int
    #: What is wrong with each damaged file.
    damage: dict[Path, str]
    #: A line for each source file with miniSEED records that do not decode.
    undecodable: list[str] = field(default_factory=list)


def verify(archive: Path, world: World) -> VerifyReport:
    """Check every checksum of an archive. All ranks call it together, and all get the report.

    Files that were set aside earlier and never rebuilt count as damaged. An error of the file
    system is raised, and is not taken for damage.
    """
    files = world.on_root(lambda: read.require_files(archive))
    progress = Progress(world, "verify", len(files), "files")
    traces = 0
    damage = {}
    # By source file: the channel and the time of each record that does not decode.
    faults: dict[str, set[str]] = {}
    passed_over: set[str] = set()

    def note(trace: Trace, first: int) -> None:
        time = np.datetime64(after(trace.start_ns, first / trace.rate_hz), "ns").astype("M8[s]")
        faults.setdefault(trace.path, set()).add(f"{trace.sensor}{trace.component} at {time}")

    with world.work_queue(files) as queue:
        for path in progress.over(queue, lambda _: 1):
            try:
                traces += read.verify_file(path, note)
                passed_over.update(
                    f"{source.path}: {source.passed_over}"
                    for source in read.read_index(path).sources
                    if source.passed_over and not source.withdrawn
                )
            except DamagedFileError as error:
                if isinstance(error.__cause__, OSError) and error.__cause__.errno:
                    raise error.__cause__ from None
                damage[path] = error.cause
    for rank_damage in world.allgather(damage):
        damage |= rank_damage
    for path in world.on_root(lambda: read.damaged_files(archive)):
        damage[path] = f"{path} was set aside as damaged, and is not rebuilt"
    undecodable = {
        f"{source} has miniSEED records that do not decode: {len(places):,}, from {min(places)}"
        for rank_faults in world.allgather(faults)
        for source, places in rank_faults.items()
    }.union(*world.allgather(passed_over))
    return VerifyReport(
        len(files), sum(world.allgather(traces)), dict(sorted(damage.items())), sorted(undecodable)
    )
