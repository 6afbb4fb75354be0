"""Put the peaks of one stack to the tests of `evidence`, and return the outcomes as columns."""

from dataclasses import dataclass, replace
from itertools import zip_longest
from typing import Any

import numpy as np

from seisbatch.core.columns import Columns, take
from seisbatch.core.controls import SMALLEST_P_VALUE, Outcome
from seisbatch.earth import caps
from seisbatch.methods.ss.imaging import evidence, measure
from seisbatch.methods.ss.imaging.binning import WHOLE_DEG, Cap
from seisbatch.methods.ss.imaging.stack import Stack
from seisbatch.methods.ss.imaging.traces import ZERO
from seisbatch.methods.ss.physics import crossing
from seisbatch.methods.ss.settings import JobSettings

#: These begin the names of the columns that hold the controls of the 410 and the 660. Only the
#: stack of all records fills them.
CONTROLS = ("control_410", "control_660")
#: The columns that each peak gets, beside those of its control.
EVIDENCE = (
    *("slowness_s_per_deg", "slowness_error_s_per_deg", "predicted_slowness_s_per_deg"),
    *("main_score", "best_score", "events"),
)
#: The 410 and the 660 are also tested region by region, within so many degrees of bounce point.
_REGION_DEG = 25.0
#: Weaker peaks are all but never accepted, so their slowness is not measured.
_LEAST_SCORE = 1.5
#: A control takes at most this many of a cap's records, evenly spread, which bounds its memory.
_MAX_CONTROL_RECORDS = 100_000


