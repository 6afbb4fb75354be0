"""Write a labelled archive: synthetic, or with arrivals planted in the records of another."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from seisbatch.archive import read
from seisbatch.archive.contents import Contents, file_name
from seisbatch.archive.write import write_file
from seisbatch.core.records import Record
from seisbatch.engine.job import Job
from seisbatch.engine.parallel import devices
from seisbatch.engine.parallel.progress import Progress
from seisbatch.engine.parallel.ranks import SharedError, World
from seisbatch.engine.training import backgrounds
from seisbatch.engine.training.backgrounds import BackgroundGroup
from seisbatch.errors import SeisbatchError
from seisbatch.storage.files import digest, sweep_partials
from seisbatch.synthetic.scene import record_of

_PREFIX = "simulated-"


def simulate(job: Job, records: int, world: World) -> list[str]:
    """Replaces an earlier simulation in `job.out`. The number of ranks changes nothing.

    `job.archive` is the background, if there is one. Returns what to tell the user of it.
    """
    devices.set_up_device(job.settings.compute.model_copy(update={"device": "cpu"}), world)
    method = world.on_all(lambda: job.method)
    settings = job.settings.simulate
    firsts = range(0, records, settings.records_per_event)
    events = [(i, min(settings.records_per_event, records - f)) for i, f in enumerate(firsts)]
    real = max(1, round(settings.real_share * len(events))) if job.archive else 0
    groups, notes = _usable(job, real, world) if real else ([], [])
    world.on_root(lambda: _clear(job))
    load = lru_cache(maxsize=1)(lambda group: backgrounds.load(job, group)[0])
    progress = Progress(world, "simulate", records)
    for number, count in progress.over(events[world.rank :: world.size], lambda event: event[1]):
        rng = np.random.default_rng([settings.seed, number])
        if number < real:
            group = groups[number * len(groups) // real]
            made = [_filed(own, group, number) for own in method.plant(load(group), count, rng)]
            name = f"{group.name}-{number:06d}"
        else:
            made = method.simulate(count, rng)
            name = made[0].event.id
        contents = Contents(
            traces=[trace for record in made for trace in record.traces],
            labels={record.id: dict(record.labels) for record in made},
            grades={record.id: dict(record.grades) for record in made},
        )
        write_file(job.out / (_PREFIX + file_name(name, "", "")), contents)
    return notes


def _usable(job: Job, wanted: int, world: World) -> tuple[Sequence[BackgroundGroup], list[str]]:
    """Up to `wanted` groups of the background, drawn at random, that have something to plant in."""
    archive, settings = job.require_archive(), job.settings.simulate
    if not job.method.defines("plant"):
        raise SharedError(f"Job {job.name} cannot plant arrivals", "Leave out --background.")
    every = backgrounds.groups(archive, world)
    waiting = [group for group in every if settings.half in (None, group.half)]
    waiting.sort(key=lambda group: digest(settings.seed, group.name))
    usable: list[BackgroundGroup] = []
    rejected = Counter[str]()
    while waiting and (missing := wanted - len(usable)):
        tried, waiting = waiting[:missing], waiting[missing:]
        faults = world.map(tried, lambda group: backgrounds.load(job, group)[1])
        usable += [g for g, own in zip(tried, faults, strict=True) if own.total() < len(g.rows)]
        rejected += sum(faults, Counter())
    total = sum(len(group.rows) for group in every)
    unread = sum(len(g.rows) for g in every if g in waiting or settings.half not in (None, g.half))
    reasons = ", ".join(f"{kind} {count:,}" for kind, count in rejected.most_common())
    if not usable:
        raise SharedError(
            f"No record of {archive} can serve as a background ({reasons or 'none in that half'})",
            "Give an archive whose records suit this job and begin well before their arrivals.",
        )
    note = f"Background: {total - unread - rejected.total():,} of {total:,} records used"
    note += f", {rejected.total():,} rejected ({reasons})" * bool(rejected)
    return usable, [note + f", {unread:,} not needed" * bool(unread)]


def _filed(record: Record, group: BackgroundGroup, number: int) -> Record:
    """Under the group's name, so that one background is never both trained on and tested."""
    event = replace(record.event, id=group.name)
    traces = [replace(trace, event=event, location=str(number)) for trace in record.traces]
    return record_of(traces, dict(record.labels), dict(record.grades))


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
