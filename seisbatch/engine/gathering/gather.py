"""Gather: stream the units' results into tables, then let the method summarise them."""

from collections import Counter
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any

from seisbatch.engine.gathering import blocks, controls, doubts, figures, overview, verdict
from seisbatch.engine.gathering.csv_files import JudgedTables, rounded, write_tables
from seisbatch.engine.gathering.judging import judge_scan, results_of
from seisbatch.engine.gathering.publish import publish
from seisbatch.engine.job import Job
from seisbatch.engine.parallel import devices
from seisbatch.engine.parallel.ranks import World
from seisbatch.engine.review import summary as review_summary
from seisbatch.engine.scanning.plan import Plan, as_scanned_earlier, make_plan
from seisbatch.engine.workspace import rerun
from seisbatch.engine.workspace.rerun import as_scanned
from seisbatch.engine.workspace.work import Workspace
from seisbatch.errors import SeisbatchError, rejection_kind
from seisbatch.methods.protocol import (
    GatherResults,
    Summary,
)
from seisbatch.report import citations
from seisbatch.storage.files import file_digest

_EARLIER_SCAN_WARNING = (
    "warning: these picks are as an earlier release scanned them, with the keys and model of that "
    "scan. `seisbatch run` picks them anew."
)


def gather(job: Job, world: World, plan: Plan | None = None) -> list[str]:
    """Turn a scan's results into tables, figures and a report. All ranks call it together.

    Args:
        job: If it names no archive, the archive and model of the last scan into `job.out` are used.
        world: The ranks.
        plan: What `scan` has just returned. By default the plan is made anew.

    Returns:
        The lines for the terminal.
    """
    job = world.on_all(lambda: as_scanned(job))
    scan_results = open_scan(job, world, plan)
    plan = scan_results.plan
    workspace = Workspace(job.out)
    last_scan = world.on_root(lambda: workspace.read_state("scan"))
    all_reused = {"units_computed": 0, "units_reused": len(plan.units), "units_prepared": 0}
    unit_counts = last_scan.pop("counts", all_reused)
    provenance = {**overview.provenance(job, with_model=not plan.earlier), "scan": last_scan}
    if plan.earlier:
        state = world.on_root(lambda: workspace.read_state("plan"))
        provenance["method_version"] = state.get("method_version", 1)
    summary = _summarise_scan(scan_results, world, unit_counts, provenance)
    lines = _publish(job, summary, world)

    def finish() -> list[str]:
        workspace.write_state("scan", last_scan)  # a scan's work is reported once
        if not plan.earlier and not scan_results.unreadable:
            rerun.remember(job, plan.inputs_key, lines)
        return [_EARLIER_SCAN_WARNING, *lines] if plan.earlier else lines

    return world.on_root(finish)


def open_scan(job: Job, world: World, plan: Plan | None = None) -> blocks.ScanResults:
    """Return the results of a job's scan, which must be whole. All ranks call it together."""
    devices.set_up_device(job.settings.compute.model_copy(update={"device": "cpu"}), world)
    world.on_all(lambda: job.model)
    state = {} if plan else world.on_root(lambda: Workspace(job.out).read_state("plan"))
    plan = plan or as_scanned_earlier(job, make_plan(job, world), state)
    scan_results = blocks.ScanResults(job, plan, world)
    world.on_root(scan_results.require_all)
    return scan_results


def _summarise_scan(
    scan_results: blocks.ScanResults,
    world: World,
    unit_counts: dict[str, int],
    provenance: dict[str, Any],
) -> Summary:
    """Write the tables, let the method work across them, and return the summary.

    All ranks call it together, and all but the first get an empty summary.
    """
    judged = judge_scan(scan_results, world)

    def summarise() -> Summary:
        if judged.results is None:
            # This rank would only wait, so it imports now what it will need for drawing.
            import_module("seisbatch.report.maps")
            return Summary()
        counts = unit_counts | judged.group_counts
        job = scan_results.job
        return _summarise(job, judged.results, judged.tables, counts, provenance, scan_results)

    summary = world.on_all(summarise)
    world.on_root(judged.context.close)
    return summary


