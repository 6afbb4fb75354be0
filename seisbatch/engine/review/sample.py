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
    picks = picks[~picks["phase"].isin(viewer.unjudged_phases)]
    accepted_first = picks.sort_values("accepted", ascending=False, kind="stable")
    return accepted_first.drop_duplicates(["record_id", "phase"]).sort_index()


def by_doubt(table: pd.DataFrame) -> pd.DataFrame:
    """Return picks or findings with the most doubtful first, and the reviewed ones last.

    The weakest accepted and the strongest declined ones of each phase take turns. Those that are
    declined whatever their score, and so have a q-value of 1, follow the other declined ones.

    >>> picks = pd.DataFrame({"phase": "P", "score": [9, 6, 4, 1]})
    >>> by_doubt(picks.assign(accepted=picks["score"] > 5))["score"].tolist()
    [6, 4, 9, 1]
    """
    values = table.reindex(columns=["score", "probability", "quality", "q_value"]).astype(float)
    score = values["score"].fillna(values["probability"]).fillna(values["quality"]).fillna(-np.inf)
    keys = pd.DataFrame(
        {
            "reviewed": is_reviewed(table),
            "declined": ~table["accepted"],
            "phase": table["phase"],
            "vetoed": ~table["accepted"] & (values["q_value"] >= 1),
            "from_limit": score.where(table["accepted"], -score),
        }
    ).sort_values(["vetoed", "from_limit"], kind="stable")
    keys["turn"] = keys.groupby(["reviewed", "declined", "phase"]).cumcount()
    return table.loc[keys.sort_values(["reviewed", "turn", "declined", "phase"]).index]


def most_doubtful(picks: pd.DataFrame, limit: int, *, whole_records: bool) -> pd.DataFrame:
    """Return up to `limit` picks. With `whole_records`, each brings the others of its record."""
    ranked = by_doubt(picks)
    if not whole_records:
        return ranked[:limit]
    names = ranked["record_id"].drop_duplicates()[:limit]
    turn = picks["record_id"].map(dict(zip(names, range(len(names)), strict=True))).dropna()
    return picks.loc[turn.sort_values(kind="stable").index[:limit]]


def doubtful_findings(groups: Sequence[Group], limit: int) -> list[tuple[Group, Finding]]:
    """Return up to `limit` findings of the groups that have a stack, the most doubtful first."""
    pairs = [(group, finding) for group in groups if group.view for finding in group.findings]
    rows = [(one.phase, one.accepted, one.reviewed, -one.q_value) for _, one in pairs]
    table = pd.DataFrame(rows, columns=["phase", "accepted", "reviewed", "score"])
    return [pairs[row] for row in by_doubt(table.astype({"accepted": bool})).index[:limit]]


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
