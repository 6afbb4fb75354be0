"""The controls that several methods declare alike, and what each map says of its own doubt."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from seisbatch.core.controls import Control, Outcome
from seisbatch.earth import caps, geometry
from seisbatch.methods.results import GatherResults

#: Each point is compared with so many of its nearest, and a pattern needs so many such pairs.
_NEIGHBOURS, _LEAST_PAIRS = 4, 60
#: They are sought among so many of the nearest.
_NEAREST = 32
#: With fewer records there are too few ways to shuffle them.
_LEAST_RECORDS = 8


def events_of(table: pd.DataFrame) -> np.ndarray:
    """Number the rows by their `event_id`. A row without one counts as an event of its own."""
    names = table.reindex(columns=["event_id"])["event_id"].astype(object)
    numbers = pd.factorize(names.mask(names == ""))[0]
    return np.where(numbers < 0, len(table) + np.arange(len(table)), numbers)


def control_moveout(
    results: GatherResults,
    claim: str,
    observed_s: np.ndarray,
    predicted_s: np.ndarray,
    *,
    events: np.ndarray,
    least_change_s: float,
) -> Outcome:
    """Test that times follow what their own distances predict, and not what other records' do.

    A pulse that merely keeps its time from the main phase, such as a second event's, fails.
    """
    known = np.isfinite(observed_s + predicted_s)
    if known.sum() < _LEAST_RECORDS:
        return _untestable(results, claim, "distances")
    observed_s = observed_s[known]

    def closeness(assumed_s: np.ndarray) -> float:
        residual_s = observed_s - assumed_s
        return -float(np.abs(residual_s - np.median(residual_s)).mean())

    control = Control(
        claim=claim,
        exchanged="distances",
        geometry=predicted_s[known],
        statistic=closeness,
        events=events[known],
        least_change=least_change_s,
    )
    return results.controls.test(control)


def control_pattern(
    results: GatherResults,
    claim: str,
    places: pd.DataFrame,
    values: np.ndarray,
    errors: np.ndarray,
    reach_deg: float,
    events: np.ndarray | None = None,
) -> Outcome:
    """Test that a map's neighbours agree better than they do when the places are shuffled.

    `places` has two columns, the latitude and the longitude. `values` and their `errors` have a row
    for each place, and may have several columns. A map that is flat within its errors claims no
    pattern, and so has none to test. If the rows have several `events`, only neighbours of
    different events count, since one event's error would make its own agree.
    """
    values, errors = (
        np.reshape(array, (len(places), -1)).astype(float) for array in (values, errors)
    )
    varied = [_standardised(*pair) for pair in zip(values.T, errors.T, strict=True)]
    columns = [column for column in varied if column is not None]
    points = geometry.unit_vectors(*places.to_numpy(float).T)
    nearest = KDTree(points).query(
        points, _NEAREST, distance_upper_bound=geometry.chord(reach_deg)
    )[1]
    if events is None or len(np.unique(events)) < 2:
        events = np.arange(len(points))
    usable = (nearest < len(points)) & (events.take(nearest, mode="clip") != events[:, None])
    first, rank = np.nonzero(usable & (usable.cumsum(axis=1) <= _NEIGHBOURS))
    if not columns or len(first) < _LEAST_PAIRS:
        return _untestable(results, claim, "places")
    second, standard = nearest[first, rank], np.column_stack(columns)

    def agreement(rows: np.ndarray) -> float:
        return float((standard[rows[first]] * standard[rows[second]]).sum())

    rows = np.arange(len(points))
    return results.controls.test(
        Control(claim=claim, exchanged="places", geometry=rows, statistic=agreement)
    )


def _standardised(values: np.ndarray, errors: np.ndarray) -> np.ndarray | None:
    """Return values around 0 without their outliers, or None if they are flat within the errors."""
    known = np.isfinite(values)
    if known.sum() < _LEAST_RECORDS:
        return None
    values = values.clip(*np.percentile(values[known], (10, 90)))
    spread, stated = values[known].std(), errors[known & np.isfinite(errors)]
    if spread <= (np.median(stated) if len(stated) else 0):
        return None
    return np.where(known, (values - values[known].mean()) / spread, 0)


def _untestable(results: GatherResults, claim: str, exchanged: str) -> Outcome:
    return results.controls.keep(Outcome(claim=claim, exchanged=exchanged, verdict="untestable"))


def false_share(picks: pd.DataFrame, results: GatherResults) -> float:
    """Return the false share of the picks of several phases together, or NaN if it is unknown."""
    return float(picks["phase"].map(results.false_shares).astype(float).mean(skipna=False))


@dataclass(frozen=True)
class MapReliability:
    """The share of a map's values that is false, and how many of its regions share no record."""

    false_share: float
    independent_regions: int

    @staticmethod
    def of(places: pd.DataFrame, apart_deg: float, false_share: float) -> "MapReliability":
        """Count the regions among the latitudes and longitudes, which lie `apart_deg` apart."""
        latitude, longitude = places.dropna().to_numpy(float).T
        return MapReliability(
            false_share, len(np.unique(caps.regions(latitude, longitude, apart_deg)))
        )

    @property
    def sentence(self) -> str:
        """
        >>> MapReliability(0.042, 17).sentence
        'False share: about 4%. Independent regions: 17.'
        """
        if math.isnan(self.false_share):
            share = "unknown, for want of decoys"
        else:
            share = "under 1%" if self.false_share < 0.01 else f"about {self.false_share:.0%}"
        return f"False share: {share}. Independent regions: {self.independent_regions:,}."

    def values(self) -> dict[str, Any]:
        return {"false_share": self.false_share, "independent_regions": self.independent_regions}
