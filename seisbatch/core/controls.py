"""Controls: a result is computed again with the geometry exchanged between its records.

Decoys test single picks. A trend, a map, a median or a depth is a further claim, namely that the
records agree with their distances or places. It stands only if the true geometry fits better than
nearly all exchanged ones do.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal

import numpy as np

#: Each kind of exchange is tried so often.
SHUFFLES = 199
#: This is the p-value of a result that beats them all.
SMALLEST_P_VALUE = 1 / (1 + SHUFFLES)
#: A control cannot tell anything if more than this share of its exchanges change too little.
_MAX_UNCHANGED_SHARE = 0.05


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """What a control found. An `untestable` one had too few records, or too alike a geometry."""

    claim: str
    exchanged: str
    verdict: Literal["passed", "failed", "untestable"]
    p_value: float = math.nan

    @property
    def passed(self) -> bool:
        return self.verdict == "passed"

    @property
    def failed(self) -> bool:
        return self.verdict == "failed"

    @property
    def reason(self) -> str:
        """The verdict in words, to follow a colon."""
        if self.verdict == "untestable":
            return f"its {self.exchanged} are too few or too alike for a control"
        fit = "better" if self.passed else "no better"
        return f"the fit is {fit} than shuffled {self.exchanged} give (p = {self.p_value:.3f})"

    def values(self) -> dict[str, Any]:
        return {"exchanged": self.exchanged, "verdict": self.verdict, "p_value": self.p_value}


@dataclass(frozen=True, kw_only=True)
class Control:
    """What to exchange between records, and what to compare.

    Attributes:
        claim: The name of the result that is tested, such as "S410S trend".
        exchanged: The name of the geometry, in the plural, such as "distances".
        geometry: One number for each record.
        statistic: Computes from such numbers how well the records fit them. More is better.
        events: The event of each record. An event's records share their source, so the result must
            also beat exchanges of whole events.
        least_change: An exchange that alters the geometry by less than this RMS proves nothing.
        weights: How much each record counts in that RMS.
        max_p_value: The largest share of the exchanges that may fit as well as the truth.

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

    def run(self) -> Outcome:
        """Compare the true geometry with each kind of exchange. The worst comparison counts."""
        if len(self.geometry) < 2:
            return Outcome(claim=self.claim, exchanged=self.exchanged, verdict="untestable")
        rng, observed = np.random.default_rng(0), self.statistic(self.geometry)
        kinds: list[Iterator[np.ndarray]] = [
            (rng.permutation(self.geometry) for _ in range(SHUFFLES))
        ]
        if self.events is not None:
            events = np.unique(self.events, return_inverse=True)[1]
            if 0 < events.max() < len(events) - 1:
                kinds.append(_by_event(self.geometry, events, rng))
        p_values, refuted = [], False
        for shuffles in kinds:
            compared = [(self.statistic(other), self._changes(other)) for other in shuffles]
            statistics, changed = (np.array(column) for column in zip(*compared, strict=True))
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

    def _changes(self, shuffled: np.ndarray) -> bool:
        return (shuffled - self.geometry) ** 2 @ self._shares > self.least_change**2

    @cached_property
    def _shares(self) -> np.ndarray:
        weights = np.ones(len(self.geometry)) if self.weights is None else self.weights
        return weights / weights.sum()


def _by_event(
    geometry: np.ndarray, events: np.ndarray, rng: np.random.Generator
) -> Iterator[np.ndarray]:
    """Exchange the events' means between events, and the rest between each event's records."""
    means = np.bincount(events, geometry) / np.bincount(events)
    rest, rows = geometry - means[events], np.argsort(events, kind="stable")
    for _ in range(SHUFFLES):
        exchanged = rng.permutation(means)[events]
        exchanged[rows] += rest[np.argsort(events + rng.random(len(events)))]
        yield exchanged


@dataclass
class Controls:
    """All controls of one gather. The engine lists them in the summary and in the report."""

    outcomes: dict[str, Outcome] = field(default_factory=dict)
    #: The claims whose failure the method puts into its own lines, so that the engine adds none.
    explained: set[str] = field(default_factory=set)

    def test(self, control: Control) -> Outcome:
        """Run a control, and keep its outcome. Give the result only if it has not `failed`."""
        return self.keep(control.run())

    def keep(self, outcome: Outcome) -> Outcome:
        """Keep the outcome of a control that was run elsewhere, such as on another rank."""
        self.outcomes[outcome.claim] = outcome
        return outcome

    def explain(self, outcome: Outcome) -> str:
        """Return the reason of an outcome, for a line that the method writes itself."""
        self.explained.add(outcome.claim)
        return outcome.reason
