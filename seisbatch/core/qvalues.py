"""Compare targets with decoys, to give q-values and the share of accepted picks that is false.

A target is a search where the phase should be, and a decoy is a search where it cannot be. With D
decoys and T targets at or above a score, and r decoys searched for each target, (D + 1) / (r T)
estimates the share of those targets that is false. A pick's q-value is the lowest such share at
which it would be kept.
"""

import math
import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy.special import gammaln

#: Picks beat their decoys only if the chance of so many being accepted by luck is at most this,
_MAX_P_VALUE = 0.01
#: and if at most this share of them is estimated to be false.
_MAX_FALSE_SHARE = 2 / 3

#: This is the limit of q-values in a job that sets none.
DEFAULT_MAX_Q_VALUE = 0.1
#: With fewer decoys than this, q-values are too coarse to overrule the threshold.
ENOUGH_DECOYS = 20


@dataclass(frozen=True)
class Acceptance:
    """The rule by which a job accepts its picks.

    Attributes:
        by: What decides; see the job key `gather.accept_by`.
        max_q_value: The largest q-value that is accepted. The rule `threshold` ignores it.

    >>> passes, q_value = np.array([True, True]), np.array([0.02, 0.3])
    >>> Acceptance("auto").accepts(passes, q_value, above_decoys=False, decoy_count=500).tolist()
    [True, False]
    """

    by: Literal["auto", "q_value", "threshold"] = "threshold"
    max_q_value: float = DEFAULT_MAX_Q_VALUE

    def accepts(self, passes: Any, q_value: Any, above_decoys: Any, decoy_count: Any) -> np.ndarray:
        """Return which picks are accepted, provided that they are not vetoed.

        A few picks cannot reach a small q-value, however clear they are. So `auto`, the default of
        jobs, also accepts a pick that passes the threshold if it outscores every decoy, or if there
        are fewer than `ENOUGH_DECOYS` decoys.

        Args:
            passes: Whether each pick's score reaches the job's threshold, of shape (pick,).
            q_value: The q-value of each pick's score.
            above_decoys: Whether each pick outscores every decoy, or one value for all picks.
            decoy_count: How many decoys were searched for each pick's phase, or one number for all.

        Returns:
            A boolean array of shape (pick,).
        """
        if self.by == "threshold":
            return np.asarray(passes)
        accepted = np.asarray(q_value <= self.max_q_value)
        if self.by == "q_value":
            return accepted
        return accepted | np.asarray(passes & (above_decoys | (decoy_count < ENOUGH_DECOYS)))


@dataclass(frozen=True)
class Calibration:
    """What one phase's decoys imply for any score. It is small enough to send to all ranks.

    Attributes:
        curve: The scores and q-values of the targets; see `TargetDecoy.curve`.
        highest_decoy: The highest score of a decoy that is not vetoed, or -inf if there is none.
        decoy_count: The number of decoys that were searched.

    >>> calibration = Calibration((np.array([0.5, 0.9]), np.array([0.2, 0.05])), 0.7, 100)
    >>> columns = calibration.columns(np.array([0.6, 0.95]))
    >>> columns["score_q_value"].tolist(), columns["above_decoys"].tolist()
    ([0.2, 0.05], [False, True])
    """

    curve: tuple[np.ndarray, np.ndarray]
    highest_decoy: float
    decoy_count: int

    def columns(self, score: np.ndarray) -> dict[str, np.ndarray]:
        """Return what `Acceptance.accepts` needs to know of picks with these scores.

        Args:
            score: The picks' scores, of shape (pick,). NaN counts as the lowest possible score.

        Returns:
            The columns `score_q_value`, `above_decoys` and `decoy_count`, each of that shape.
        """
        score = np.where(np.isnan(score), -np.inf, score)
        return {
            "score_q_value": q_values_on_curve(self.curve, score),
            "above_decoys": score > self.highest_decoy,
            "decoy_count": np.full(len(score), self.decoy_count),
        }


