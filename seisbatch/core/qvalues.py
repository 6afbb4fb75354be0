"""Targets against decoys: q-values, and the share of the accepted picks that is false.

With D decoys and T targets at or above a score, and r decoys searched for each target,
(D + 1) / (r T) estimates the share of those targets that is false. A pick's q-value is the lowest
such share at which it would be kept.
"""

import math
import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy.special import gammaln

#: Picks beat their decoys if so many would hardly pass by chance, and a fair part of them is true.
_MAX_P_VALUE, _MAX_FALSE_SHARE = 0.01, 2 / 3


#: The limit of q-values where a job sets none.
DEFAULT_MAX_Q_VALUE = 0.1
#: With fewer decoys than this, q-values are too coarse to overrule the threshold.
ENOUGH_DECOYS = 20


@dataclass(frozen=True)
class Acceptance:
    """The rule by which a job accepts its picks; see the key `gather.accept_by`."""

    by: Literal["auto", "q_value", "threshold"] = "threshold"
    max_q_value: float = DEFAULT_MAX_Q_VALUE

    def accepts(self, passes: Any, q_value: Any, above_decoys: Any, decoy_count: Any) -> np.ndarray:
        """Return which picks are accepted, if no veto holds.

        A few picks cannot reach a small q-value, however clear they are. So by default a pick that
        passes the threshold also counts if it outscores every decoy, or if those are too few.
        """
        if self.by == "threshold":
            return np.asarray(passes)
        accepted = np.asarray(q_value <= self.max_q_value)
        if self.by == "q_value":
            return accepted
        return accepted | np.asarray(passes & (above_decoys | (decoy_count < ENOUGH_DECOYS)))


@dataclass(frozen=True)
class Calibration:
    """What one phase's decoys say of any score. It is small enough to send to all ranks."""

    curve: tuple[np.ndarray, np.ndarray]
    highest_decoy: float
    decoy_count: int

    def columns(self, score: np.ndarray) -> dict[str, np.ndarray]:
        """Return what `Acceptance.accepts` needs to know of picks with these scores."""
        score = np.where(np.isnan(score), -np.inf, score)
        return {
            "score_q_value": on_curve(self.curve, score),
            "above_decoys": score > self.highest_decoy,
            "decoy_count": np.full(len(score), self.decoy_count),
        }


@dataclass(frozen=True)
class TargetDecoy:
    """All searches for one phase, each with the best candidate that it found.

    Both tables have `score`, `distance_deg`, `not_vetoed` where no veto holds, and `passes` where the
    score also reaches the job's threshold.
    """

    targets: pd.DataFrame
    decoys: pd.DataFrame

    def __post_init__(self) -> None:
        for side in ("targets", "decoys"):
            if "free" in (table := getattr(self, side)):
                warnings.warn("The column free is now not_vetoed", DeprecationWarning, stacklevel=3)
                object.__setattr__(self, side, table.assign(not_vetoed=table["free"]))

    @property
    def ratio(self) -> float:
        return len(self.decoys) / len(self.targets)

    def q_value(self, score: np.ndarray) -> np.ndarray:
        """That of the highest free target whose score this one reaches."""
        return on_curve(self.curve, score)

    def q_values_of(self, screened: pd.DataFrame) -> np.ndarray:
        """Of rows with `score` and `veto`. One under a veto, or without a score, has 1."""
        return self.q_value(unvetoed_scores(screened))

    def accepted_decoys(self, max_q_value: float | None) -> int:
        """How many would be accepted if they were targets."""
        if max_q_value is None:
            return int(self.decoys["passes"].sum())
        return int((self.q_value(_free(self.decoys)) <= max_q_value).sum())

    def decoys_accepted_by(self, rule: Acceptance) -> int:
        """Count the decoys that the rule would accept if they were targets."""
        q_value = self.q_value(
            self.decoys["score"].where(self.decoys["not_vetoed"], -np.inf).to_numpy()
        )
        return int(rule.accepts(self.decoys["passes"], q_value, False, len(self.decoys)).sum())

    @property
    def calibration(self) -> Calibration:
        return Calibration(self.curve, _free(self.decoys).max(initial=-np.inf), len(self.decoys))

    @cached_property
    def curve(self) -> tuple[np.ndarray, np.ndarray]:
        """The scores of the free targets in ascending order, and their q-values."""
        targets, decoys = np.sort(_free(self.targets)), np.sort(_free(self.decoys))
        above = [len(own) - np.searchsorted(own, targets) for own in (targets, decoys)]
        share = (above[1] + 1) / (self.ratio * above[0])
        return targets, np.minimum.accumulate(share).clip(max=1)


