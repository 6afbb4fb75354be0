"""Divide an archive into work units, each keyed by all that can change its result.

Units do not depend on the number of ranks, so neither do results.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path
from typing import Any

from seisbatch.archive import read
from seisbatch.engine.job import Job
from seisbatch.engine.parallel.ranks import World, share_by_cost
from seisbatch.engine.workspace import rerun, staleness
from seisbatch.engine.workspace.work import Workspace
from seisbatch.errors import DamagedFileError, Rejected, SeisbatchError
from seisbatch.storage.files import digest

#: Small enough that one event keeps several ranks busy, large enough to keep files few.
UNIT_RECORDS = 32
#: Preparing this many raw samples costs about as much as scanning a record.
_SAMPLES_PER_RECORD_COST = 1e6


@dataclass(frozen=True, kw_only=True)
class Unit:
    """Consecutive records of one archive file, which are prepared and scanned together.

    Attributes:
        file: The name of the archive file.
        first: The row of the first record in that file.
        count: The number of records.
        cost: How long the unit takes, where scanning one record counts as 1.
        records_key: The digest of the records.
        windows_key: The key under which their prepared windows are cached.
    """

    file: str
    first: int
    count: int
    cost: float
    records_key: str
    windows_key: str


@dataclass(frozen=True)
class Plan:
    """The units of an archive, in its order.

    Attributes:
        units: The units.
        unusable: The name and the reason of each input that holds no record.
        earlier: The key of each unit's result, if an earlier version of the method made the scan.
            Otherwise it is empty.
        inputs_key: What `rerun.inputs_key` gave when the plan was made. It is empty if a file
            could not be read.
        stamps: By name, a digest of the size and times of each archive file that has nothing
            unusable, and of the recipe. While it stays the same, the next plan reuses the file's
            units without reading it.
    """

    units: list[Unit]
    unusable: list[tuple[str, str]]
    earlier: Mapping[Unit, str] = field(default_factory=dict)
    inputs_key: str = ""
    stamps: Mapping[str, str] = field(default_factory=dict)


def make_plan(job: Job, world: World) -> Plan:
    """Divide the job's archive into units. All ranks call it together, and all get the plan."""
    inputs_key = world.on_root(lambda: rerun.inputs_key(job))
    files = world.on_root(lambda: read.require_files(job.require_archive()))
    recipe = staleness.prepare_recipe(job)
    stamps = world.on_root(lambda: [digest(staleness.stamps([path]), recipe) for path in files])
    stamp_of = dict(zip(files, stamps, strict=True))
    plan_of = world.on_root(lambda: _unchanged_plans(job, stamp_of))
    changed = [path for path in files if path not in plan_of]
    plan_of |= zip(changed, world.map(changed, lambda path: _plan_file(path, recipe)), strict=True)

    unusable = [entry for path in files for entry in plan_of[path].unusable]
    remedy = "was set aside; ingest its source files again, or delete it to give its records up"
    for path in world.on_root(lambda: read.damaged_files(job.require_archive())):
        unusable.append((path.name, str(Rejected("damaged archive file", f"it {remedy}"))))
    any_damaged = any(reason.startswith("damaged") for _, reason in unusable)
    return Plan(
        units=[unit for path in files for unit in plan_of[path].units],
        unusable=sorted(unusable),
        inputs_key="" if any_damaged else inputs_key,
        stamps={path.name: stamp_of[path] for path in files if not plan_of[path].unusable},
    )


def _unchanged_plans(job: Job, stamps: Mapping[Path, str]) -> dict[Path, Plan]:
    """Return the stored plan of each file that is as it was at the last scan."""
    state = Workspace(job.out).read_state("plan")
    last_stamps = state.get("stamps", {})
    unchanged = {
        path.name: path for path, stamp in stamps.items() if last_stamps.get(path.name) == stamp
    }
    plans = {path: Plan([], []) for path in unchanged.values()}
    for row in state.get("units", ()):
        if row["file"] in unchanged:
            plans[unchanged[row["file"]]].units.append(_unit(row))
    return plans


def _unit(row: Mapping[str, Any]) -> Unit:
    return Unit(**{name: value for name, value in row.items() if name != "key"})


def as_scanned_earlier(job: Job, plan: Plan, state: Mapping[str, Any]) -> Plan:
    """Return the stored plan if an earlier version of the method made it, or else `plan`.

    The stored one, which `state` holds, must be of these very records, this job and this model. Its
    results cannot be made again, but they can still be gathered.
    """
    model = str(job.located_model.resolve()) if job.located_model else None
    same_job = (state.get("job"), state.get("model")) == (job.name, model)
    if not same_job or state.get("method_version", 1) >= job.method.version:
        return plan
    keys = {_unit(row): row["key"] for row in state["units"]}
    if [unit.records_key for unit in keys] != [unit.records_key for unit in plan.units]:
        return plan
    return Plan(list(keys), plan.unusable, keys)


def result_key(job: Job, unit: Unit) -> str:
    """Return the key under which the scan of a unit is cached."""
    return staleness.picks_key(job, unit.windows_key)


def units_of_rank(units: list[Unit], world: World) -> list[Unit]:
    """Return this rank's units, when all are shared out by their cost."""
    owners = share_by_cost([unit.cost for unit in units], world.size)
    return [unit for unit, owner in zip(units, owners, strict=True) if owner == world.rank]


def damage_reason(error: SeisbatchError) -> str:
    """Return the reason with which the records of a damaged archive file are rejected."""
    return str(Rejected("damaged archive file", str(error)))


def _plan_file(path: Path, recipe: str) -> Plan:
    """Divide one archive file into units of nearly equal size."""
    try:
        index = read.read_index(path)
    except DamagedFileError as error:
        return Plan([], [(path.name, damage_reason(error))])
    total = len(index.entries)
    unit_count = -(-total // UNIT_RECORDS)  # rounded up
    edges = [total * number // max(unit_count, 1) for number in range(unit_count + 1)]
    units = []
    for first, end in pairwise(edges):
        entries = index.entries[first:end]
        records_key = digest([entry.digest for entry in entries])
        units.append(
            Unit(
                file=path.name,
                first=first,
                count=len(entries),
                cost=sum(1 + entry.sample_count / _SAMPLES_PER_RECORD_COST for entry in entries),
                records_key=records_key,
                windows_key=digest(path.name, records_key, recipe),
            )
        )
    unusable = [
        (source.name, source.problem)
        for source in index.sources
        if source.problem and not source.withdrawn
    ]
    return Plan(units, unusable)
