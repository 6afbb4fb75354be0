"""A method's work on groups of one event's records, which comes before their picks are judged."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence

import pandas as pd

from seisbatch.archive import nearby, read
from seisbatch.core.columns import Columns, Tables, join_tables
from seisbatch.core.records import Record
from seisbatch.engine.gathering import tasks
from seisbatch.engine.gathering.blocks import Block
from seisbatch.engine.job import Job
from seisbatch.engine.parallel.ranks import World
from seisbatch.engine.scanning.plan import Plan
from seisbatch.engine.workspace import staleness
from seisbatch.errors import DamagedFileError
from seisbatch.methods.protocol import BaseMethod, Detections, Windows
from seisbatch.methods.verdicts import GROUP_VERDICTS
from seisbatch.storage.files import digest

#: The tables that a method's `judge_groups` returns.
GroupTables = dict[str, pd.DataFrame]
#: The tables of these names are joined to the records, each by this column.
JOINED = {"records": "record_id", "events": "event_id"}


def of_archive(
    job: Job,
    plan: Plan,
    world: World,
    detect: Callable[[Windows], Detections],
    verdicts: pd.DataFrame | None = None,
) -> tuple[GroupTables, dict[str, int]]:
    """Measure and judge the groups of a whole archive. All ranks call it together.

    A reviewer's `verdicts` on groups are passed to the method, if there are any.

    Returns:
        The method's tables, which only the first rank gets, and the counts `groups_computed` and
        `groups_reused`. Both are empty if the job forms no groups, or its scan is an earlier one.
    """
    method = job.method
    if method.group_key is None or plan.earlier:
        return {}, {}
    recipe = world.on_root(lambda: staleness.gather_recipe(job, method.group_key))

    def tasks_of(file: str) -> list[tasks.Task]:
        try:
            records, digests = read.read_records(job.require_archive() / file, defer=True)
        except DamagedFileError:
            return []
        return [
            tasks.Task(
                name, file, tuple(rows), digest(recipe, name, [digests[row] for row in rows])
            )
            for name, rows in _by_event(method, records)
        ]

    record_counts = Counter[str]()
    for unit in plan.units:
        record_counts[unit.file] += unit.count
    files = [file for file, count in record_counts.items() if count > 2]
    all_tasks = [task for file_tasks in world.map(files, tasks_of) for task in file_tasks]

    def measure(name: str, records: Sequence[Record]) -> Tables:
        return method.measure_group(name, records, detect)

    measured, computed = tasks.run(job, world, "groups", all_tasks, measure)
    counts = {"groups_computed": computed, "groups_reused": len(all_tasks) - computed}
    if measured and verdicts is not None and len(verdicts):
        measured[GROUP_VERDICTS] = {name: column.to_numpy() for name, column in verdicts.items()}
    others = world.on_all(lambda: nearby.read(job.require_archive()))
    return world.on_all(lambda: judge(method, measured, others)), counts


def of_records(
    job: Job, records: Sequence[Record], detect: Callable[[Windows], Detections]
) -> GroupTables:
    """Measure and judge the groups of records in memory, and return the method's tables."""
    return judge(job.method, measured_in_memory(job.method, records, detect))


def measured_in_memory(
    method: BaseMethod, records: Sequence[Record], detect: Callable[[Windows], Detections]
) -> Tables:
    """Return what the method measures on the groups of some records, if it forms any."""
    if method.group_key is None:
        return {}
    parts = [
        method.measure_group(name, [records[row] for row in rows], detect)
        for name, rows in _by_event(method, records)
    ]
    return join_tables(parts)


def _by_event(method: BaseMethod, records: Sequence[Record]) -> list[tuple[str, list[int]]]:
    """Return the name of each group of each event, and the indices of its records."""
    events: dict[str, list[int]] = {}
    for row, record in enumerate(records):
        events.setdefault(record.event.id, []).append(row)
    return [
        (name, [rows[member] for member in members])
        for rows in events.values()
        for name, members in method.groups([records[row] for row in rows]).items()
    ]


def judge(
    method: BaseMethod,
    measured: Mapping[str, Columns],
    other_events: Mapping[str, str] | None = None,
) -> GroupTables:
    """Let the method judge its groups. `other_events` lists those near each event in time."""
    frames = {name: pd.DataFrame(columns) for name, columns in measured.items()}
    for frame in frames.values():
        if other_events and "event_id" in frame:
            frame["other_events"] = [other_events.get(name, "") for name in frame["event_id"]]
    return method.judge_groups(frames) if frames else {}


def joined_to(block: Block, judged: GroupTables) -> Block:
    """Return the block, with what the groups say of its records as further columns of those."""
    records, picks = block
    for name, key in JOINED.items():
        if name in judged and len(picks):
            records = records.join(judged[name].set_index(key), on=key)
    return records, picks


def with_columns(blocks: Callable[..., Block], columns: Columns) -> Callable[..., Block]:
    """Return blocks whose records have further columns, which are joined by `record_id`."""
    tables = {"records": pd.DataFrame(columns)}

    def block(number: int, *, decoys: bool = False) -> Block:
        return joined_to(blocks(number, decoys=decoys), tables)

    return block
