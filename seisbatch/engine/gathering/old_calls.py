"""The calls of a gather in release 0.2.0, which `GatherContext.compute` has replaced.

Nothing in seisbatch uses them. `seisbatch.moved` gives them back to the classes that had them, and
so each takes an instance of its class first.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from seisbatch.core.columns import Columns, Tables, join_columns
from seisbatch.core.records import Record
from seisbatch.engine.gathering.blocks import ScanResults
from seisbatch.engine.gathering.context import RankContext
from seisbatch.engine.gathering.tasks import Task
from seisbatch.engine.parallel.ranks import World
from seisbatch.engine.workspace.cache import ResultCache, compact
from seisbatch.engine.workspace.staleness import gather_recipe
from seisbatch.errors import DamagedFileError
from seisbatch.methods.protocol import GatherTask, Windows
from seisbatch.storage.files import digest

T = TypeVar("T")


def share(context: RankContext, items: Sequence[T]) -> Sequence[T]:
    """Return this rank's share of the items, which are consecutive."""
    rank, size = context._world.rank, context._world.size
    return items[len(items) * rank // size : len(items) * (rank + 1) // size]


def spread(context: RankContext, items: Sequence[Any], work: Callable[[Any], T]) -> list[T]:
    """Return the `work` of those items that this rank gets to first. All ranks call it together."""
    with context._world.work_queue(items) as queue:
        return context._world.on_all(lambda: [work(item) for item in queue])


def pool(context: RankContext, columns: Columns) -> Columns:
    """Return all ranks' columns end to end, read-only. All ranks call it together."""
    return context._shared.concatenate(columns)


def derive(
    context: RankContext,
    name: str,
    record_ids: Sequence[str],
    function: Callable[[Windows], Columns],
) -> Iterator[Columns]:
    """Yield the function's table for each unit in this rank's share of these records."""
    recipe = context._world.on_root(lambda: gather_recipe(context._parts.job))
    units = tasks(context._parts, record_ids, recipe)

    def make(names: set[str]) -> Tables:
        return {name: join_columns([*map(function, context.windows(list(names)))])}

    with ResultCache(context._folder / name, context._world).writing() as cache:
        for task, names in share(context, units):
            yield cache.read_or_make(task.key, partial(make, names))[name]
    compact(cache.folder, {task.key for task, _ in units}, context._world)


def measure(
    context: RankContext,
    name: str,
    key: Any,
    record_ids: Sequence[str],
    function: Callable[[Sequence[Record]], Tables],
) -> Tables:
    """Return the function's tables for these records. All ranks call it together."""

    def of_units(units: Sequence[GatherTask]) -> Iterator[Tables]:
        for unit in units:
            yield function(context.records([record_ids[row] for row in unit.rows]))

    context._taken_names.discard(name)  # that release let a name be used twice
    return context.compute(name, record_ids, of_units, settings=[key], show_progress=True).tables


def recall(context: RankContext, name: str) -> Tables:
    """Return what was last kept under this name, unless the job has changed since."""
    try:
        return ResultCache(context._folder / name).read(gather_recipe(context._parts.job))
    except (KeyError, DamagedFileError):
        return {}


def keep(context: RankContext, name: str, tables: Mapping[str, Columns]) -> None:
    """Keep tables for `recall`. Both are for the first rank alone."""
    recipe = gather_recipe(context._parts.job)
    with ResultCache(context._folder / name).writing() as cache:
        cache.put(recipe, tables)
    compact(cache.folder, {recipe}, World())


def tasks(parts: ScanResults, record_ids: Sequence[str], key: Any) -> list[tuple[Task, set[str]]]:
    """Return the units that hold these records, each with the names of those that it holds."""
    wanted: dict[int, set[str]] = {}
    for number, name in zip(parts.unit_numbers(record_ids).tolist(), record_ids, strict=True):
        wanted.setdefault(number, set()).add(name)
    unit_tasks = []
    for order, (number, names) in enumerate(sorted(wanted.items())):
        unit = parts.plan.units[number]
        rows = tuple(range(unit.first, unit.first + unit.count))
        task_key = digest(parts._judged_key(unit), sorted(names), key)
        unit_tasks.append((Task(str(order), unit.file, rows, task_key), names))
    return unit_tasks


@contextmanager
def remembering(folder: Path, keys: Sequence[str], world: World) -> Iterator[Callable[..., Any]]:
    """Give a function that runs the search of a numbered block. It no longer caches that."""
    yield lambda search, number: search(number)
