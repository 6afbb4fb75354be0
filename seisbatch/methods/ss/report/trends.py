"""The paper's trends: the densest cluster of time against distance, and a line fitted twice.

Any cloud of picks has a densest cluster, so a trend must first beat shuffled distances.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial.polynomial import Polynomial, polyfit
from scipy import ndimage
from scipy.spatial import KDTree

from seisbatch.core.controls import Control, Outcome
from seisbatch.methods.ss.prepare import REFERENCE_DEG
from seisbatch.methods.ss.settings import Gather

#: The authors lower DBSCAN's min_samples in steps of this share of the points.
_STEP = 0.05
#: Clustering costs the square of the points, and this many find the cluster as well as more do.
_MAX_CLUSTERED = 6000
#: Picks that span fewer degrees than this fix no slope.
_MIN_SPAN_DEG = 3.0
#: Over fewer degrees than this, a precursor moves out by less than the picks scatter.
_LEAST_CHANGE_DEG = 5.0
#: A trend stands only if no more than this share of the shuffles line up as well.
MAX_P_VALUE = 0.01
_SHUFFLES = 199
#: The lines that are tried, in s/°, and the bins in which picks count as lying on one.
_SLOPES, _BIN_S = np.arange(-0.7, 0.31, 0.05), 1.0


@dataclass(frozen=True)
class Trend:
    """A line through a precursor's picks, of time from SS against distance.

    Attributes:
        members: A mask of the picks on the trend. Without a fit it is all false.
        slope_s_per_deg: The slope of the second fit.
        offset_at_125_deg_s: Its time at 125°.
        scatter_s: The standard deviation of the members about it.
        note: Why there is no fit.
        cluster: The indices of the picks of the first fit.
        first: That first line, as a function of the degrees from 125°.
        p_value: The p-value of the control.
        control: The outcome of the test against shuffled distances, if it was run.
    """

    members: np.ndarray
    slope_s_per_deg: float = np.nan
    offset_at_125_deg_s: float = np.nan
    scatter_s: float = np.nan
    note: str = ""
    cluster: np.ndarray | None = None
    first: Polynomial | None = None
    p_value: float = np.nan
    control: Outcome | None = None

    def at(self, distance_deg: np.ndarray) -> np.ndarray:
        """Return the trend's time from SS at these distances."""
        return self.offset_at_125_deg_s + self.slope_s_per_deg * (distance_deg - REFERENCE_DEG)


