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
    """Write this many simulated records into `job.out`. All ranks call it together.

    An earlier simulation in that folder is replaced. The number of ranks changes nothing. If the
    job has an `archive`, arrivals are planted in its records.

    Returns:
        The lines that tell the user how much of that archive was used, if there is one.
    """
    devices.set_up_device(job.settings.compute.model_copy(update={"device": "cpu"}), world)
    method = world.on_all(lambda: job.method)
    settings = job.settings.simulate
    firsts = range(0, records, settings.records_per_event)
    events = [
        (number, min(settings.records_per_event, records - first))
        for number, first in enumerate(firsts)
    ]
    planted_count = max(1, round(settings.real_share * len(events))) if job.archive else 0
    groups, lines = _usable_groups(job, planted_count, world) if planted_count else ([], [])
    world.on_root(lambda: _clear(job))
    load = lru_cache(maxsize=1)(lambda group: backgrounds.load(job, group)[0])
    progress = Progress(world, "simulate", records)
    for number, count in progress.over(events[world.rank :: world.size], lambda event: event[1]):
        rng = np.random.default_rng([settings.seed, number])
        if number < planted_count:
            group = groups[number * len(groups) // planted_count]
            event_records = [
                _with_group_event(record, group, number)
                for record in method.plant(load(group), count, rng)
            ]
            name = f"{group.name}-{number:06d}"
        else:
            event_records = method.simulate(count, rng)
            name = event_records[0].event.id
        contents = Contents(
            traces=[trace for record in event_records for trace in record.traces],
            labels={record.id: dict(record.labels) for record in event_records},
            grades={record.id: dict(record.grades) for record in event_records},
        )
        write_file(job.out / (_PREFIX + file_name(name, "", "")), contents)
    return lines


def _usable_groups(
    job: Job, wanted: int, world: World
) -> tuple[Sequence[BackgroundGroup], list[str]]:
    """Draw up to `wanted` groups of the background that have something to plant in.

    It also returns a line for the user, which counts the records that are used and rejected.
    """
    archive, settings = job.require_archive(), job.settings.simulate
    if not job.method.defines("plant"):
        raise SharedError(f"Job {job.name} cannot plant arrivals", "Leave out --background.")
    all_groups = backgrounds.groups(archive, world)
    untried = [group for group in all_groups if settings.half in (None, group.half)]
    untried.sort(key=lambda group: digest(settings.seed, group.name))
    usable: list[BackgroundGroup] = []
    rejected = Counter[str]()
    while untried and len(usable) < wanted:
        missing = wanted - len(usable)
        tried, untried = untried[:missing], untried[missing:]
        rejections = world.map(tried, lambda group: backgrounds.load(job, group)[1])
        for group, group_rejections in zip(tried, rejections, strict=True):
            if group_rejections.total() < len(group.rows):
                usable.append(group)
        rejected += sum(rejections, Counter())
    total = sum(len(group.rows) for group in all_groups)
    unread = sum(
        len(group.rows)
        for group in all_groups
        if group in untried or settings.half not in (None, group.half)
    )
    reasons = ", ".join(f"{kind} {count:,}" for kind, count in rejected.most_common())
    if not usable:
        raise SharedError(
            f"No record of {archive} can serve as a background ({reasons or 'none in that half'})",
            "Give an archive whose records suit this job and begin well before their arrivals.",
        )
    line = f"Background: {total - unread - rejected.total():,} of {total:,} records used"
    if rejected:
        line += f", {rejected.total():,} rejected ({reasons})"
    if unread:
        line += f", {unread:,} not needed"
    return usable, [line]


def _with_group_event(record: Record, group: BackgroundGroup, number: int) -> Record:
    """Return a planted record with the group's name as its event, and `number` as its location.

    Training holds out whole events, so one background is then never both trained on and tested.
    """
    event = replace(record.event, id=group.name)
    traces = [replace(trace, event=event, location=str(number)) for trace in record.traces]
    return record_of(traces, dict(record.labels), dict(record.grades))


def _clear(job: Job) -> None:
    """Remove an earlier simulation from `job.out`. Refuse if that holds any other records."""
    files = read.list_files(job.out)
    if real := [path for path in files if not path.name.startswith(_PREFIX)]:
        raise SeisbatchError(
            f"{job.out} already holds records that are not simulated, such as {real[0].name}",
            "Simulate into a folder of its own.",
        )
    sweep_partials(job.out)
    for path in files:
        path.unlink()
