"""Controls are permutation tests: a result is recomputed with its records' geometry exchanged.

Decoys test single picks. A trend, a map, a median or a depth is a further claim, namely that the
records agree with their distances or places. It stands only if the true geometry fits better than
nearly all exchanged ones do.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice
from typing import Any, Literal

import numpy as np

#: This many exchanges of each kind are tried.
SHUFFLES = 199
#: This is the p-value of a result that beats all exchanges.
SMALLEST_P_VALUE = 1 / (1 + SHUFFLES)
#: A control cannot tell anything if more than this share of its exchanges change too little.
_MAX_UNCHANGED_SHARE = 0.05
#: Exchanges are compared in chunks of about this many numbers.
_CHUNK_VALUES = 10_000


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """The result of a control.

    Attributes:
        claim: The name of the result that was tested, such as "S410S trend".
        exchanged: The name of the geometry, in the plural, such as "distances".
        verdict: It is `untestable` if the records were too few, or their geometry too alike.
        p_value: The share of the exchanges that fit at least as well as the true geometry, which
            counts as one of them. It is NaN if there were fewer than two records.

    >>> outcome = Outcome(claim="trend", exchanged="distances", verdict="failed", p_value=0.4)
    >>> outcome.reason
    'the fit is no better than shuffled distances give (p = 0.400)'
    """

    claim: str
    exchanged: str
    verdict: Literal["passed", "failed", "untestable"]
    p_value: float = math.nan

    @property
    def passed(self) -> bool:
        """Return whether the true geometry fitted better than nearly all exchanges."""
        return self.verdict == "passed"

    @property
    def failed(self) -> bool:
        """Return whether the claim was refuted. An untestable one has neither passed nor failed."""
        return self.verdict == "failed"

    @property
    def reason(self) -> str:
        """Return the verdict as a phrase that can follow a colon."""
        if self.verdict == "untestable":
            return f"its {self.exchanged} are too few or too alike for a control"
        fit = "better" if self.passed else "no better"
        return f"the fit is {fit} than shuffled {self.exchanged} give (p = {self.p_value:.3f})"

    def values(self) -> dict[str, Any]:
        """Return the outcome as plain values, for the job's summary."""
        return {"exchanged": self.exchanged, "verdict": self.verdict, "p_value": self.p_value}