def densest_cluster(points: np.ndarray, eps: float) -> np.ndarray:
    """Return a mask of the largest cluster of (time, distance) as DBSCAN's min_samples falls.

    A cluster first appears when min_samples falls to the fullest neighbourhood's count, so the
    steps above that are skipped. Among few picks the first cluster can be a knot too short to fix a
    slope; then the lowering goes on until it spans a quarter of the distances.
    """
    from sklearn.cluster import DBSCAN  # slow to import, and a scan never needs it

    fullest = KDTree(points).query_ball_point(points, eps, return_length=True).max()
    step = max(1, int(_STEP * len(points)))
    needed = int(fullest // step * step or fullest)
    while True:
        labels = DBSCAN(eps=eps, min_samples=needed).fit_predict(points)
        members = labels == np.bincount(labels[labels >= 0]).argmax()
        if needed == 1 or np.ptp(points[members, 1]) >= np.ptp(points[:, 1]) / 4:
            return members
        needed = max(1, int(0.8 * needed))


def _bunching(residual_s: np.ndarray) -> np.ndarray:
    """Return for each row about how many pairs of its times lie within a few seconds."""
    bins = ((residual_s - residual_s.min()) / _BIN_S).astype(int)
    width = bins.max() + 1
    counts = np.bincount(
        (bins + width * np.arange(len(bins))[:, None]).ravel(), None, width * len(bins)
    )
    counts = counts.reshape(len(bins), width).astype(float)
    return (counts * ndimage.gaussian_filter1d(counts, 2.5 / _BIN_S, mode="constant")).sum(axis=1)


def lining_up(
    distance_deg: np.ndarray, offset_s: np.ndarray, events: np.ndarray | None, claim: str = "trend"
) -> Control:
    """Return the control: do the times line up better with true distances than with shuffled?"""

    def best_line(assumed_deg: np.ndarray) -> float:
        return _bunching(offset_s - _SLOPES[:, None] * (assumed_deg - REFERENCE_DEG)).max()

    return Control(
        claim=claim,
        exchanged="times",
        geometry=distance_deg,
        statistic=best_line,
        events=events,
        least_change=_LEAST_CHANGE_DEG,
        max_p_value=MAX_P_VALUE,
    )


def bunched(offset_s: np.ndarray, window_s: tuple[float, float]) -> bool:
    """Return whether times at about one distance bunch more than random ones in the window."""
    inside = offset_s[(offset_s >= window_s[0]) & (offset_s <= window_s[1])][:_MAX_CLUSTERED]
    if len(inside) < 2:
        return False
    nulls = _bunching(np.random.default_rng(0).uniform(*window_s, (_SHUFFLES, len(inside))))
    return bool((nulls >= _bunching(inside[None])).mean() <= MAX_P_VALUE / 2)


def fit_trend(
    distance_deg: np.ndarray,
    offset_s: np.ndarray,
    weight: np.ndarray,
    window_s: tuple[float, float],
    settings: Gather,
    *,
    events: np.ndarray | None = None,
    claim: str = "trend",
) -> Trend:
    """Fit the densest cluster in `window_s`, then all picks within a band around that line.

    `events` numbers the event of each pick, and `claim` names the trend in its control.
    """
    usable = distance_deg >= settings.trend_from_deg
    inside = np.flatnonzero(usable & (offset_s >= window_s[0]) & (offset_s <= window_s[1]))
    no_members = np.zeros(len(offset_s), bool)
    if len(inside) < settings.trend_min_picks:
        return Trend(
            no_members, note=f"too few picks ({len(inside)}; {settings.trend_min_picks} are needed)"
        )
    inside = inside[np.lexsort((offset_s[inside], distance_deg[inside]))]
    inside = inside[:: -(-len(inside) // _MAX_CLUSTERED)]
    events = None if events is None else events[inside]
    control = lining_up(distance_deg[inside], offset_s[inside], events, claim).run()
    unfitted = Trend(no_members, note=control.reason, p_value=control.p_value, control=control)
    if not control.passed:
        return unfitted
    points = np.column_stack([offset_s[inside], distance_deg[inside]])
    cluster = inside[densest_cluster(points, settings.trend_eps)]
    first = _line(distance_deg[cluster], offset_s[cluster], weight[cluster])
    if first is None:
        return replace(unfitted, note="too few picks cluster over a range of distances")
    members = usable & (
        np.abs(offset_s - first(distance_deg - REFERENCE_DEG)) <= settings.trend_band_s
    )
    second = _line(distance_deg[members], offset_s[members], weight[members])
    if second is None or members.sum() < settings.trend_min_picks:
        return replace(unfitted, note=f"too few picks on one line ({members.sum()})")
    residual = offset_s[members] - second(distance_deg[members] - REFERENCE_DEG)
    return Trend(
        members=members,
        slope_s_per_deg=float(second.coef[1]),
        offset_at_125_deg_s=float(second.coef[0]),
        scatter_s=float(residual.std()),
        cluster=cluster,
        first=first,
        p_value=control.p_value,
        control=control,
    )


def _line(distance_deg: np.ndarray, offset_s: np.ndarray, weight: np.ndarray) -> Polynomial | None:
    """Return the weighted line in degrees from 125°, or None if the picks fix no slope."""
    if len(offset_s) < 3 or np.ptp(distance_deg) < _MIN_SPAN_DEG:
        return None
    return Polynomial(polyfit(distance_deg - REFERENCE_DEG, offset_s, 1, w=np.sqrt(weight + 1e-6)))