@dataclass(frozen=True, kw_only=True)
class PeakTests:
    """The tests of one cap's stack, and of the peaks that were `measured` on it.

    Attributes:
        traces: The traces of all records, and not only those of this cap.
        members: The columns of the cap's records.
        crossings: The table of crossing phases, with the rows that `crossing.rows` gives.
        moveouts_s: How much later than at 125° a reflector arrives, as (distance, time).
    """

    settings: JobSettings
    cap: Cap
    stack: Stack
    measured: measure.Measured
    traces: np.ndarray
    members: Columns
    crossings: np.ndarray
    moveouts_s: np.ndarray

    def control_410_and_660(self, spans: measure.Spans) -> dict[str, Any]:
        """Run the controls of the 410 and the 660, if this is the stack of all records."""
        whole: list[Outcome] = []
        regional: list[Outcome] = []
        if self.cap.radius_deg == WHOLE_DEG and not self.cap.given:
            peaks = self.measured.peaks
            bounce = self.members["bounce_latitude"], self.members["bounce_longitude"]
            regions = caps.regions(*bounce, _REGION_DEG)
            for kind, span in enumerate(spans.named):
                score = peaks["score"][peaks["kind"] == kind].max(initial=0) if peaks else 0
                whole.append(self._control(span, 1, score))
                if regions.any():
                    regional.append(self._control(span, 1, score, regions))
        columns: dict[str, Any] = {}
        for suffix, outcomes in (("", whole), ("_regional", regional)):
            for prefix, outcome in zip_longest(CONTROLS, _judged_together(outcomes)):
                columns |= _columns(outcome, prefix + suffix)
        return columns

    def peak_table(self) -> Columns:
        """Return the table of peaks with their slownesses, events and controls."""
        peaks = self.measured.peaks
        if not peaks:
            return peaks
        rows = [
            self._of_peak(dict(zip(peaks, values, strict=True)))
            for values in zip(*peaks.values(), strict=True)
        ]
        return peaks | {name: np.array([row[name] for row in rows]) for name in rows[0]}

    def _of_peak(self, peak: dict[str, Any]) -> dict[str, Any]:
        row: dict[str, Any] = dict.fromkeys(EVIDENCE, np.nan) | _columns(None, "control")
        if self.cap.given or peak["score"] < _LEAST_SCORE:
            return row
        position = peak["offset_s"] + ZERO
        period_s = self.measured.wavelet.period_s
        moveout_s = self.moveouts_s[:, round(position)]
        row |= evidence.slowness(self.stack, position, period_s, peak["score"], moveout_s)
        row["events"] = float(evidence.supporting_events(self.stack, position, peak["amplitude"]))
        if peak["kind"] == measure.OTHER and self._may_be_accepted(peak | row):
            span = position - period_s / 2, position + period_s / 2
            outcome = self._control(span, np.sign(peak["amplitude"]), peak["score"])
            row |= _columns(outcome, "control")
        return row

    def _may_be_accepted(self, peak: dict[str, Any]) -> bool:
        """Return False for a peak that is sure to be declined, and so needs no slow control."""
        limits = self.settings.reflectors
        if peak["events"] < limits.min_events or abs(peak["amplitude"]) > limits.max_amplitude:
            return False
        nulls_above = np.mean(self.measured.null_scores[:, measure.OTHER] > peak["score"])
        recurs = peak["recurrence"] >= self.settings.stacks.min_recurrence
        return recurs and nulls_above <= 3 * limits.max_q_value

    def _control(
        self, span: measure.Span, sign: float, score: float, regions: np.ndarray | None = None
    ) -> Outcome:
        step = -(-len(self.cap.members) // _MAX_CONTROL_RECORDS)
        if step > 1:
            fewer = slice(None, None, step)
            cap = replace(self.cap, members=self.cap.members[fewer])
            thinned = replace(self, cap=cap, members=take(self.members, fewer))
            return thinned._control(span, sign, score, None if regions is None else regions[fewer])
        rows = crossing.rows(self.members["distance_deg"])
        control = evidence.control(
            self.cap.name,
            self._weighted,
            self.moveouts_s[rows, round(sum(span) / 2)],
            self.members["event"],
            span=span,
            sign=sign,
            score=score,
            regions=regions,
            period_s=self.measured.wavelet.period_s,
        )
        outcome = control.run()
        if regions is not None and outcome.passed:
            # Wrong coordinates can beat the shuffles by chance, and in every event alike. So the
            # records must also stack better than they do without any moveout.
            without_moveout = control.statistic(np.zeros(len(control.geometry)))
            if without_moveout > control.statistic(control.geometry):
                return replace(outcome, verdict="failed")
        return outcome

    def _weighted(self, samples: slice) -> tuple[np.ndarray, np.ndarray]:
        """Return the members' traces times their weights in the stack, and their mean weights."""
        members = self.members
        trace = self.traces[self.cap.members, samples]
        rows = crossing.rows(members["distance_deg"], members["source_depth_km"])
        # These arrays are a gather's largest, so they are changed in place.
        paths, path = np.unique(rows, return_inverse=True)
        weight = (np.abs(self.crossings[paths, samples]) ** 2)[path]
        weight += members["variance"].astype("f4")[:, None]
        np.divide(np.isfinite(trace), weight, out=weight)
        total = weight.sum(axis=0)
        weight /= np.maximum(total, 0.1 * total.max()) + 1e-12
        trace = np.nan_to_num(trace, copy=False)
        trace *= weight
        return trace, weight.mean(axis=1)


def _judged_together(outcomes: list[Outcome]) -> list[Outcome]:
    """Fail the 410 or the 660 if it passes without the other, unless it beats every shuffle.

    False distances have four chances to pass: two reflectors, in all records and by region. At the
    usual limits they would do so in more than 1 run of 20.
    """
    if all(outcome.passed for outcome in outcomes):
        return outcomes
    return [
        replace(outcome, verdict="failed")
        if outcome.passed and outcome.p_value > SMALLEST_P_VALUE
        else outcome
        for outcome in outcomes
    ]


def _columns(outcome: Outcome | None, prefix: str) -> dict[str, Any]:
    """Return a control's outcome as the columns of a table. Without one they are empty."""
    verdict, p_value = (outcome.verdict, outcome.p_value) if outcome else ("", np.nan)
    return {f"{prefix}_verdict": verdict, f"{prefix}_p_value": p_value}