def gather_table(job: Job, path: Path, world: World) -> list[str]:
    """Gather picks that were made elsewhere, and return the lines for the terminal.

    All ranks call it together. The first reads and judges the picks, and all draw the figures.
    """

    def summarise() -> Summary:
        if job.archive:
            raise SeisbatchError("Both --picks and --archive were given", "Give one of them.")
        records, picks = job.method.read_picks(path)

        def only_block(_number: int, *, decoys: bool = False) -> blocks.Block:
            # Picks from elsewhere have no decoys, so there are no searches to compare.
            return records, picks[:0] if decoys else picks[:]

        tables = write_tables(job, only_block, 1, World())
        origin = {"picks": {"path": str(path.resolve()), "key": file_digest(path)}}
        unit_counts = {"units_computed": 0, "units_reused": 0, "units_prepared": 0}
        provenance = overview.provenance(job, with_model=False) | origin
        return _summarise(job, results_of(job, tables), tables, unit_counts, provenance)

    return _publish(job, world.on_all(summarise if world.is_root else Summary), world)


def _summarise(
    job: Job,
    results: GatherResults,
    tables: JudgedTables,
    unit_counts: dict[str, int],
    provenance: dict[str, Any],
    scan_results: blocks.ScanResults | None = None,
) -> Summary:
    """Join the method's summary with the counts, controls, decoys and provenance of every job.

    Picks that were made elsewhere have no `scan_results`, and so cannot be reviewed.
    """
    records, picks = tables.records, tables.picks
    summary = job.method.summarise(results)
    _refuse_taken_names(summary, job)
    devices.release_memory()
    review = Summary()
    if scan_results:
        tallies = verdict.tallies(job, tables)
        false_shares = {phase: tally.false_share for phase, tally in tallies.items()}
        review = review_summary.summarise(scan_results, tables, summary, false_shares)
    control_summary = controls.summarise(results.controls)
    summary = Summary.join(
        summary.title or job.settings.method, [summary, control_summary, doubts.summarise(records)]
    )
    decoy_summary = verdict.summarise(job, tables) if job.method.defines("decoys") else Summary()
    rejected = records[["source_file", "reason"]][records["status"] == "rejected"]
    declined = picks.loc[~picks["accepted"], "declined"].dropna()
    declined_kinds = Counter[str]()
    for reason, count in declined.value_counts(sort=False).items():
        declined_kinds[rejection_kind(reason)] += count
    counts = {
        "records": len(records),
        "ok": len(records) - len(rejected),
        "rejected": len(rejected),
        "rejected_by_reason": dict(Counter(map(rejection_kind, rejected["reason"])).most_common()),
        "picks": tables.pick_count,
        "accepted": dict(sorted(picks["phase"][picks["accepted"]].value_counts().items())),
        "declined_by_reason": dict(declined_kinds.most_common()),
        **unit_counts,
    }
    findings = [*decoy_summary.lines, *review.lines, *summary.lines]
    return replace(
        summary,
        lines=[*overview.lines(counts), *findings],
        values={
            "counts": counts,
            **decoy_summary.values,
            **review.values,
            **summary.values,
            "provenance": provenance,
        },
        sections=[
            overview.verdict(counts, findings),
            *summary.sections,
            *decoy_summary.sections,
            *review.sections,
            overview.accounting(counts, rejected),
            *(overview.training(job.model) if provenance["model"] else []),
            overview.origin(provenance),
            citations.section(
                job.settings.citations(),
                records.loc[records["status"] == "ok", "record_id"],
            ),
        ],
        tables={name: rounded(table) for name, table in (review.tables | summary.tables).items()},
        files=review.files | summary.files,
        details=review.details,
    )


def _refuse_taken_names(summary: Summary, job: Job) -> None:
    """Refuse a method's summary that would overwrite the engine's own files or values."""
    files = {*summary.files, *(f"{name}.csv" for name in summary.tables)}
    taken = files & {"records.csv", "picks.csv", "summary.json", "report.html"}
    taken |= summary.values.keys() & {"counts", "provenance", "files", "format_version"}
    if job.method.defines("decoys"):
        taken |= summary.values.keys() & {"decoys"}
    if taken:
        raise SeisbatchError(
            f"The method {job.settings.method} would overwrite {', '.join(sorted(taken))}",
            "Give the tables, files and values of its summary other names.",
        )


def _publish(job: Job, summary: Summary, world: World) -> list[str]:
    """Draw the figures, write all files of the summary, and return the lines for the terminal.

    All ranks call it together, and only the first has the summary.
    """
    plots = [plot for section in summary.sections for plot in section.plots]
    devices.release_memory()
    kept = Workspace(job.out).folder / ".figures"
    drawn = figures.draw_missing(plots, job.settings.report.formats, kept, world)
    page = world.on_root(
        lambda: publish(job.out, summary, page="report.html", values="summary.json", figures=drawn)
    )
    return [*summary.lines, f"Report: {page}"]
