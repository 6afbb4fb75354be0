"""What `seisbatch review` does. It runs on one rank, and holds the lock on the job's folder."""

from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from seisbatch.engine.gathering import csv_files, gather
from seisbatch.engine.gathering.blocks import ScanResults
from seisbatch.engine.gathering.judging import judge_scan
from seisbatch.engine.job import Job
from seisbatch.engine.parallel.ranks import World
from seisbatch.engine.review import audit, pages, sample, store
from seisbatch.engine.review.selection import Selection, matches
from seisbatch.engine.review.table import Known, VerdictTable
from seisbatch.errors import SeisbatchError
from seisbatch.methods.viewer import Viewer
from seisbatch.report.views import Group
from seisbatch.storage.files import write_bytes
from seisbatch.text.tables import csv_bytes

_GATHER_AGAIN = "They count from the next `seisbatch run` or `gather` of this job."


def _judged(job: Job) -> tuple[ScanResults, csv_files.JudgedTables, list[Group]]:
    """Return the job's scan, its judged tables and its groups, as a gather would find them now."""
    world = World()
    scan_results = gather.open_scan(job, world)
    judged = judge_scan(scan_results, world, write=False)
    assert judged.results is not None
    groups = job.method.summarise(judged.results).groups
    judged.context.close()
    return scan_results, judged.tables, groups


def _viewer(job: Job) -> Viewer:
    viewer = job.method.viewer()
    if viewer is None:
        raise SeisbatchError(
            "This job cannot show its picks",
            "Its method defines neither `seismograms` nor `viewer`.",
        )
    return viewer


def make_page(job: Job, selection: Selection, limit: int, path: Path) -> str:
    """Write a review page of the selected picks, and return a line for the user."""
    viewer = _viewer(job)
    scan_results, tables, groups = _judged(job)
    picks = sample.judgeable(tables.picks, viewer)
    wanted = selection.of_picks(picks, tables.records, groups)
    groups = selection.of_groups(groups, set(picks.loc[wanted, "record_id"]))
    page, holds = pages.page(scan_results, viewer, tables.records, picks, groups, limit, wanted)
    write_bytes(path, page)
    return f"Review page: {path} ({holds})"


def make_audit(job: Job, phases: Sequence[str], count: int, path: Path) -> str:
    """Write the page of a blind audit, store what its waveforms are, and return a line."""
    viewer = _viewer(job)
    scan_results, tables, _ = _judged(job)
    picks = sample.judgeable(tables.picks, viewer)
    picks = picks[Selection(phases=phases).of_picks(picks, tables.records, ())]
    page, drawn = audit.new_audit(scan_results, viewer, picks, count)
    review = store.read(job.out)
    review.audit |= drawn
    store.write(job.out, review)
    write_bytes(path, page)
    line = f"Audit page: {path} ({len(drawn):,} waveforms)"
    if not any(item.decoy for item in drawn.values()):
        line += ". The job has no decoy to mix in, so this audit cannot test the reviewer"
    return line


def apply(job: Job, path: Path) -> list[str]:
    """Store the good lines of a table with the job, and return the lines for the user.

    Raises:
        SeisbatchError: No line is good.
    """
    table = VerdictTable(path)
    review = store.read(job.out)
    findings = {}
    if table.names_groups:
        findings = {
            (group.name, finding.phase): finding.acceptable
            for group in _judged(job)[2]
            for finding in group.findings
        }
    verdicts, answers, faults = table.checked(job, Known(_phases(job), findings, review.audit))
    lines = [f"warning: {fault}, so that line is passed over" for fault in faults]
    if not verdicts and not answers:
        raise SeisbatchError(
            "\n".join([f"{path} has no verdict for the job in {job.out}", *faults]),
            "Give a table that a review page of this job has saved.",
        )
    replaced = sum(review.verdicts.get(verdict.key, verdict) != verdict for verdict in verdicts)
    review.verdicts |= {verdict.key: verdict for verdict in verdicts}
    for audit_id, accepted in answers.items():
        review.audit[audit_id].accepted = accepted
    store.write(job.out, review)
    if verdicts:
        lines.append(
            f"Verdicts stored: {len(verdicts):,}, of which {replaced:,} replace earlier ones. "
            f"The job now has {len(review.verdicts):,}."
        )
    if answers:
        lines.append(f"Answers to an audit stored: {len(answers):,}.")
    if faults:
        lines.append(f"Lines passed over: {len(faults):,}.")
    return [*lines, _GATHER_AGAIN]


def _phases(job: Job) -> set[str]:
    """Return the phases of the job's picks that can have a verdict."""
    picks = pd.read_csv(job.out / "picks.csv", usecols=["phase"], dtype=str, keep_default_na=False)
    viewer = job.method.viewer()
    return set(picks["phase"]) - set(viewer.unjudged_phases if viewer else ())


def as_csv(verdicts: Sequence[store.Verdict]) -> str:
    """Return verdicts as the text of a label table."""
    return csv_bytes(store.as_table(list(verdicts))).decode()


def withdraw(
    out: Path, names: Sequence[str], phases: Sequence[str]
) -> tuple[list[store.Verdict], int]:
    """Remove the verdicts and the audits' answers whose records, groups or ids fit these names.

    If `phases` are given, only those on these phases are removed.

    Returns:
        The verdicts that were removed, and the number of answers.
    """
    review = store.read(out)
    withdrawn = [
        verdict
        for verdict in review.verdicts.values()
        if matches(verdict.record_id or verdict.group_id, names)
        and (not phases or verdict.phase in phases)
    ]
    answered = [
        item
        for audit_id, item in review.audit.items()
        if item.accepted is not None
        and matches(audit_id, names)
        and (not phases or item.phase in phases)
    ]
    if not withdrawn and not answered:
        raise SeisbatchError(
            f"{out} has no verdict on {' or '.join(names)}", "--list shows those that it has."
        )
    for verdict in withdrawn:
        del review.verdicts[verdict.key]
    for item in answered:
        item.accepted = None
    store.write(out, review)
    return withdrawn, len(answered)