@dataclass(frozen=True)
class TargetDecoy:
    """All searches for one phase, each with the best candidate that it found.

    Both tables have a row for each search, as `search_table` makes them. Their columns are `score`,
    `distance_deg`, `not_vetoed`, and `passes`, which is true where the candidate is not vetoed and
    its score reaches the job's threshold.

    Attributes:
        targets: The searches where the phase should be.
        decoys: The searches where it cannot be.

    >>> def table(scores):
    ...     screened = pd.DataFrame({"score": scores, "distance_deg": 120, "veto": "", "weak": ""})
    ...     return search_table(screened)
    >>> target_decoy = TargetDecoy(table([0.2, 0.7, 0.8, 0.9]), table([0.1] * 7 + [0.3]))
    >>> target_decoy.q_value(np.array([0.1, 0.2, 0.75])).round(2).tolist()
    [1.0, 0.25, 0.17]
    >>> target_decoy.accepted_decoys(max_q_value=0.25)
    1
    """

    targets: pd.DataFrame
    decoys: pd.DataFrame

    def __post_init__(self) -> None:
        for side in ("targets", "decoys"):
            table = getattr(self, side)
            if "free" in table:
                warnings.warn("The column free is now not_vetoed", DeprecationWarning, stacklevel=3)
                object.__setattr__(self, side, table.assign(not_vetoed=table["free"]))

    @property
    def ratio(self) -> float:
        """Return the number of decoys that were searched for each target."""
        return len(self.decoys) / len(self.targets)

    def q_value(self, score: np.ndarray) -> np.ndarray:
        """Return the q-value that a target pick with this score would have.

        Args:
            score: Scores, in an array of any shape.

        Returns:
            For each score, the q-value of the best target that is not vetoed and scores no higher.
            It is 1 if there is no such target.
        """
        return q_values_on_curve(self.curve, score)

    def q_values_of(self, screened: pd.DataFrame) -> np.ndarray:
        """Return the q-values of screened candidates.

        Args:
            screened: A table with the columns `score` and `veto`.

        Returns:
            The q-value of each row. It is 1 for a row that is vetoed or has no score.
        """
        return self.q_value(unvetoed_scores(screened))

    def accepted_decoys(self, max_q_value: float | None) -> int:
        """Count the decoys that would be accepted if they were targets.

        Args:
            max_q_value: The largest q-value that is accepted. If None, the job's threshold decides.
        """
        if max_q_value is None:
            return int(self.decoys["passes"].sum())
        return int((self.q_value(_scores_not_vetoed(self.decoys)) <= max_q_value).sum())

    def decoys_accepted_by(self, rule: Acceptance) -> int:
        """Count the decoys that a rule would accept if they were targets.

        Args:
            rule: The job's rule. No decoy counts as one that outscores every decoy.
        """
        scores = self.decoys["score"].where(self.decoys["not_vetoed"], -np.inf).to_numpy()
        q_value = self.q_value(scores)
        return int(rule.accepts(self.decoys["passes"], q_value, False, len(self.decoys)).sum())

    @property
    def calibration(self) -> Calibration:
        """Return what is needed to judge any score, without the two tables."""
        highest_decoy = _scores_not_vetoed(self.decoys).max(initial=-np.inf)
        return Calibration(self.curve, highest_decoy, len(self.decoys))

    @cached_property
    def curve(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the ascending scores of the targets that are not vetoed, and their q-values."""
        target_scores = np.sort(_scores_not_vetoed(self.targets))
        decoy_scores = np.sort(_scores_not_vetoed(self.decoys))
        targets_at_or_above = len(target_scores) - np.searchsorted(target_scores, target_scores)
        decoys_at_or_above = len(decoy_scores) - np.searchsorted(decoy_scores, target_scores)
        false_share = (decoys_at_or_above + 1) / (self.ratio * targets_at_or_above)
        return target_scores, np.minimum.accumulate(false_share).clip(max=1)


def q_values_on_curve(curve: tuple[np.ndarray, np.ndarray], score: np.ndarray) -> np.ndarray:
    """Look up the q-values of some scores.

    Args:
        curve: Ascending scores and their q-values, as `TargetDecoy.curve` gives them.
        score: The scores to look up, in an array of any shape.

    Returns:
        For each score, the q-value of the curve's last point at or below it, or 1 if there is none.

    >>> curve = np.array([0.5, 0.9]), np.array([0.2, 0.05])
    >>> q_values_on_curve(curve, np.array([0.4, 0.5, 1.0])).tolist()
    [1.0, 0.2, 0.05]
    """
    target_scores, q_values = curve
    return np.append(1.0, q_values)[np.searchsorted(target_scores, score, side="right")]


def unvetoed_scores(screened: pd.DataFrame) -> np.ndarray:
    """Return the scores of screened candidates, with vetoed ones made the lowest possible.

    Args:
        screened: A table with the columns `score` and `veto`, which is empty text for no veto.

    Returns:
        The score of each row, or -inf if the row is vetoed or has no score.

    >>> unvetoed_scores(pd.DataFrame({"score": [0.9, 0.8], "veto": ["", "clipped"]})).tolist()
    [0.9, -inf]
    """
    return screened["score"].where(screened["veto"] == "").fillna(-np.inf).to_numpy(float)


def search_table(screened: pd.DataFrame) -> pd.DataFrame:
    """Turn screened candidates into a table for `TargetDecoy`.

    Args:
        screened: A row for each search, with `score`, `distance_deg`, `veto` and `weak`. The last
            two are reasons to decline the candidate, and are empty text if there is none.

    Returns:
        The same rows, with `score`, `distance_deg`, `not_vetoed` and `passes`. A row without a
        score counts as vetoed.

    >>> screened = pd.DataFrame({"score": [0.2], "distance_deg": 120, "veto": "", "weak": "faint"})
    >>> search_table(screened).to_dict("records")
    [{'score': 0.2, 'distance_deg': 120, 'not_vetoed': True, 'passes': False}]
    """
    not_vetoed = (screened["veto"] == "") & screened["score"].notna()
    table = screened[["score", "distance_deg"]]
    return table.assign(not_vetoed=not_vetoed, passes=not_vetoed & (screened["weak"] == ""))


def _log_binomial(among: int, chosen: np.ndarray | int) -> np.ndarray:
    """Return the natural logarithm of the binomial coefficient.

    Importing `scipy.stats` for this would add half a second to every gather.
    """
    return gammaln(among + 1) - gammaln(chosen + 1) - gammaln(among - chosen + 1)


def _scores_not_vetoed(table: pd.DataFrame) -> np.ndarray:
    return table.loc[table["not_vetoed"], "score"].to_numpy(float)


@dataclass(frozen=True)
class Tally:
    """The numbers of searches and of accepted picks, for one phase.

    Attributes:
        windows: How many targets were searched.
        accepted: How many of them gave an accepted pick.
        decoy_windows: How many decoys were searched.
        decoys_accepted: How many of those would be accepted if they were targets.
        max_q_value: The limit, if the picks were accepted by their q-values.

    >>> tally = Tally(windows=100, accepted=40, decoy_windows=200, decoys_accepted=3)
    >>> tally.false_share, tally.beats_decoys
    (0.05, True)
    >>> tally.sentence("S410S")
    'S410S: about 2 of these 40 picks are false (3 of 200 decoys accepted)'
    """

    windows: int
    accepted: int
    decoy_windows: int = 0
    decoys_accepted: int = 0
    max_q_value: float | None = None

    @property
    def false_share(self) -> float:
        """Estimate the share of accepted picks that is false. It is NaN without picks or decoys."""
        if not self.accepted or not self.decoy_windows:
            return math.nan
        false_picks = (self.decoys_accepted + 1) * self.windows / self.decoy_windows
        return min(false_picks / self.accepted, 1)

    @property
    def beats_decoys(self) -> bool:
        """Return whether the targets do better than the decoys.

        They must pass Fisher's exact test, one-sided at 1%, and at most two thirds of their
        accepted picks may be estimated to be false.
        """
        all_accepted = self.accepted + self.decoys_accepted
        # These are the ways to share out the accepted picks that give the targets at least as many.
        on_targets = np.arange(self.accepted, min(all_accepted, self.windows) + 1)
        on_decoys = all_accepted - on_targets
        log_ways = _log_binomial(self.windows, on_targets) + _log_binomial(
            self.decoy_windows, on_decoys
        )
        log_all_ways = _log_binomial(self.windows + self.decoy_windows, all_accepted)
        p_value = np.exp(log_ways - log_all_ways).sum()
        return bool(p_value <= _MAX_P_VALUE and self.false_share <= _MAX_FALSE_SHARE)

    def values(self) -> dict[str, Any]:
        """Return the decoys' statistics as plain values, for the job's summary.

        In them `windows` and `accepted` count decoys, not targets.
        """
        return {
            "windows": self.decoy_windows,
            "accepted": self.decoys_accepted,
            "false_share": self.false_share,
            "target_windows": self.windows,
            "max_q_value": self.max_q_value,
            "better_than_decoys": self.beats_decoys if self.decoy_windows else None,
        }

    def sentence(self, phase: str) -> str:
        """Return a line for the user that says how many picks are false.

        Args:
            phase: The name with which the line begins.
        """
        if not self.decoy_windows:
            return f"{phase}: no decoy was searched, so it is not known how many picks are false"
        counted = f"{self.decoys_accepted:,} of {self.decoy_windows:,} decoys accepted"
        if not self.accepted:
            return f"{phase}: no pick is accepted, which is no better than decoys ({counted})"
        false_picks = round(self.false_share * self.accepted)
        how_many = f"about {false_picks:,}" if false_picks else "fewer than 1"
        text = f"{phase}: {how_many} of these {self.accepted:,} picks are false ({counted})"
        if self.accepted == 1:
            text = (
                f"{phase}: this one pick is false by a chance of {self.false_share:.0%} ({counted})"
            )
        if self.beats_decoys:
            return text
        why = "no better than decoys" if self.false_share > 0.3 else "too few to tell from decoys"
        if self.accepted == 1:
            return f"{text}. That is {why}, and gives no trend, map or median"
        return f"{text}. They are {why}, and give no trend, map or median"
