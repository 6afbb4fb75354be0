"""Stack one cell's evidence against trial depths, and measure its peak against exchanged distances.

Each exchange keeps a record's evidence and its source's depth. So whatever keeps its time after P,
such as sP, a second event or an echo at the station, is as large in the exchanges as in the stack.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np
from scipy import ndimage, sparse

from seisbatch.core.columns import Columns
from seisbatch.core.controls import exchanges_by_group
from seisbatch.methods.pmp import moho
from seisbatch.methods.pmp.imaging.curves import STEP_KM, VELOCITY_TRIALS, Curves
from seisbatch.methods.pmp.imaging.evidence import TIME_S

#: Distances are exchanged between whole groups of these kinds, and within each group.
GROUPS = ("event", "station")
#: A depth is tried only if the weights of its records add up to this.
_MIN_WEIGHT = 4.0
#: A peak and its flanks reach this far to either side.
PEAK_KM = 3.0
#: The exchanges' variance is smoothed over about this much depth, and is at least this per record.
_SMOOTHING_KM, _LEAST_VARIANCE = 2.0, 0.01
#: A velocity that is one standard error from the job's must add this much significance.
_VELOCITY_PENALTY = 0.125
#: These samples of the evidence lie after P and before S, at nearly all distances.
_EARLY_CODA = (TIME_S >= 0.3) & (TIME_S < 5.5)
#: So many records are stacked at a time.
_RECORDS_PER_SUM = 64
#: A shallower peak is PmP if it is this significant, and its depth phase is this near the highest.
_PARENT_SIGNIFICANCE, _SAME_TIME_S = 3.0, 0.3


@dataclass(frozen=True)
class Stack:
    """This is the stack of one cell.

    Attributes:
        records: The cell's records, with their `evidence` less the mean of all of them.
        curves: PmP's moveout in the crust that stacks best.
        paths: The true path of each record, as an index into `curves`.
        exchanged: The same with distances exchanged by event, as (exchange, record).
        significance: At each trial depth, by how many standard deviations the sum exceeds those of
            the exchanges. It is NaN where too few records count.
        noise: That standard deviation.
        null_scores: The score of each exchange, as (kind of group, exchange).
    """

    records: Columns
    curves: Curves
    paths: np.ndarray
    exchanged: np.ndarray
    significance: np.ndarray
    noise: np.ndarray
    null_scores: np.ndarray

    @staticmethod
    def of(records: Columns, by_velocity: Sequence[Curves], exchanges: int) -> "Stack":
        """Stack some records as they are, and with so many exchanges of each kind.

        The records have `evidence`, `distance_km`, `source_depth_km` and the `GROUPS`. There are
        curves for each of the `VELOCITY_TRIALS`, and the stack and each exchange keep their best.
        """
        evidence = centred(records["evidence"])
        rng = np.random.default_rng(0)
        distances_km = [records["distance_km"]]
        for kind in GROUPS:
            distances_km += islice(
                exchanges_by_group(distances_km[0], records[kind], rng), exchanges
            )
        paths = by_velocity[0].paths(np.array(distances_km), records["source_depth_km"])

        standardised = [_standardised(evidence, paths, curves) for curves in by_velocity]
        significance, noise = (np.array(values) for values in zip(*standardised, strict=True))
        heights = heights_of(significance).max(axis=-1)
        best = (heights - _VELOCITY_PENALTY * np.square(VELOCITY_TRIALS)[:, None]).argmax(axis=0)
        significance = significance[best, np.arange(len(paths))]
        return Stack(
            records=records | {"evidence": evidence},
            curves=by_velocity[best[0]],
            paths=paths[0],
            exchanged=paths[1 : 1 + exchanges],
            significance=significance[0],
            noise=noise[best[0]],
            null_scores=scores(significance[1:]).reshape(len(GROUPS), exchanges),
        )

    def weights(self, trial: int) -> np.ndarray:
        """Return how much each record counts at one trial depth."""
        return self.curves.weight[self.paths, trial]

    def weights_before_pn(self, trial: int) -> np.ndarray:
        """Return those weights, with 0 for the records in which Pn comes first.

        Behind Pn, Pg has nearly the moveout of PmP, and both depend on the mantle's velocity. Such
        records help to find a peak, but cannot make one alone, and do not enter its fit.
        """
        return np.where(self.curves.behind_pn[self.paths, trial], 0, self.weights(trial))

    def peak(self) -> int:
        """Return the trial depth of PmP. That is the highest peak, unless this is sPmP or sPn.

        Where all sources lie at one depth, those phases stack as a deeper Moho would.
        """
        heights = heights_of(self.significance)
        highest = int(heights.argmax())
        crust, lag_s = self.curves.crust, self.curves.lag_s[self.paths]
        delay_s = moho.sp_lag_s(crust, self.records["source_depth_km"], crust.vp_km_s[-1])
        shallower = [trial for trial in local_peaks(heights) if trial < highest]
        for trial in sorted(shallower, key=lambda trial: -heights[trial]):
            if heights[trial] >= max(_PARENT_SIGNIFICANCE, heights[highest] / 3):
                explained = np.abs(lag_s[:, trial] + delay_s - lag_s[:, highest]) < _SAME_TIME_S
                if np.average(explained, weights=self.weights(highest)) > 0.5:
                    return trial
        return highest

    def depth_phase_km(self, trial: int) -> float:
        """Return the depth at which the sPmP of a Moho at one trial depth would stack.

        It is NaN if the sources' depths differ enough to blur it.
        """
        crust, lag_s = self.curves.crust, self.curves.lag_s[self.paths]
        delay_s = moho.sp_lag_s(crust, self.records["source_depth_km"], crust.vp_km_s[-1])
        if delay_s.std() > _SAME_TIME_S:
            return np.nan
        misfit_s = np.abs(lag_s - (lag_s[:, trial] + delay_s)[:, None])[:, trial:]
        return float(self.curves.moho_km[trial + (self.weights(trial) @ misfit_s).argmin()])

    def curve_and_peak_means(self, trial: int) -> tuple[float, float]:
        """Return the mean evidence on one trial depth's curve, and that of the records' peaks."""
        evidence, weights = self.records["evidence"], self.weights(trial)
        on_curve = evidence[np.arange(len(weights)), self.curves.sample[self.paths, trial]]
        highest = evidence[:, _EARLY_CODA].max(axis=1)
        return np.average(on_curve, weights=weights), np.average(highest, weights=weights)

    def subset_significances(self, trial: int) -> dict[str, float]:
        """Return the significance at one trial depth of some parts of the stack.

        `before_pn` has the records in which the direct P comes first, and `near` and `far` are its
        halves by distance. `other_events` and `other_stations` leave out the one that adds the
        most, and are NaN if there is no other.
        """
        paths = np.concatenate([self.paths[None], self.exchanged])
        rows = np.arange(len(self.paths))
        weight = self.curves.weight[paths, trial]
        terms = weight * self.records["evidence"][rows, self.curves.sample[paths, trial]]

        def significance(included: np.ndarray) -> float:
            true, *exchanged = (terms * included).sum(axis=1)
            return float((true - np.mean(exchanged)) / (np.std(exchanged) + 1e-6))

        before_pn = ~self.curves.behind_pn[paths, trial]
        shares = weight[0] * before_pn[0] + 1e-9
        middle = np.quantile(self.paths, 0.5, weights=shares, method="inverted_cdf")
        parts = {
            "before_pn": significance(before_pn),
            "near": significance(before_pn & (paths < middle)),
            "far": significance(before_pn & (paths >= middle)),
        }
        for kind in GROUPS:
            groups = np.unique(self.records[kind], return_inverse=True)[1]
            others = groups != np.bincount(groups, terms[0] - terms[1:].mean(axis=0)).argmax()
            parts[f"other_{kind}s"] = significance(others) if others.any() else np.nan
        return parts


def _standardised(
    evidence: np.ndarray, paths: np.ndarray, curves: Curves
) -> tuple[np.ndarray, np.ndarray]:
    """Return the significance of each set of paths, as (set, trial depth), and the noise.

    The first set of `paths` (set, record) is the true one. The exchanges of each kind follow it.
    """
    sums = _sums(evidence, paths, curves)
    null_sums = sums[1:].reshape(len(GROUPS), -1, sums.shape[1])
    means = null_sums.mean(axis=1, keepdims=True)
    variance = ndimage.gaussian_filter1d(null_sums.var(axis=1).max(axis=0), _SMOOTHING_KM / STEP_KM)
    weight = curves.weight[paths[0]]
    noise = np.sqrt(np.maximum(variance, _LEAST_VARIANCE * np.square(weight).sum(axis=0)))
    noise[weight.sum(axis=0) < _MIN_WEIGHT] = np.nan
    return np.vstack([sums[0] - means[0], *(null_sums - means)]) / noise, noise


def _sums(evidence: np.ndarray, paths: np.ndarray, curves: Curves) -> np.ndarray:
    """Return the weighted sum of the evidence along each set of paths, as (set, trial depth).

    There are more sets than distances. So each record's terms are looked up once for all distances,
    and a sparse product then picks and adds those of each set.
    """
    distances, sources = len(curves.distance_km), len(curves.source_km)
    sample, weight = (
        table.reshape(distances, sources, -1) for table in (curves.sample, curves.weight)
    )
    distance, source = np.divmod(paths, sources)
    sums = np.zeros((len(paths), len(curves.moho_km)), np.float32)
    for first in range(0, len(evidence), _RECORDS_PER_SUM):
        some = slice(first, first + _RECORDS_PER_SUM)
        terms = [
            trace.take(sample[:, column]) * weight[:, column]
            for trace, column in zip(evidence[some], source[0, some], strict=True)
        ]
        picked = distance[:, some] + distances * np.arange(len(terms))
        starts = np.arange(0, picked.size + 1, len(terms))
        entries = np.ones(picked.size, np.float32), picked.ravel(), starts
        sums += sparse.csr_array(entries, (len(paths), distances * len(terms))) @ np.vstack(terms)
    return sums


def centred(evidence: np.ndarray) -> np.ndarray:
    """Return the evidence (record, time) less its mean at each time, and 0 where it is NaN."""
    known = np.isfinite(evidence)
    evidence = np.nan_to_num(evidence.astype(np.float32))
    mean = evidence.sum(axis=0) / np.maximum(known.sum(axis=0), 1).astype(np.float32)
    return (evidence - mean) * known


def heights_of(significance: np.ndarray) -> np.ndarray:
    """Return stacks with the lowest possible value at the depths that were not tried."""
    return np.nan_to_num(significance, nan=-np.inf)


def local_peaks(heights: np.ndarray) -> list[int]:
    """Return the trial depths at which a stack is higher than anywhere else within 2 km."""
    highest_near = ndimage.maximum_filter1d(heights, 2 * round(2 / STEP_KM) + 1)
    return np.flatnonzero((heights == highest_near) & np.isfinite(heights)).tolist()


def scores(significance: np.ndarray) -> np.ndarray:
    """Return each stack's highest value, divided by the RMS of the rest if that exceeds 1.

    Other phases cross the curves and leave ripples, which grow with the number of records as PmP's
    peak does. So a peak must stand out of its own stack, and not only out of the exchanges.

    Args:
        significance: Stacks as (..., trial depth).

    >>> scores(np.r_[np.full(30, 2.0), 9, np.full(30, -2.0)]).item()
    4.5
    """
    heights = heights_of(significance)
    apart = np.abs(np.arange(heights.shape[-1]) - heights.argmax(axis=-1)[..., None])
    rest = np.isfinite(significance) & (apart * STEP_KM > PEAK_KM)
    mean_square = np.square(np.where(rest, significance, 0)).sum(-1) / np.maximum(rest.sum(-1), 1)
    return heights.max(axis=-1) / np.sqrt(np.maximum(mean_square, 1))
