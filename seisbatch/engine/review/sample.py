"""Choose what a review page shows: the most doubtful picks and groups, and their neighbours."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from seisbatch.earth import geometry
from seisbatch.methods.verdicts import is_reviewed
from seisbatch.methods.viewer import Viewer
from seisbatch.report.views import Finding, Group

#: A pick is shown with so many neighbours.
NEIGHBOURS = 3
#: Records are neighbours by the first of these places that they have.
_PLACES = (
    ["station_latitude_deg", "station_longitude_deg"],
    ["bounce_latitude", "bounce_longitude"],
)


def judgeable(picks: pd.DataFrame, viewer: Viewer) -> pd.DataFrame:
    """Return the picks that can have a verdict: one for each record and phase."""
    return picks[is_judgeable(picks, viewer)].sort_index()


def is_judgeable(picks: pd.DataFrame, viewer: Viewer) -> np.ndarray:
    """Mark one pick of each record and phase: the first accepted, or the first if none is.

    The phases that the viewer leaves unjudged get none.
    """
    phase_numbers, phases = pd.factorize(picks["phase"], use_na_sentinel=False)
    pairs = pd.factorize(picks["record_id"])[0] * len(phases) + phase_numbers
    accepted_first = np.argsort(~picks["accepted"].to_numpy(bool), kind="stable")
    is_first = np.zeros(len(picks), bool)
    is_first[accepted_first[np.unique(pairs[accepted_first], return_index=True)[1]]] = True
    return is_first & ~picks["phase"].isin(viewer.unjudged_phases).to_numpy()


def by_doubt(table: pd.DataFrame) -> pd.DataFrame:
    """Return picks or findings with the most doubtful first, and the reviewed ones last.

    The weakest accepted and the strongest declined ones of each phase take turns. Those that are
    declined whatever their score, and so have a q-value of 1, follow the other declined ones.

    >>> picks = pd.DataFrame({"phase": "P", "score": [9, 6, 4, 1]})
    >>> by_doubt(picks.assign(accepted=picks["score"] > 5))["score"].tolist()
    [6, 4, 9, 1]
    """
    return table.iloc[_rows_by_doubt(table, np.ones(len(table), bool))]


def _rows_by_doubt(table: pd.DataFrame, offered: np.ndarray) -> np.ndarray:
    """Return the positions of the `offered` rows, in the order of `by_doubt`."""

    def column(name: str) -> np.ndarray:
        return table.reindex(columns=[name])[name].astype(float).to_numpy()

    from_limit = np.full(len(table), -np.inf)
    for name in ("quality", "probability", "score"):  # the last that a row has counts
        np.copyto(from_limit, column(name), where=~np.isnan(column(name)))
    declined = ~table["accepted"].to_numpy(bool)
    from_limit[declined] *= -1
    rows = np.lexsort((from_limit, declined & (column("q_value") >= 1)))
    rows = rows[offered[rows]]
    phases = pd.factorize(table["phase"], sort=True)[0][rows]
    reviewed, declined = is_reviewed(table).to_numpy(bool)[rows], declined[rows]
    kinds = 4 * phases + 2 * reviewed + declined
    turns = np.empty(len(rows), int)
    for kind in pd.unique(kinds):
        turns[kinds == kind] = np.arange(np.count_nonzero(kinds == kind))
    return rows[np.lexsort((phases, declined, turns, reviewed))]


def most_doubtful(
    picks: pd.DataFrame, limit: int, *, whole_records: bool, offered: np.ndarray | None = None
) -> pd.DataFrame:
    """Return up to `limit` picks. With `whole_records`, each brings the others of its record.

    `offered` marks the picks that may be returned. By default all may.
    """
    ranked = _rows_by_doubt(picks, np.ones(len(picks), bool) if offered is None else offered)
    if not whole_records:
        return picks.iloc[ranked[:limit]]
    records = pd.factorize(picks["record_id"])[0][ranked]
    turns = pd.Index(pd.unique(records)[:limit]).get_indexer(records)
    rows, turns = ranked[turns >= 0], turns[turns >= 0]
    return picks.iloc[rows[np.lexsort((rows, turns))][:limit]]


def doubtful_findings(groups: Sequence[Group], limit: int) -> list[tuple[Group, Finding]]:
    """Return up to `limit` findings of the groups that have a stack, the most doubtful first."""
    pairs = [(group, finding) for group in groups if group.view for finding in group.findings]
    rows = [(one.phase, one.accepted, one.reviewed, -one.q_value) for _, one in pairs]
    table = pd.DataFrame(rows, columns=["phase", "accepted", "reviewed", "score"])
    return [pairs[row] for row in by_doubt(table.astype({"accepted": bool})).index[:limit]]


def of_same_events(chosen: pd.DataFrame, records: pd.DataFrame) -> pd.DataFrame:
    """Return the records of those events that have any of the `chosen` picks."""
    events = records.reindex(columns=["event_id"])["event_id"].fillna("")
    return records[events.isin(events[records["record_id"].isin(chosen["record_id"])])]


def neighbours(chosen: pd.DataFrame, picks: pd.DataFrame, records: pd.DataFrame) -> list[list[int]]:
    """Return for each `chosen` pick the rows of `picks` of its phase and event that lie nearest.

    Nearness is that of the stations, or else of the bounce points, or else of the distances.
    """
    columns = ["record_id", "event_id", "distance_deg", *_PLACES[0], *_PLACES[1]]
    by_record = records[records["status"] == "ok"].reindex(columns=columns).set_index("record_id")
    events = by_record["event_id"].fillna("")
    by_record = by_record.assign(event_id=events)[events.isin(events[chosen["record_id"]])]
    table = picks[["record_id", "phase"]].join(by_record, on="record_id", how="inner")
    alike = dict(list(table.groupby(["event_id", "phase"])))
    nearest = []
    for row, event, phase in table.loc[chosen.index, ["event_id", "phase"]].itertuples():
        others = alike[event, phase]
        apart = _apart_deg(others, others.index.get_loc(row))
        order = np.argsort(apart, kind="stable")[: NEIGHBOURS + 1]
        rows = others.index[order[np.isfinite(apart[order])]]
        nearest.append([other for other in rows if other != row][:NEIGHBOURS])
    return nearest


def _apart_deg(records: pd.DataFrame, row: int) -> np.ndarray:
    """Return how far each record lies from the one in this row, or NaN if that is not known."""
    for latitude, longitude in _PLACES:
        if pd.notna(records[latitude].iat[row]):
            points = geometry.unit_vectors(records[latitude], records[longitude])
            return geometry.distance_deg(points, points[row])
    distance_deg = records["distance_deg"].to_numpy(float)
    return np.abs(distance_deg - distance_deg[row])
