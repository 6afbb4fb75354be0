"""What the decoys say of a job's accepted picks, for the terminal, the summary and the report."""

import re
from collections.abc import Mapping
from functools import partial
from typing import Any

from seisbatch.core.qvalues import ENOUGH_DECOYS, Acceptance, Tally
from seisbatch.engine.gathering.csv_files import JudgedTables
from seisbatch.engine.job import Job
from seisbatch.methods.common import acceptance
from seisbatch.methods.protocol import Summary
from seisbatch.report.page import Plot, Section

_NOTE = (
    "Each record is searched again, with its own noise or coda in the place of the phase. These "
    "searches are the decoys. As often as they are accepted, a search for the real phase is "
    "accepted by mistake. A pick's q-value is the share of false picks among all that score as "
    "well as it does."
)
_CAPTION = (
    "Scores of the searches for {phase} and of their decoys, without those that a rule declines "
    "whatever their score. Decoys are weighted to as many searches as there are targets, so true "
    "picks are the excess of blue over orange."
)


def _rule(job: Job) -> Acceptance:
    return acceptance(getattr(job.settings, "gather", None))


def tallies(job: Job, tables: JudgedTables) -> dict[str, Tally]:
    """For each phase that has candidates."""
    rule, found = _rule(job), {}
    for phase, own in tables.picks.groupby("phase"):
        accepted = int(own["accepted"].sum())
        if target_decoy := tables.target_decoy.get(phase):
            sizes = len(target_decoy.targets), len(target_decoy.decoys)
            limit = None if rule.by == "threshold" else rule.max_q_value
            false = target_decoy.decoys_accepted_by(rule)
            found[phase] = Tally(sizes[0], accepted, sizes[1], false, limit)
        else:
            found[phase] = Tally(len(own), accepted)
    return found


def values(counted: Mapping[str, Tally]) -> dict[str, Any]:
    return {phase: own.values() for phase, own in counted.items()}


def _rule_line(job: Job, counted: Mapping[str, Tally]) -> str:
    """Say by which rule the picks were accepted."""
    rule = _rule(job)
    if rule.by == "threshold":
        return "Picks are accepted by the threshold on their score"
    line = f"Picks are accepted up to a q-value of {rule.max_q_value:g}"
    if rule.by == "q_value":
        return line
    line += ", or if they pass the threshold and outscore every decoy"
    if few := [p for p, tally in counted.items() if tally.decoy_windows < ENOUGH_DECOYS]:
        line += f". For {', '.join(few)} there are too few decoys, and the threshold is enough"
    return line


def summarise(job: Job, tables: JudgedTables) -> Summary:
    from seisbatch.report.decoys import scores_figure  # imports matplotlib

    counted = tallies(job, tables)
    lines = [own.sentence(phase) for phase, own in counted.items() if own.decoy_windows]
    if unknown := [p for p, own in counted.items() if own.accepted and not own.decoy_windows]:
        lines.append(counted[unknown[0]].sentence(", ".join(unknown)))
    if lines:
        lines.insert(0, _rule_line(job, counted))
    plots = [
        Plot(
            "decoys-" + re.sub(r"\W", "_", phase),
            _CAPTION.format(phase=phase),
            partial(scores_figure, phase, target_decoy.targets, target_decoy.decoys),
        )
        for phase, target_decoy in tables.target_decoy.items()
    ]
    section = Section(title="False picks", paragraphs=[_NOTE], plots=plots)
    return Summary(
        values={"decoys": values(counted)}, lines=lines, sections=[section] * bool(lines)
    )
