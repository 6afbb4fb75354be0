"""What the decoys say of a job's accepted picks, for the terminal, the summary and the report."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

from seisbatch.engine.job import Job
from seisbatch.engine.results import Tables
from seisbatch.methods.protocol import Summary
from seisbatch.report.page import Plot, Section

#: Picks beat their decoys if so many would hardly pass by chance, and a fair part of them is true.
_MAX_P_VALUE, _MAX_FALSE_SHARE = 0.01, 2 / 3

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


@dataclass(frozen=True)
class Tally:
    """Searches, and accepted picks, of one phase."""

    windows: int
    accepted: int
    decoy_windows: int = 0
    decoys_accepted: int = 0

    @property
    def false_share(self) -> float:
        if not self.accepted or not self.decoy_windows:
            return math.nan
        false = (self.decoys_accepted + 1) * self.windows / self.decoy_windows
        return min(false / self.accepted, 1)

    @property
    def better(self) -> bool:
        """By Fisher's exact test."""
        from scipy.stats import hypergeom  # slow to import

        passed = self.accepted + self.decoys_accepted
        chance = hypergeom.sf(
            self.accepted - 1, self.windows + self.decoy_windows, passed, self.windows
        )
        return bool(chance <= _MAX_P_VALUE and self.false_share <= _MAX_FALSE_SHARE)

    def sentence(self, phase: str) -> str:
        if not self.decoy_windows:
            return f"{phase}: no decoy was searched, so it is not known how many picks are false"
        counted = f"{self.decoys_accepted:,} of {self.decoy_windows:,} decoys accepted"
        if not self.accepted:
            return f"{phase}: no pick is accepted, which is no better than decoys ({counted})"
        false = round(self.false_share * self.accepted)
        text = f"{phase}: about {false:,} of these {self.accepted:,} picks are false ({counted})"
        if self.better:
            return text
        why = "no better than decoys" if self.false_share > 0.3 else "too few to tell from decoys"
        return f"{text}. They are {why}, and give no trend, map or median"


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
    return {
        phase: {
            "windows": own.decoy_windows,
            "accepted": own.decoys_accepted,
            "false_share": own.false_share,
            "target_windows": own.windows,
            "better_than_decoys": own.better if own.decoy_windows else None,
        }
        for phase, own in counted.items()
    }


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
    paragraphs = [*(f"{line}." for line in lines), _NOTE]
    section = Section(title="False picks", paragraphs=paragraphs, plots=plots)
    return Summary(
        values={"decoys": values(counted)}, lines=lines, sections=[section] * bool(lines)
    )
