"""Targets against decoys: q-values, and the share of the accepted picks that is false.

With D decoys and T targets at or above a score, and r decoys searched for each target,
(D + 1) / (r T) estimates the share of those targets that is false. A pick's q-value is the lowest
such share at which it would be kept.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from seisbatch.engine.parts import Block
from seisbatch.methods.common import from_records
from seisbatch.methods.protocol import Screened


@dataclass(frozen=True)
class Contest:
    """All searches for one phase, each with the best candidate that it found.

    Both tables have `score`, `distance_deg`, `free` where no veto holds, and `passes` where the
    score also reaches the job's threshold.
    """

    targets: pd.DataFrame
    decoys: pd.DataFrame

    @property
    def ratio(self) -> float:
        return len(self.decoys) / len(self.targets)

    def q_value(self, score: np.ndarray) -> np.ndarray:
        """That of the highest free target whose score this one reaches."""
        scores, q = self._curve
        return np.append(1.0, q)[np.searchsorted(scores, score, side="right")]

    def accepted_decoys(self, max_q_value: float | None) -> int:
        """How many would be accepted if they were targets."""
        if max_q_value is None:
            return int(self.decoys["passes"].sum())
        return int((self.q_value(_free(self.decoys)) <= max_q_value).sum())

    @cached_property
    def _curve(self) -> tuple[np.ndarray, np.ndarray]:
        targets, decoys = np.sort(_free(self.targets)), np.sort(_free(self.decoys))
        above = [len(own) - np.searchsorted(own, targets) for own in (targets, decoys)]
        share = (above[1] + 1) / (self.ratio * above[0])
        return targets, np.minimum.accumulate(share).clip(max=1)


def _free(table: pd.DataFrame) -> np.ndarray:
    return table.loc[table["free"], "score"].to_numpy(float)


def hold_contests(method: Screened, blocks: Iterable[Block]) -> dict[str, Contest]:
    """For each phase that has both targets and decoys. The blocks hold both."""
    found: dict[str, list[pd.DataFrame]] = {}
    for records, picks in blocks:
        if len(picks):
            picks = method.screen(records, from_records(picks, records, ["distance_deg"]))
            free = (picks["veto"] == "") & picks["score"].notna()
            table = picks[["score", "distance_deg", "decoy"]]
            table = table.assign(free=free, passes=free & (picks["weak"] == ""))
            for phase, own in table.groupby(picks["phase"]):
                found.setdefault(phase, []).append(own)
    tables = {phase: pd.concat(found[phase], ignore_index=True) for phase in sorted(found)}
    return {
        phase: Contest(own[~own["decoy"]], own[own["decoy"]])
        for phase, own in tables.items()
        if own["decoy"].nunique() == 2
    }


def q_values(contests: Mapping[str, Contest], picks: pd.DataFrame) -> np.ndarray:
    """Of screened picks: NaN for a phase without decoys, and 1 for a pick under a veto."""
    found = np.full(len(picks), np.nan)
    score = picks["score"].where(picks["veto"] == "").fillna(-np.inf).to_numpy(float)
    for phase, contest in contests.items():
        rows = (picks["phase"] == phase).to_numpy()
        found[rows] = contest.q_value(score[rows])
    return found
