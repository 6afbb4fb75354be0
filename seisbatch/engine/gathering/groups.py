"""A method's work on groups of one event's records, which comes before their picks are judged."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence

import pandas as pd

from seisbatch.archive import read
from seisbatch.core.columns import Columns
from seisbatch.core.records import Record
from seisbatch.engine.gathering import tasks
from seisbatch.engine.gathering.blocks import Block
from seisbatch.engine.job import Job
from seisbatch.engine.parallel.ranks import World
from seisbatch.engine.scanning.plan import Plan
from seisbatch.errors import DamagedFileError
from seisbatch.methods.protocol import Detections, Grouped, Windows
from seisbatch.storage.files import digest

Judged = dict[str, pd.DataFrame]


def _grouped(job: Job) -> Grouped | None:
    method = job.method
    return method if isinstance(method, Grouped) and method.group_key is not None else None


def of_archive(
    job: Job, plan: Plan, world: World, detect: Callable[[Windows], Detections]
) -> tuple[Judged, dict[str, int]]:
    """The method's tables, on the first rank, and how many groups were computed and reused."""
    if (method := _grouped(job)) is None or plan.earlier:
        return {}, {}
    recipe = digest(method.group_key, job.method.version, job.model and job.model.key)

    def find(file: str) -> list[tasks.Task]:
        try:
            records, digests = read.read_records(job.require_archive() / file, defer=True)
        except DamagedFileError:
            return []
        return [
            tasks.Task(name, file, tuple(rows), digest(recipe, name, [digests[i] for i in rows]))
            for name, rows in _by_event(method, records)
        ]

    sizes = Counter[str]()
    for unit in plan.units:
        sizes[unit.file] += unit.count
    every = [task for own in world.spread([f for f in sizes if sizes[f] > 2], find) for task in own]
    measured, computed = tasks.run(
        job, world, "groups", every, lambda name, own: method.measure_group(name, own, detect)
    )
    counts = {"groups_computed": computed, "groups_reused": len(every) - computed}
    return world.together(lambda: _judged(method, measured)), counts


def of_records(
    job: Job, records: Sequence[Record], detect: Callable[[Windows], Detections]
) -> Judged:
    """The same for records in memory."""
    if (method := _grouped(job)) is None:
        return {}
    parts = [
        method.measure_group(name, [records[row] for row in rows], detect)
        for name, rows in _by_event(method, records)
    ]
    return _judged(method, tasks.joined(parts))


def _by_event(method: Grouped, records: Sequence[Record]) -> list[tuple[str, list[int]]]:
    events: dict[str, list[int]] = {}
    for row, record in enumerate(records):
        events.setdefault(record.event.id, []).append(row)
    return [
        (name, [rows[member] for member in members])
        for rows in events.values()
        for name, members in method.groups([records[row] for row in rows]).items()
    ]


def _judged(method: Grouped, measured: Mapping[str, Columns]) -> Judged:
    frames = {name: pd.DataFrame(columns) for name, columns in measured.items()}
    return method.judge_groups(frames) if frames else {}


def joined_to(block: Block, judged: Judged) -> Block:
    """The block's records, with what their groups say of them."""
    records, picks = block
    if not judged or not len(picks):
        return block
    return records.join(judged["records"].set_index("record_id"), on="record_id"), picks
