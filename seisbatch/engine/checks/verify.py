"""`verify`: read all of an archive over the ranks, and try every checksum."""

from dataclasses import dataclass
from pathlib import Path

from seisbatch.archive import read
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


def verify(archive: Path, world: World) -> VerifyReport:
    """Check every checksum of an archive. All ranks call it together, and all get the report.

    Files that were set aside earlier and never rebuilt count as damaged. An error of the file
    system is raised, and is not taken for damage.
    """
    files = world.on_root(lambda: read.require_files(archive))
    progress = Progress(world, "verify", len(files), "files")
    traces = 0
    damage = {}
    with world.work_queue(files) as queue:
        for path in progress.over(queue, lambda _: 1):
            try:
                traces += read.verify_file(path)
            except DamagedFileError as error:
                if isinstance(error.__cause__, OSError) and error.__cause__.errno:
                    raise error.__cause__ from None
                damage[path] = error.cause
    for rank_damage in world.allgather(damage):
        damage |= rank_damage
    for path in world.on_root(lambda: read.damaged_files(archive)):
        damage[path] = f"{path} was set aside as damaged, and is not rebuilt"
    return VerifyReport(len(files), sum(world.allgather(traces)), dict(sorted(damage.items())))
