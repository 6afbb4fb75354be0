"""Gather: stream the units' results into tables, then let the method summarise them."""

from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any

from seisbatch.engine import devices, overview, parts
from seisbatch.engine.job import Job
from seisbatch.engine.plan import Plan, make_plan
from seisbatch.engine.publish import publish
from seisbatch.engine.ranks import World
from seisbatch.engine.results import rounded, write_tables
from seisbatch.engine.team import RankTeam
from seisbatch.engine.work import Work
from seisbatch.errors import SeisbatchError, rejection_kind
from seisbatch.files import file_digest
from seisbatch.methods.protocol import Results


def gather(job: Job, world: World, plan: Plan | None = None) -> list[str]:
    """Without an archive, that of the last scan into `job.out` is meant, and its model too."""
    devices.claim(job.settings.compute.model_copy(update={"device": "cpu"}), world)
    job = world.together(lambda: as_scanned(job))
    world.together(lambda: job.model)
    plan = plan or make_plan(job, world)
    source = parts.Parts(job, plan, world.first(Work(job.out).finished))
    world.first(source.require_all)

    tables = world.together(lambda: write_tables(job, source.blocks()) if world.leads else None)
    team = RankTeam(source, world)
    results = Results(records=tables.records, picks=tables.picks, team=team) if tables else None
    combined = job.method.combine(results, team)

    def write() -> list[str]:
        assert tables and results
        store = Work(job.out)
        last = store.read_state("scan")
        idle = {"units_computed": 0, "units_reused": len(plan.units), "units_prepared": 0}
        units = last.pop("counts", idle)
        provenance = {**overview.provenance(job), "scan": last}
        lines = _summarise(
            job, replace(results, combined=combined), tables.pick_count, units, provenance
        )
        store.write_state("scan", last)  # a scan's work is reported once
        team.close()
        return lines

    return world.first(write)


def gather_table(job: Job, path: Path, world: World) -> list[str]:
    """Gather picks that were made elsewhere."""

    def write() -> list[str]:
        if job.archive:
            raise SeisbatchError("Both --picks and --archive were given", "Give one of them.")
        tables = write_tables(job, [job.method.read_picks(path)])
        origin = {"picks": {"path": str(path.resolve()), "key": file_digest(path)}}
        units = {"units_computed": 0, "units_reused": 0, "units_prepared": 0}
        provenance = overview.provenance(job, with_model=False) | origin
        results = Results(records=tables.records, picks=tables.picks)
        return _summarise(job, results, tables.pick_count, units, provenance)

    return world.first(write)


def as_scanned(job: Job) -> Job:
    if job.archive:
        return job
    if not (state := Work(job.out).read_state("plan")):
        raise SeisbatchError(
            f"{job.out} holds no scan", "Run `seisbatch scan` into it first, or give --picks TABLE."
        )
    stored = {name: state[name] and Path(state[name]) for name in ("archive", "model", "cache")}
    model, cache = job.model_path or stored["model"], job.cache or stored["cache"]
    return replace(job, archive=stored["archive"], model_path=model, cache=cache)


def _summarise(
    job: Job, results: Results, pick_count: int, units: dict[str, int], provenance: dict[str, Any]
) -> list[str]:
    records, picks = results.records, results.picks
    summary = job.method.summarise(results)
    rejected = records[records["status"] == "rejected"]
    counts = {
        "records": len(records),
        "ok": len(records) - len(rejected),
        "rejected": len(rejected),
        "rejected_by_reason": dict(Counter(map(rejection_kind, rejected["reason"])).most_common()),
        "picks": pick_count,
        "accepted": dict(sorted(Counter(picks.loc[picks["accepted"], "phase"]).items())),
        **units,
    }
    whole = replace(
        summary,
        values={"counts": counts, **summary.values, "provenance": provenance},
        sections=[
            *summary.sections,
            overview.accounting(counts, rejected),
            *(overview.training(job.model) if results.team else []),
            overview.origin(provenance),
        ],
        tables={name: rounded(table) for name, table in summary.tables.items()},
    )
    page = publish(job.out, whole, page="report.html", values="summary.json")
    return [*overview.lines(counts), *summary.lines, f"Report: {page}"]
