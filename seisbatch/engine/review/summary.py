"""What review adds to every gather: review.html, verdicts.csv, and the details of the groups."""

from dataclasses import replace

import pandas as pd

from seisbatch.engine.gathering.blocks import ScanResults
from seisbatch.engine.gathering.csv_files import JudgedTables
from seisbatch.engine.review import audit, details, pages, store
from seisbatch.methods import verdicts
from seisbatch.methods.protocol import Summary
from seisbatch.report.page import Section

_HOW = (
    "review.html shows {holds} for your verdict. `seisbatch review` stores verdicts, and makes "
    "pages for other picks."
)
_DECOYS_NOTE = "The decoys' counts and the q-values are those of the picker, before any review."


def summarise(
    scan_results: ScanResults,
    tables: JudgedTables,
    of_method: Summary,
    false_shares: dict[str, float],
) -> Summary:
    """Return the review's share of a gather's summary. `of_method` has the method's groups."""
    job = scan_results.job
    viewer = job.method.viewer()
    files, paragraphs = {}, []
    if viewer:
        limit = job.settings.review_limit
        files["review.html"], holds = pages.page(
            scan_results, viewer, tables.records, tables.picks, of_method.groups, limit
        )
        paragraphs.append(_HOW.format(holds=holds))
    stored = _stored(scan_results.review, tables.picks, of_method)
    if stored.lines:
        paragraphs += [*(f"{line}." for line in stored.lines), _DECOYS_NOTE]
    sections = [Section(title="Review", paragraphs=paragraphs)] if paragraphs else []
    parts = [
        replace(stored, files=files, sections=sections),
        audit.summarise(job, scan_results.review, false_shares),
    ]
    group_details = details.of_groups(of_method.groups, tables.picks, scan_results, viewer)
    return replace(Summary.join("", parts), details=group_details)


def _stored(review: store.Review, picks: pd.DataFrame, of_method: Summary) -> Summary:
    """Say what the stored verdicts have changed, and list them all."""
    if not review.verdicts:
        return Summary()
    reviewed = picks[verdicts.is_reviewed(picks)]
    findings = {
        ("", group.name, finding.phase): finding
        for group in of_method.groups
        for finding in group.findings
        if finding.reviewed
    }
    decided = {
        (name, "", phase): accepted
        for (name, phase), accepted in reviewed.groupby(["record_id", "phase"])["accepted"]
        .any()
        .items()
    }
    outcomes = decided | {key: finding.accepted for key, finding in findings.items()}
    table = store.as_table(list(review.verdicts.values()))
    table["in_force"] = [outcomes.get(key) == one.accepted for key, one in review.verdicts.items()]
    before, after = verdicts.picker_accepted(reviewed), reviewed["accepted"]
    accepted_groups = sum(bool(finding.accepted) for finding in findings.values())
    counts = {
        "verdicts": len(table),
        "in_force": int(table["in_force"].sum()),
        "picks": len(decided),
        "newly_accepted": int((after & ~before).sum()),
        "newly_rejected": int((before & ~after).sum()),
        "moved": int((verdicts.moved_s(reviewed) != 0).sum()),
        "groups_accepted": accepted_groups,
        "groups_rejected": len(findings) - accepted_groups,
    }
    lines = []
    if decided:
        lines.append(
            "Reviewed picks: {picks:,}; against the picker, {newly_accepted:,} accepted, "
            "{newly_rejected:,} rejected and {moved:,} moved".format(**counts)
        )
    if findings:
        lines.append(
            "Reviewed beams and stacks: {groups_accepted:,} accepted and {groups_rejected:,} "
            "rejected, whatever their tests say".format(**counts)
        )
    if idle := counts["verdicts"] - counts["in_force"]:
        lines.append(f"Verdicts that cannot take effect: {idle:,}; see in_force in verdicts.csv")
    return Summary(values={"review": counts}, lines=lines, tables={"verdicts": table})
