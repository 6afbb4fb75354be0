"""Controls that several methods run on their trends and maps, and a map's note of reliability.

See `seisbatch.core.controls` for what a control is.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from seisbatch.core.controls import Control, Outcome
from seisbatch.earth import caps, geometry
from seisbatch.methods.results import GatherResults

#: Each point of a map is compared with up to so many neighbours.
_NEIGHBOURS = 4
#: They are sought among so many of its nearest points.
_NEAREST = 32
#: Those are found for so many points at a time.
_POINTS_PER_QUERY = 10_000
#: A pattern can be tested only if there are so many pairs of neighbours.
_MIN_PAIRS = 60
#: With fewer records there are too few ways to shuffle them.
_MIN_RECORDS = 8


def events_of(table: pd.DataFrame) -> np.ndarray:
    """Number the rows of a table by their event, for the `events` of a control.

    Args:
        table: Picks or records. A row without an `event_id` counts as an event of its own.

    Returns:
        An integer for each row, which the rows of one event share.

    >>> events_of(pd.DataFrame({"event_id": ["a", "b", "a", ""]})).tolist()
    [0, 1, 0, 7]
    """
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

    Args:
        results: The gather's results, whose `controls` keep the outcome.
        claim: The name of the result that is tested, such as "S410S trend".
        observed_s: The time of each pick. One that is NaN here or in `predicted_s` is left out.
        predicted_s: The time that each pick's distance predicts. A constant offset does not matter.
        events: The number of each pick's event, as `events_of` gives it.
        least_change_s: A shuffle that changes the predictions by less than this RMS proves nothing.

    Returns:
        The outcome, which is untestable with fewer than 8 picks. Give the result only if it has not
        `failed`.

    >>> results = GatherResults(records=pd.DataFrame(), picks=pd.DataFrame())
    >>> predicted_s = np.linspace(100, 140, 20)
    >>> control_moveout(
    ...     results, "trend", predicted_s + 2, predicted_s, events=np.arange(20), least_change_s=1
    ... ).verdict
    'passed'
    """
    known = np.isfinite(observed_s + predicted_s)
    if known.sum() < _MIN_RECORDS:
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

    Args:
        results: The gather's results, whose `controls` keep the outcome.
        claim: The name of the map.
        places: A table of two columns, the latitude and the longitude in degrees.
        values: The map's values, with a row for each place. They may have several columns.
        errors: Their standard errors, in the same shape and unit.
        reach_deg: Places further apart than this are not neighbours.
        events: The number of each row's event. If there are several, only neighbours of different
            events count, since an error of one event would make its own rows agree.

    Returns:
        The outcome. It is untestable if there are too few neighbours, or if the map is flat within
        its errors and so claims no pattern.

    >>> results = GatherResults(records=pd.DataFrame(), picks=pd.DataFrame())
    >>> places = pd.DataFrame({"latitude": 0.0, "longitude": np.arange(40.0)})
    >>> moho_km = np.linspace(30, 50, 40)
    >>> control_pattern(results, "Moho map", places, moho_km, np.ones(40), reach_deg=3).verdict
    'passed'
    """
    values, errors = (
        np.reshape(array, (len(places), -1)).astype(float) for array in (values, errors)
    )
    candidates = [_standardised(*pair) for pair in zip(values.T, errors.T, strict=True)]
    columns = [column for column in candidates if column is not None]
    points = geometry.unit_vectors(*places.to_numpy(float).T)
    if events is None or len(np.unique(events)) < 2:
        events = np.arange(len(points))
    first, second = _neighbours(points, events, geometry.chord(reach_deg))
    if not columns or len(first) < _MIN_PAIRS:
        return _untestable(results, claim, "places")
    standardised = np.column_stack(columns)

    def agreement(rows: np.ndarray) -> float:
        shuffled = standardised.take(rows, axis=0)
        products = shuffled.take(first, axis=0)
        products *= shuffled.take(second, axis=0)
        return float(products.sum())

    rows = np.arange(len(points))
    return results.controls.test(
        Control(claim=claim, exchanged="places", geometry=rows, statistic=agreement)
    )


def _neighbours(points: np.ndarray, events: np.ndarray, reach: float) -> np.ndarray:
    """Return pairs of rows, as (2, pair): each point with its nearest of other events in reach."""
    tree = KDTree(points)
    pairs = [np.zeros((2, 0), int)]
    for start in range(0, len(points), _POINTS_PER_QUERY):
        rows = slice(start, start + _POINTS_PER_QUERY)
        _, nearest = tree.query(points[rows], _NEAREST, distance_upper_bound=reach)
        usable = (nearest < len(points)) & (events.take(nearest, mode="clip") != events[rows, None])
        first, rank = np.nonzero(usable & (usable.cumsum(axis=1) <= _NEIGHBOURS))
        pairs.append(np.stack([start + first, nearest[first, rank]]))
    return np.concatenate(pairs, axis=1)


def _standardised(values: np.ndarray, errors: np.ndarray) -> np.ndarray | None:
    """Clip outliers and scale values to unit variance around 0.

    Return None if they are too few, or flat within their errors.
    """
    known = np.isfinite(values)
    if known.sum() < _MIN_RECORDS:
        return None
    values = values.clip(*np.percentile(values[known], (10, 90)))
    spread = values[known].std()
    known_errors = errors[known & np.isfinite(errors)]
    if spread <= (np.median(known_errors) if len(known_errors) else 0):
        return None
    return np.where(known, (values - values[known].mean()) / spread, 0)


def _untestable(results: GatherResults, claim: str, exchanged: str) -> Outcome:
    return results.controls.keep(Outcome(claim=claim, exchanged=exchanged, verdict="untestable"))


def false_share(picks: pd.DataFrame, results: GatherResults) -> float:
    """Return the share of some accepted picks that the decoys suggest is false.

    Args:
        picks: Accepted picks of one or more phases, with the column `phase`.
        results: The gather's results, which have the false share of each phase.

    Returns:
        The mean of those shares over the picks, or NaN if that of any phase is unknown.

    >>> picks = pd.DataFrame({"phase": ["P", "S"]})
    >>> shares = {"P": 0.0, "S": 0.2}
    >>> results = GatherResults(records=pd.DataFrame(), picks=picks, false_shares=shares)
    >>> false_share(picks, results)
    0.1
    """
    return float(picks["phase"].map(results.false_shares).astype(float).mean(skipna=False))


@dataclass(frozen=True)
class MapReliability:
    """How far a map can be trusted, for its caption and the summary.

    Args:
        false_share: The share of the map's values that is false, or NaN if it is unknown.
        independent_regions: How many of its regions share no record.

    >>> places = pd.DataFrame({"latitude": [0, 1, 40], "longitude": [0, 0, 0]})
    >>> MapReliability.of(places, apart_deg=5, false_share=0.02).values()
    {'false_share': 0.02, 'independent_regions': 2}
    """

    false_share: float
    independent_regions: int

    @staticmethod
    def of(places: pd.DataFrame, apart_deg: float, false_share: float) -> "MapReliability":
        """Return a map's reliability, with its regions counted from its places.

        Args:
            places: A table of two columns, the latitude and the longitude in degrees. Rows with NaN
                are left out.
            apart_deg: Places further apart than this count as independent.
            false_share: As the function `false_share` gives it.
        """
        latitude, longitude = places.dropna().to_numpy(float).T
        return MapReliability(
            false_share, len(np.unique(caps.regions(latitude, longitude, apart_deg)))
        )

    @property
    def sentence(self) -> str:
        """Both numbers in words, for a caption.

        >>> MapReliability(0.042, 17).sentence
        'False share: about 4%. Independent regions: 17.'
        """
        if math.isnan(self.false_share):
            share = "unknown, for want of decoys"
        else:
            share = "under 1%" if self.false_share < 0.01 else f"about {self.false_share:.0%}"
        return f"False share: {share}. Independent regions: {self.independent_regions:,}."

    def values(self) -> dict[str, Any]:
        """Return both numbers by name, for summary.json."""
        return {"false_share": self.false_share, "independent_regions": self.independent_regions}