def on_curve(curve: tuple[np.ndarray, np.ndarray], score: np.ndarray) -> np.ndarray:
    return np.append(1.0, curve[1])[np.searchsorted(curve[0], score, side="right")]


def unvetoed_scores(screened: pd.DataFrame) -> np.ndarray:
    return screened["score"].where(screened["veto"] == "").fillna(-np.inf).to_numpy(float)


def searches(screened: pd.DataFrame) -> pd.DataFrame:
    """Rows with `score`, `distance_deg`, `veto` and `weak`, as a table of a `TargetDecoy`."""
    free = (screened["veto"] == "") & screened["score"].notna()
    table = screened[["score", "distance_deg"]]
    return table.assign(not_vetoed=free, passes=free & (screened["weak"] == ""))


def _log_ways(among: int, chosen: np.ndarray | int) -> np.ndarray:
    """Of the binomial coefficient. `scipy.stats` would add half a second to every gather."""
    return gammaln(among + 1) - gammaln(chosen + 1) - gammaln(among - chosen + 1)


def _free(table: pd.DataFrame) -> np.ndarray:
    return table.loc[table["not_vetoed"], "score"].to_numpy(float)


@dataclass(frozen=True)
class Tally:
    """Searches, and accepted picks, of one phase."""

    windows: int
    accepted: int
    decoy_windows: int = 0
    decoys_accepted: int = 0
    #: The limit, if the picks were accepted by their q-values.
    max_q_value: float | None = None

    @property
    def false_share(self) -> float:
        if not self.accepted or not self.decoy_windows:
            return math.nan
        false = (self.decoys_accepted + 1) * self.windows / self.decoy_windows
        return min(false / self.accepted, 1)

    @property
    def better(self) -> bool:
        """By Fisher's exact test."""
        passed = self.accepted + self.decoys_accepted
        own = np.arange(self.accepted, min(passed, self.windows) + 1)
        ways = _log_ways(self.windows, own) + _log_ways(self.decoy_windows, passed - own)
        chance = np.exp(ways - _log_ways(self.windows + self.decoy_windows, passed)).sum()
        return bool(chance <= _MAX_P_VALUE and self.false_share <= _MAX_FALSE_SHARE)

    def values(self) -> dict[str, Any]:
        return {
            "windows": self.decoy_windows,
            "accepted": self.decoys_accepted,
            "false_share": self.false_share,
            "target_windows": self.windows,
            "max_q_value": self.max_q_value,
            "better_than_decoys": self.better if self.decoy_windows else None,
        }

    def sentence(self, phase: str) -> str:
        if not self.decoy_windows:
            return f"{phase}: no decoy was searched, so it is not known how many picks are false"
        counted = f"{self.decoys_accepted:,} of {self.decoy_windows:,} decoys accepted"
        if not self.accepted:
            return f"{phase}: no pick is accepted, which is no better than decoys ({counted})"
        false = round(self.false_share * self.accepted)
        some = f"about {false:,}" if false else "fewer than 1"
        text = f"{phase}: {some} of these {self.accepted:,} picks are false ({counted})"
        if self.better:
            return text
        why = "no better than decoys" if self.false_share > 0.3 else "too few to tell from decoys"
        return f"{text}. They are {why}, and give no trend, map or median"
