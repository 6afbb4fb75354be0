"""Hand the stored verdicts to the candidates of a block, before the method judges them."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from seisbatch.core.times import NO_TIME, NS
from seisbatch.engine.review.store import Verdict


def attach_verdicts(
    picks: pd.DataFrame, verdicts: Sequence[Verdict], references_ns: Mapping[str, int]
) -> pd.DataFrame:
    """Return the candidates with the columns that `methods.verdicts.apply_verdicts` reads.

    A verdict speaks for all candidates of its record and phase. An accepted one goes to the nearest
    of them, or makes a new one if the picker has found none.

    Args:
        picks: The candidates of some whole records.
        verdicts: The verdicts on those records.
        references_ns: The reference time of each record's window, in the order of the records.
    """
    if not verdicts or not len(picks):
        return picks
    picks = _with_missing(picks, verdicts, references_ns)
    rows_of = picks.groupby(["record_id", "phase"]).indices
    picked_ns = picks["time_ns"].to_numpy(float)
    decisions = np.full(len(picks), np.nan)
    times_ns, polarities = np.full(len(picks), NO_TIME), np.zeros(len(picks), int)
    grades = np.full(len(picks), "", object)
    for verdict in verdicts:
        rows = rows_of.get((verdict.record_id, verdict.phase))
        if rows is None:
            continue
        decisions[rows], grades[rows] = 0, verdict.grade
        if verdict.accepted:
            row = rows[0]
            if verdict.time_ns is not None:
                row = rows[np.abs(picked_ns[rows] - verdict.time_ns).argmin()]
                times_ns[row] = verdict.time_ns
            decisions[row], polarities[row] = 1, verdict.polarity
    return picks.assign(
        verdict=decisions,
        verdict_time_ns=times_ns,
        verdict_polarity=polarities,
        verdict_grade=grades,
    )


def _with_missing(
    picks: pd.DataFrame, verdicts: Sequence[Verdict], references_ns: Mapping[str, int]
) -> pd.DataFrame:
    """Return the candidates, and one more for each accepted time that has none."""
    picks = picks.assign(verdict_added=False)
    found = set(zip(picks["record_id"], picks["phase"], strict=True))
    firsts = picks.drop_duplicates("record_id").set_index("record_id")
    added = []
    for verdict in verdicts:
        if verdict.time_ns is None or (verdict.record_id, verdict.phase) in found:
            continue
        time_s = (verdict.time_ns - references_ns[verdict.record_id]) / NS
        first = firsts.loc[verdict.record_id] if verdict.record_id in firsts.index else {}
        row = {
            "record_id": verdict.record_id,
            "phase": verdict.phase,
            "time_ns": verdict.time_ns,
            "time_s": time_s,
            "offset_s": time_s + first.get("offset_s", 0) - first.get("time_s", 0),
            "polarity": first.get("polarity", 1),
            "verdict_added": True,
        }
        added.append({name: value for name, value in row.items() if name in picks})
    if not added:
        return picks
    order = {name: number for number, name in enumerate(references_ns)}
    return pd.concat([picks, pd.DataFrame(added)]).sort_values(
        "record_id", key=lambda names: names.map(order), kind="stable", ignore_index=True
    )
