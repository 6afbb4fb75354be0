"""`verify`: read all of an archive over the ranks, and try every checksum."""

from dataclasses import dataclass
from pathlib import Path

from seisbatch.archive import read
from seisbatch.engine.parallel.progress import Progress
from seisbatch.engine.parallel.ranks import World
from seisbatch.errors import DamagedFileError


@dataclass(frozen=True)
class VerifyReport:
    files: int
    traces: int
    #: What is wrong with each damaged file.
    damage: dict[Path, str]


def verify(archive: Path, world: World) -> VerifyReport:
    files = world.on_root(lambda: read.require_files(archive))
    progress, traces, damage = Progress(world, "verify", len(files), "files"), 0, {}
    with world.work_queue(files) as mine:
        for path in progress.over(mine, lambda _: 1):
            try:
                traces += read.verify_file(path)
            except DamagedFileError as error:
                if isinstance(error.__cause__, OSError) and error.__cause__.errno:
                    raise error.__cause__ from None
                damage[path] = error.cause
    damage = {path: cause for own in world.allgather(damage) for path, cause in own.items()}
    for path in world.on_root(lambda: read.unmended(archive)):
        damage[path] = f"{path} was set aside as damaged, and is not rebuilt"
    return VerifyReport(len(files), sum(world.allgather(traces)), dict(sorted(damage.items())))
