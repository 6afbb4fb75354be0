"""Gather: stream the units' results into tables, then let the method summarise them."""

from collections import Counter
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any

from seisbatch.engine.gathering import blocks, controls, figures, groups, overview, verdict
from seisbatch.engine.gathering.context import RankContext
from seisbatch.engine.gathering.csv_files import JudgedTables, rounded, write_tables
from seisbatch.engine.gathering.publish import publish
from seisbatch.engine.job import Job
from seisbatch.engine.parallel import devices
from seisbatch.engine.parallel.ranks import World
from seisbatch.engine.scanning import batches
from seisbatch.engine.scanning.plan import Plan, as_scanned_earlier, make_plan
from seisbatch.engine.workspace import rerun, staleness
from seisbatch.engine.workspace.rerun import as_scanned
from seisbatch.engine.workspace.work import Workspace
from seisbatch.errors import SeisbatchError, rejection_kind
from seisbatch.methods.protocol import (
    GatherContext,
    GatherResults,
    Summary,
)
from seisbatch.report import citations
from seisbatch.storage.files import file_digest

_EARLIER = (
    "warning: these picks are as an earlier release scanned them, with the keys and model of that "
    "scan. `seisbatch run` picks them anew."
)


def gather(job: Job, world: World, plan: Plan | None = None) -> list[str]:
    """Without an archive, that of the last scan into `job.out` is meant, and its model too."""
    devices.set_up_device(job.settings.compute.model_copy(update={"device": "cpu"}), world)
    job = world.on_all(lambda: as_scanned(job))
    world.on_all(lambda: job.model)
    state = {} if plan else world.on_root(lambda: Workspace(job.out).read_state("plan"))
    plan = plan or as_scanned_earlier(job, make_plan(job, world), state)
    source = blocks.ScanResults(job, plan, world)
    world.on_root(source.require_all)
    store = Workspace(job.out)
    last = world.on_root(lambda: store.read_state("scan"))
    idle = {"units_computed": 0, "units_reused": len(plan.units), "units_prepared": 0}
    units = last.pop("counts", idle)
    provenance = {**overview.provenance(job, with_model=not plan.earlier), "scan": last}
    if plan.earlier:
        provenance["method_version"] = state.get("method_version", 1)
    lines = _publish(job, _of_scan(source, world, units, provenance), world)

    def finish() -> list[str]:
        store.write_state("scan", last)  # a scan's work is reported once
        if not plan.earlier and not source.unreadable:
            rerun.remember(job, plan.inputs_key, lines)
        return [*[_EARLIER] * bool(plan.earlier), *lines]

    return world.on_root(finish)


def _of_scan(
    source: blocks.ScanResults, world: World, units: dict[str, int], provenance: dict[str, Any]
) -> Summary:
    """Write the tables, and let the method work across them. Only the first rank gets the
    summary."""
    job, plan, detect = source.job, source.plan, batches.on_cpu(source.job)
    judged, group_counts = groups.of_archive(job, plan, world, detect)

    of_records = world.on_root(lambda: {name: judged[name] for name in judged.keys() & {"records"}})

    def block(number: int, *, decoys: bool = False) -> blocks.Block:
        return groups.joined_to(source.block(number, decoys=decoys), of_records)

    # What a group says of its records is not in their keys, so then nothing is kept.
    keys = (
        [] if of_records else source.block_keys(world.on_root(lambda: staleness.gather_recipe(job)))
    )
    tables = write_tables(job, block, source.block_count, world, keys)
    devices.release_memory()
    context = RankContext(source, world, detect)
    results = replace(results_of(job, tables, context), groups=judged) if world.is_root else None
    combined = job.method.combine(results, context)

    devices.release_memory()

    def summarise() -> Summary:
        if results is None:
            import_module("seisbatch.report.maps")  # rather than wait, and be late for drawing
            return Summary()
        own = replace(results, combined=combined)
        return _summarise(job, own, tables, units | group_counts, provenance)

    summary = world.on_all(summarise)
    world.on_root(context.close)
    return summary


def gather_table(job: Job, path: Path, world: World) -> list[str]:
    """Gather picks that were made elsewhere."""

    def summarise() -> Summary:
        if job.archive:
            raise SeisbatchError("Both --picks and --archive were given", "Give one of them.")
        block = job.method.read_picks(path)
        tables = write_tables(
            job, lambda _, decoys=False: (block[0], block[1][: 0 if decoys else None]), 1, World()
        )
        origin = {"picks": {"path": str(path.resolve()), "key": file_digest(path)}}
        units = {"units_computed": 0, "units_reused": 0, "units_prepared": 0}
        provenance = overview.provenance(job, with_model=False) | origin
        return _summarise(job, results_of(job, tables), tables, units, provenance)

    return _publish(job, world.on_all(summarise if world.is_root else Summary), world)


def results_of(
    job: Job, tables: JudgedTables, context: GatherContext | None = None
) -> GatherResults:
    """Return what a method is given to summarise: the judged tables, and the decoys' verdict."""
    tallies = verdict.tallies(job, tables)
    better = {phase: own.better for phase, own in tallies.items() if own.decoy_windows}
    return GatherResults(
        records=tables.records,
        picks=tables.picks,
        context=context,
        beats_decoys=better,
        false_shares={phase: tally.false_share for phase, tally in tallies.items()},
    )


def _summarise(
    job: Job,
    results: GatherResults,
    tables: JudgedTables,
    units: dict[str, int],
    provenance: dict[str, Any],
) -> Summary:
    records, picks = results.records, results.picks
    summary = job.method.summarise(results)
    controlled = controls.summarise(results.controls)
    summary = Summary.join(summary.title or job.settings.method, [summary, controlled])
    judged = verdict.summarise(job, tables) if job.method.defines("decoys") else Summary()
    rejected = records[records["status"] == "rejected"]
    declined = picks.loc[~picks["accepted"], "declined"].dropna()
    kinds = Counter[str]()
    for reason, count in declined.value_counts(sort=False).items():
        kinds[rejection_kind(reason)] += count
    counts = {
        "records": len(records),
        "ok": len(records) - len(rejected),
        "rejected": len(rejected),
        "rejected_by_reason": dict(Counter(map(rejection_kind, rejected["reason"])).most_common()),
        "picks": tables.pick_count,
        "accepted": dict(sorted(Counter(picks.loc[picks["accepted"], "phase"]).items())),
        "declined_by_reason": dict(kinds.most_common()),
        **units,
    }
    return replace(
        summary,
        lines=[*overview.lines(counts), *judged.lines, *summary.lines],
        values={"counts": counts, **judged.values, **summary.values, "provenance": provenance},
        sections=[
            overview.verdict(counts, [*judged.lines, *summary.lines]),
            *summary.sections,
            *judged.sections,
            overview.accounting(counts, rejected),
            *(overview.training(job.model) if provenance["model"] else []),
            overview.origin(provenance),
            citations.section(
                job.settings.citations(),
                records.loc[records["status"] == "ok", "record_id"].tolist(),
            ),
        ],
        tables={name: rounded(table) for name, table in summary.tables.items()},
    )


def _publish(job: Job, summary: Summary, world: World) -> list[str]:
    """All ranks call it together, and only the first has the summary."""
    plots = [plot for section in summary.sections for plot in section.plots]
    devices.release_memory()
    drawn = figures.draw_all(plots, job.settings.report.formats, world)
    names = {"page": "report.html", "values": "summary.json"}
    page = world.on_root(lambda: publish(job.out, summary, figures=drawn, **names))
    return [*summary.lines, f"Report: {page}"]
