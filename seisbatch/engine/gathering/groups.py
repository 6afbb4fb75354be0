"""A method's work on groups of one event's records, which comes before their picks are judged."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence

import pandas as pd

from seisbatch.archive import read
from seisbatch.core.columns import Columns, join_tables
from seisbatch.core.records import Record
from seisbatch.engine.gathering import tasks
from seisbatch.engine.gathering.blocks import Block
from seisbatch.engine.job import Job
from seisbatch.engine.parallel.ranks import World
from seisbatch.engine.scanning.plan import Plan
from seisbatch.engine.workspace import staleness
from seisbatch.errors import DamagedFileError
from seisbatch.methods.protocol import BaseMethod, Detections, Windows
from seisbatch.storage.files import digest

GroupTables = dict[str, pd.DataFrame]


def of_archive(
    job: Job, plan: Plan, world: World, detect: Callable[[Windows], Detections]
) -> tuple[GroupTables, dict[str, int]]:
    """The method's tables, on the first rank, and how many groups were computed and reused."""
    method = job.method
    if method.group_key is None or plan.earlier:
        return {}, {}
    recipe = world.on_root(lambda: staleness.gather_recipe(job, method.group_key))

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
    every = [task for own in world.map([f for f in sizes if sizes[f] > 2], find) for task in own]
    measured, computed = tasks.run(
        job, world, "groups", every, lambda name, own: method.measure_group(name, own, detect)
    )
    counts = {"groups_computed": computed, "groups_reused": len(every) - computed}
    return world.on_all(lambda: _judged(method, measured)), counts


def of_records(
    job: Job, records: Sequence[Record], detect: Callable[[Windows], Detections]
) -> GroupTables:
    """The same for records in memory."""
    method = job.method
    if method.group_key is None:
        return {}
    parts = [
        method.measure_group(name, [records[row] for row in rows], detect)
        for name, rows in _by_event(method, records)
    ]
    return _judged(method, join_tables(parts))


def _by_event(method: BaseMethod, records: Sequence[Record]) -> list[tuple[str, list[int]]]:
    events: dict[str, list[int]] = {}
    for row, record in enumerate(records):
        events.setdefault(record.event.id, []).append(row)
    return [
        (name, [rows[member] for member in members])
        for rows in events.values()
        for name, members in method.groups([records[row] for row in rows]).items()
    ]


def _judged(method: BaseMethod, measured: Mapping[str, Columns]) -> GroupTables:
    frames = {name: pd.DataFrame(columns) for name, columns in measured.items()}
    return method.judge_groups(frames) if frames else {}


def joined_to(block: Block, judged: GroupTables) -> Block:
    """The block's records, with what their groups say of them."""
    records, picks = block
    if "records" not in judged or not len(picks):
        return block
    return records.join(judged["records"].set_index("record_id"), on="record_id"), picks