@dataclass(frozen=True, kw_only=True)
class Control:
    """A permutation test of one result: what to exchange between records, and what to compare.

    Attributes:
        claim: The name of the result that is tested, such as "S410S trend".
        exchanged: The name of the geometry, in the plural, such as "distances".
        geometry: One number for each record, of shape (record,).
        statistic: It is given such numbers, and returns how well the records fit them. A higher
            value means a better fit.
        events: The event of each record. An event's records share their source, so the result must
            also beat exchanges of whole events.
        least_change: An exchange that alters the geometry by less than this RMS proves nothing. It
            has the units of `geometry`.
        weights: How much each record counts in that RMS. By default all count equally.
        statistics: If given, it is used in place of `statistic` for the exchanges. It takes many
            geometries at once, as (geometry, record), and returns a value for each.
        max_p_value: The largest share of the exchanges that may fit as well as the true geometry.

    >>> distance = np.arange(20.0)
    >>> fit = lambda geometry: -np.std(3 * distance - 3 * geometry)
    >>> Control(claim="trend", exchanged="distances", geometry=distance, statistic=fit).run().reason
    'the fit is better than shuffled distances give (p = 0.005)'
    """

    claim: str
    exchanged: str
    geometry: np.ndarray
    statistic: Callable[[np.ndarray], float]
    events: np.ndarray | None = None
    least_change: float = 0.0
    weights: np.ndarray | None = None
    max_p_value: float = 0.01
    statistics: Callable[[np.ndarray], np.ndarray] | None = None

    def run(self) -> Outcome:
        """Compare the true geometry with `SHUFFLES` exchanges of each kind.

        Returns:
            The outcome, with the largest p-value of any kind. The random seed is fixed, so the same
            control always has the same outcome.
        """
        if len(self.geometry) < 2:
            return Outcome(claim=self.claim, exchanged=self.exchanged, verdict="untestable")
        rng = np.random.default_rng(0)
        observed = self.statistic(self.geometry)
        kinds_of_exchange: list[Iterator[np.ndarray]] = [
            (rng.permutation(self.geometry) for _ in range(SHUFFLES))
        ]
        if self.events is not None:
            events = np.unique(self.events, return_inverse=True)[1]
            # This needs at least two events, and one that has more than one record.
            if 0 < events.max() < len(events) - 1:
                kinds_of_exchange.append(exchanges_by_group(self.geometry, events, rng))
        p_values = []
        refuted = False
        for shuffles in kinds_of_exchange:
            statistics, changed = self._compared(shuffles)
            as_good = ~(statistics < observed)
            p_values.append((1 + as_good.sum()) / (1 + SHUFFLES))
            # A shuffle that changes next to nothing must fit as well, and so refutes nothing.
            if (~changed).mean() <= _MAX_UNCHANGED_SHARE:
                refuted |= (1 + (as_good & changed).sum()) / (1 + SHUFFLES) > self.max_p_value
        verdict: Literal["passed", "failed", "untestable"] = "failed" if refuted else "untestable"
        if max(p_values) <= self.max_p_value:
            verdict = "passed"
        return Outcome(
            claim=self.claim,
            exchanged=self.exchanged,
            verdict=verdict,
            p_value=float(max(p_values)),
        )

    def _compared(self, shuffles: Iterator[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Return the statistic of each shuffle, and whether it changes the geometry enough."""
        statistics: list[float] = []
        changes: list[float] = []
        while chunk := list(islice(shuffles, 1 + _CHUNK_VALUES // len(self.geometry))):
            geometries = np.array(chunk)
            if self.statistics:
                statistics.extend(self.statistics(geometries))
            else:
                statistics.extend(map(self.statistic, chunk))
            changes.extend((geometries - self.geometry) ** 2 @ self._normalised_weights)
        return np.array(statistics), np.array(changes) > self.least_change**2

    @cached_property
    def _normalised_weights(self) -> np.ndarray:
        weights = np.ones(len(self.geometry)) if self.weights is None else self.weights
        return weights / weights.sum()


def exchanges_by_group(
    geometry: np.ndarray, groups: np.ndarray, rng: np.random.Generator
) -> Iterator[np.ndarray]:
    """Yield `SHUFFLES` geometries in which the groups' means are exchanged between groups.

    The deviations from those means are exchanged among the records of each group. `groups` holds
    a number for each record's group, such as its event.
    """
    groups = np.unique(groups, return_inverse=True)[1]
    means = np.bincount(groups, geometry) / np.bincount(groups)
    deviations = geometry - means[groups]
    rows_by_group = np.argsort(groups, kind="stable")
    for _ in range(SHUFFLES):
        exchanged = rng.permutation(means)[groups]
        exchanged[rows_by_group] += deviations[np.argsort(groups + rng.random(len(groups)))]
        yield exchanged


@dataclass
class Controls:
    """All controls of one gather. The engine lists them in the summary and in the report.

    Attributes:
        outcomes: The outcome of each control, by its claim.
        explained: The claims whose failure the method explains in its own lines of the summary. The
            engine adds no line for these.

    >>> controls = Controls()
    >>> one_record = np.array([120.0])
    >>> control = Control(claim="trend", exchanged="distances", geometry=one_record, statistic=sum)
    >>> controls.explain(controls.test(control))
    'its distances are too few or too alike for a control'
    >>> list(controls.outcomes), controls.explained
    (['trend'], {'trend'})
    """

    outcomes: dict[str, Outcome] = field(default_factory=dict)
    explained: set[str] = field(default_factory=set)

    def test(self, control: Control) -> Outcome:
        """Run a control, and keep its outcome.

        Args:
            control: The control to run. It replaces an earlier one with the same claim.

        Returns:
            The outcome. Report the tested result only if this has not `failed`.
        """
        return self.keep(control.run())

    def keep(self, outcome: Outcome) -> Outcome:
        """Keep the outcome of a control that was run elsewhere, such as on another rank.

        Args:
            outcome: What `Control.run` returned.

        Returns:
            The same outcome.
        """
        self.outcomes[outcome.claim] = outcome
        return outcome

    def explain(self, outcome: Outcome) -> str:
        """Mark an outcome as one that the method explains itself, so that the engine does not.

        Args:
            outcome: The outcome of one of these controls.

        Returns:
            Its `reason`, for the line that the method writes.
        """
        self.explained.add(outcome.claim)
        return outcome.reason
