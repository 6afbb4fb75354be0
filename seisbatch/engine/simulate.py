"""Write a labelled synthetic archive, one file per event."""

import numpy as np

from seisbatch.archive import read
from seisbatch.archive.contents import Contents, file_name
from seisbatch.archive.write import write_file
from seisbatch.engine import devices
from seisbatch.engine.job import Job
from seisbatch.engine.progress import Progress
from seisbatch.engine.ranks import World
from seisbatch.errors import SeisbatchError
from seisbatch.files import sweep_partials

_PREFIX = "simulated-"


def simulate(job: Job, records: int, world: World) -> None:
    """Replaces an earlier simulation in `job.out`. The number of ranks changes nothing."""
    devices.claim(job.settings.compute.model_copy(update={"device": "cpu"}), world)
    method = world.together(lambda: job.method)
    world.first(lambda: _clear(job))
    settings = job.settings.simulate
    firsts = range(0, records, settings.records_per_event)
    events = [(i, min(settings.records_per_event, records - f)) for i, f in enumerate(firsts)]
    progress = Progress(world, "simulate", records)
    for number, count in progress.over(events[world.rank :: world.size], lambda event: event[1]):
        made = method.simulate(count, np.random.default_rng([settings.seed, number]))
        contents = Contents(
            traces=[trace for record in made for trace in record.traces],
            labels={record.id: dict(record.labels) for record in made},
            grades={record.id: dict(record.grades) for record in made},
        )
        write_file(job.out / (_PREFIX + file_name(made[0].event.id, "", "")), contents)


def _clear(job: Job) -> None:
    files = read.list_files(job.out)
    if real := [path for path in files if not path.name.startswith(_PREFIX)]:
        raise SeisbatchError(
            f"{job.out} already holds records that are not simulated, such as {real[0].name}",
            "Simulate into a folder of its own.",
        )
    sweep_partials(job.out)
    for path in files:
        path.unlink()
