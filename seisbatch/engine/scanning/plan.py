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
    """Consecutive records of one archive file."""

    file: str
    first: int
    count: int
    cost: float
    records_key: str
    windows_key: str


@dataclass(frozen=True)
class Plan:
    """`unusable` lists inputs that hold no record, as (name, reason).

    `earlier` is for a scan that an earlier version of the method made: the key of each result.
    """

    units: list[Unit]
    unusable: list[tuple[str, str]]
    earlier: Mapping[Unit, str] = field(default_factory=dict)
    #: Of the archive and the job as they were when it was made; empty if a file could not be read.
    inputs_key: str = ""
    #: Of each archive file that holds nothing but units, by which the next plan knows it.
    stamps: Mapping[str, str] = field(default_factory=dict)


def make_plan(job: Job, world: World) -> Plan:
    inputs_key = world.on_root(lambda: rerun.inputs_key(job))
    files = world.on_root(lambda: read.require_files(job.require_archive()))
    recipe = staleness.prepare_recipe(job)
    stamps = world.on_root(lambda: [digest(staleness.stamps([path]), recipe) for path in files])
    known = world.on_root(lambda: _known(job, dict(zip(files, stamps, strict=True))))
    unknown = [path for path in files if path not in known]
    known |= zip(unknown, world.map(unknown, lambda path: _plan_file(path, recipe)), strict=True)
    plans = [known[path] for path in files]
    plain = {p.name: own for p, own in zip(files, stamps, strict=True) if not known[p].unusable}
    remedy = "was set aside; ingest its source files again, or delete it to give its records up"
    aside = world.on_root(lambda: read.unmended(job.require_archive()))
    plans += [
        Plan([], [(path.name, str(Rejected("damaged archive file", f"it {remedy}")))])
        for path in aside
    ]
    return Plan(
        [unit for plan in plans for unit in plan.units],
        unusable := sorted(entry for plan in plans for entry in plan.unusable),
        inputs_key=inputs_key * (not any(why.startswith("damaged") for _, why in unusable)),
        stamps=plain,
    )


def _known(job: Job, stamps: Mapping[Path, str]) -> dict[Path, Plan]:
    """The units of those files that are as they were at the last scan."""
    state = Workspace(job.out).read_state("plan")
    same = {p.name: p for p, own in stamps.items() if state.get("stamps", {}).get(p.name) == own}
    found = {path: Plan([], []) for path in same.values()}
    for row in (own for own in state.get("units", ()) if own["file"] in same):
        found[same[row["file"]]].units.append(_unit(row))
    return found


def _unit(row: Mapping[str, Any]) -> Unit:
    return Unit(**{name: value for name, value in row.items() if name != "key"})


def as_scanned_earlier(job: Job, plan: Plan, state: Mapping[str, Any]) -> Plan:
    """The stored plan, if an earlier version of the method scanned these very records for this job.

    Its results cannot be made again, but they can still be gathered.
    """
    model = str(job.model_path.resolve()) if job.model_path else None
    same_job = (state.get("job"), state.get("model")) == (job.name, model)
    if not same_job or state.get("method_version", 1) >= job.method.version:
        return plan
    keys = {_unit(row): row["key"] for row in state["units"]}
    if [unit.records_key for unit in keys] != [unit.records_key for unit in plan.units]:
        return plan
    return Plan(list(keys), plan.unusable, keys)


def result_key(job: Job, unit: Unit) -> str:
    return staleness.picks_key(job, unit.windows_key)


def own_units(units: list[Unit], world: World) -> list[Unit]:
    owners = share_by_cost([unit.cost for unit in units], world.size)
    return [unit for unit, owner in zip(units, owners, strict=True) if owner == world.rank]


def damaged(error: SeisbatchError) -> str:
    return str(Rejected("damaged archive file", str(error)))


def _plan_file(path: Path, recipe: str) -> Plan:
    try:
        index = read.read_index(path)
    except DamagedFileError as error:
        return Plan([], [(path.name, damaged(error))])
    total = len(index.entries)
    pieces = -(-total // UNIT_RECORDS)
    units = []
    for first, end in pairwise(total * i // max(pieces, 1) for i in range(pieces + 1)):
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
    return Plan(
        units, [(s.name, s.problem) for s in index.sources if s.problem and not s.withdrawn]
    )
