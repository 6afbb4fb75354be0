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
from seisbatch.methods.verdicts import is_reviewed, picker_accepted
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
    """Count the searches, decoys and accepted picks of each phase, before any review."""
    rule = _rule(job)
    by_phase = {}
    counts = picker_accepted(tables.picks).groupby(tables.picks["phase"]).agg(["size", "sum"])
    for phase, pick_count, accepted in counts.itertuples():
        if target_decoy := tables.target_decoy.get(phase):
            by_phase[phase] = Tally(
                windows=len(target_decoy.targets),
                accepted=accepted,
                decoy_windows=len(target_decoy.decoys),
                decoys_accepted=target_decoy.decoys_accepted_by(rule),
                max_q_value=None if rule.by == "threshold" else rule.max_q_value,
            )
        else:
            by_phase[phase] = Tally(windows=pick_count, accepted=accepted)
    return by_phase


def values(counted: Mapping[str, Tally]) -> dict[str, Any]:
    """Return the tallies by phase, as the entry `decoys` of summary.json."""
    return {phase: tally.values() for phase, tally in counted.items()}


def _rule_line(job: Job, counted: Mapping[str, Tally]) -> str:
    """Say by which rule the picks were accepted."""
    rule = _rule(job)
    if rule.by == "threshold":
        return "Picks are accepted by the threshold on their score"
    line = f"Picks are accepted up to a q-value of {rule.max_q_value:g}"
    if rule.by == "q_value":
        return line
    line += ", or if they pass the threshold and outscore every decoy"
    few = [phase for phase, tally in counted.items() if tally.decoy_windows < ENOUGH_DECOYS]
    if few:
        line += f". For {', '.join(few)} there are too few decoys, and the threshold is enough"
    return line


def summarise(job: Job, tables: JudgedTables) -> Summary:
    """Return the lines, values and section that say how many of the accepted picks are false."""
    from seisbatch.report.decoys import scores_figure  # imports matplotlib

    counted = tallies(job, tables)
    when = " before the review" if is_reviewed(tables.picks).any() else ""
    lines = [
        tally.sentence(phase + when) for phase, tally in counted.items() if tally.decoy_windows
    ]
    without_decoys = [
        phase for phase, tally in counted.items() if tally.accepted and not tally.decoy_windows
    ]
    if without_decoys:
        lines.append(counted[without_decoys[0]].sentence(", ".join(without_decoys)))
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
        values={"decoys": values(counted)}, lines=lines, sections=[section] if lines else []
    )
