"""What the decoys say of a job's accepted picks, for the terminal, the summary and the report."""

import re
from collections.abc import Mapping
from functools import partial
from typing import Any

from seisbatch.core.qvalues import Tally
from seisbatch.engine.gathering.csv_files import Tables
from seisbatch.engine.job import Job
from seisbatch.methods.protocol import Summary
from seisbatch.report.page import Plot, Section

_NOTE = (
    "Each record is also searched where the phase cannot be, but the background is alike. These "
    "searches are the decoys. As often as they are accepted, a search for the real phase is "
    "accepted by mistake. A pick's q-value is the share of false picks among all that score as "
    "well as it does; set gather.max_q_value to accept by it."
)
_CAPTION = (
    "Scores of the searches for {phase} and of their decoys, without those that a rule declines "
    "whatever their score. Decoys are weighted to as many searches as there are targets, so true "
    "picks are the excess of blue over orange."
)


def tallies(job: Job, tables: Tables) -> dict[str, Tally]:
    """For each phase that has candidates."""
    limit = getattr(getattr(job.settings, "gather", None), "max_q_value", None)
    found = {}
    for phase, own in tables.picks.groupby("phase"):
        accepted = int(own["accepted"].sum())
        if contest := tables.contests.get(phase):
            sizes = len(contest.targets), len(contest.decoys)
            found[phase] = Tally(sizes[0], accepted, sizes[1], contest.accepted_decoys(limit))
        else:
            found[phase] = Tally(len(own), accepted)
    return found


def values(counted: Mapping[str, Tally]) -> dict[str, Any]:
    return {phase: own.values() for phase, own in counted.items()}


def summarise(job: Job, tables: Tables) -> Summary:
    from seisbatch.report.decoys import scores_figure  # imports matplotlib

    counted = tallies(job, tables)
    lines = [own.sentence(phase) for phase, own in counted.items() if own.decoy_windows]
    if unknown := [p for p, own in counted.items() if own.accepted and not own.decoy_windows]:
        lines.append(counted[unknown[0]].sentence(", ".join(unknown)))
    plots = [
        Plot(
            "decoys-" + re.sub(r"\W", "_", phase),
            _CAPTION.format(phase=phase),
            partial(scores_figure, phase, contest.targets, contest.decoys),
        )
        for phase, contest in tables.contests.items()
    ]
    section = Section(title="False picks", paragraphs=[_NOTE], plots=plots)
    return Summary(
        values={"decoys": values(counted)}, lines=lines, sections=[section] * bool(lines)
    )
