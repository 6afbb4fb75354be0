"""Make a review page for some of a job's picks and findings."""

from collections.abc import Sequence

import pandas as pd

from seisbatch.engine.gathering.blocks import ScanResults
from seisbatch.engine.job import Job
from seisbatch.engine.review import items, sample
from seisbatch.engine.review.store import Review
from seisbatch.methods.results import rows_of
from seisbatch.methods.viewer import Viewer
from seisbatch.report.review import review_page
from seisbatch.report.views import Group
from seisbatch.storage.files import digest

#: A page holds one finding of a beam or a stack for so many picks that it may hold.
_PICKS_PER_FINDING = 5


def storage_key(job: Job) -> str:
    """Return the name under which a browser keeps the unsaved verdicts of this job."""
    return (
        f"seisbatch-review-{digest(str(job.out.resolve()), str(job.require_archive().resolve()))}"
    )


def page(
    scan_results: ScanResults,
    viewer: Viewer,
    records: pd.DataFrame,
    picks: pd.DataFrame,
    groups: Sequence[Group],
    limit: int,
    wanted: pd.Series | None = None,
) -> tuple[bytes, str]:
    """Return a review page, and a phrase that says how much it holds.

    Args:
        scan_results: The job's scan.
        viewer: The method's viewer.
        records: All judged records.
        picks: All judged picks. Only those that `sample.judgeable` keeps are shown.
        groups: The beams or stacks whose findings may be shown.
        limit: The page holds so many picks at most.
        wanted: Which picks may be shown. By default all may.
    """
    job = scan_results.job
    offered = sample.is_judgeable(picks, viewer)
    if wanted is not None:
        offered &= wanted.loc[picks.index].to_numpy(bool)
    chosen = sample.most_doubtful(picks, limit, whole_records=viewer.whole_records, offered=offered)
    pick_items = _pick_items(scan_results, viewer, chosen, picks, records) if len(chosen) else []
    findings = sample.doubtful_findings(groups, max(limit // _PICKS_PER_FINDING, 2))
    holds = f"{len(pick_items):,} of {offered.sum():,} picks"
    if findings:
        total = sum(len(group.findings) for group in groups if group.view)
        holds += f", and {len(findings):,} of {total:,} findings of {findings[0][0].noun}s"
    note = f"This page holds {holds}. The most doubtful come first."
    content = review_page(
        [*pick_items, *(items.of_finding(*pair) for pair in findings)],
        title=f"Review of {job.name}",
        note=note if pick_items or findings else "There is no pick to review.",
        storage_key=storage_key(job),
        archive=str(job.require_archive().resolve()),
    )
    return content, holds


def _pick_items(
    scan_results: ScanResults,
    viewer: Viewer,
    chosen: pd.DataFrame,
    picks: pd.DataFrame,
    records: pd.DataFrame,
) -> list[items.Item]:
    records = sample.of_same_events(chosen, records)
    picks = sample.judgeable(picks[rows_of(picks["record_id"], records["record_id"]) >= 0], viewer)
    nearest = dict(zip(chosen.index, sample.neighbours(chosen, picks, records), strict=True))
    needed = sorted({*nearest, *(row for rows in nearest.values() for row in rows)})
    shown = items.with_views(picks.loc[needed], scan_results, viewer)
    rows = [row for row in chosen.index if row in shown]
    whole = items.with_record([shown[row] for row in rows], scan_results, viewer)
    checksums = scan_results.checksums([one.pick["record_id"] for one in whole])
    return [
        items.of_pick(
            one,
            [shown[other] for other in nearest[row] if other in shown],
            viewer,
            checksums.get(one.pick["record_id"], ""),
        )
        | _stored(scan_results.review, one)
        for row, one in zip(rows, whole, strict=True)
    ]


def _stored(review: Review, shown: items.Shown) -> items.Item:
    """Return the grade and the comment of a pick's stored verdict, which a new one begins with."""
    verdict = review.verdicts.get((shown.pick["record_id"], "", shown.pick["phase"]))
    return {"stored": {"grade": verdict.grade, "comment": verdict.comment}} if verdict else {}
