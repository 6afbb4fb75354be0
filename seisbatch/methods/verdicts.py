"""Let a reviewer's verdicts overrule the picker, and the tests of beams and stacks."""

import numpy as np
import pandas as pd

from seisbatch.core.times import NO_TIME, NS

#: This is the reason in `declined` for all that a reviewer has rejected.
REJECTED = "rejected by the reviewer"
#: If there are verdicts on beams or stacks, `judge_groups` is given them as a table of this name.
GROUP_VERDICTS = "group_verdicts"
#: The engine gives these columns to the candidates of a block that has verdicts. `verdict` is 1 for
#: accepted, 0 for rejected and NaN for none.
ATTACHED_COLUMNS = ["verdict", "verdict_time_ns", "verdict_polarity", "verdict_added"]
#: Times are written to the millisecond, so a smaller difference is no move.
_SAME_TIME_S = 0.001
_MOVED_COLUMNS = ("time_s", "offset_s", "peak_offset_s")


def apply_verdicts(picks: pd.DataFrame) -> pd.DataFrame:
    """Return judged picks with the reviewer's times, polarities and verdicts in the picker's place.

    The engine calls it after `judge`. A method calls it earlier, if it works anything out from a
    pick's time or from `accepted`.

    Args:
        picks: Picks that have `accepted`. Without the `ATTACHED_COLUMNS` they are returned as is.

    Returns:
        The picks with `reviewed`, with the distance `moved_s`, and with `picker_accepted`.

    >>> picks = pd.DataFrame({"accepted": [True], "time_s": 1.0, "time_ns": 5 * NS, "verdict": 1})
    >>> picks = picks.assign(verdict_time_ns=7 * NS, verdict_polarity=0, verdict_added=False)
    >>> apply_verdicts(picks)[["time_s", "moved_s", "reviewed"]].to_dict("records")
    [{'time_s': 3.0, 'moved_s': 2.0, 'reviewed': True}]
    """
    if "verdict" not in picks:
        return picks
    reviewed = picks["verdict"].notna()
    accepted = picks["verdict"] == 1
    timed = accepted & (picks["verdict_time_ns"] != NO_TIME) & (picks["time_ns"] != NO_TIME)
    time_ns = picks["verdict_time_ns"].where(timed, picks["time_ns"])
    shift_s = (time_ns - picks["time_ns"]) / NS
    moved = shift_s.abs() > _SAME_TIME_S
    shift_s = shift_s.where(moved, 0.0)
    changed = {name: picks[name] + shift_s for name in _MOVED_COLUMNS if name in picks}
    if "polarity" in picks:
        given = accepted & (picks["verdict_polarity"] != 0)
        changed["polarity"] = picks["polarity"].mask(given, picks["verdict_polarity"])
    if "q_value" in picks:
        changed["q_value"] = picks["q_value"].mask(picks["verdict_added"])
    declined = picks.get("declined", pd.Series("", picks.index))
    return picks.drop(columns=ATTACHED_COLUMNS).assign(
        **changed,
        time_ns=time_ns.where(moved, picks["time_ns"]),
        moved_s=shift_s,
        reviewed=reviewed,
        picker_accepted=picks["accepted"] & ~picks["verdict_added"],
        accepted=picks["accepted"].where(~reviewed, accepted).astype(bool),
        declined=declined.astype(object).mask(reviewed, np.where(accepted, "", REJECTED)),
    )


def is_reviewed(table: pd.DataFrame) -> pd.Series:
    """Return which picks, beams or stacks a reviewer has decided."""
    return table.reindex(columns=["reviewed"])["reviewed"].eq(True)


def is_rejected(table: pd.DataFrame) -> pd.Series:
    """Return which picks, beams or stacks a reviewer has rejected."""
    return is_reviewed(table) & ~table["accepted"].astype(bool)


def moved_s(picks: pd.DataFrame) -> pd.Series:
    """Return how much later than the picker a reviewer has put each pick, or 0."""
    return picks.reindex(columns=["moved_s"])["moved_s"].astype(float).fillna(0)


def picker_accepted(table: pd.DataFrame) -> pd.Series:
    """Return which picks, beams or stacks were accepted before any review."""
    before = table.reindex(columns=["picker_accepted"])["picker_accepted"]
    return before.eq(True).where(before.notna(), table["accepted"]).astype(bool)


def apply_group_verdicts(
    table: pd.DataFrame,
    names: pd.Series,
    verdicts: pd.DataFrame | None,
    acceptable: pd.Series | bool = True,
) -> pd.DataFrame:
    """Return the findings of beams or stacks, with `reviewed` and the reviewer's verdicts.

    Args:
        table: A row for each finding, with `phase`, `accepted` and `declined`.
        names: The name of each row's group.
        verdicts: The table `GROUP_VERDICTS`, with `group_id`, `phase` and `accepted`.
        acceptable: Which rows have the measurements that an accepted one needs.
    """
    given = {}
    if verdicts is not None and len(verdicts):
        given = verdicts.set_index(["group_id", "phase"])["accepted"].to_dict()
    keys = zip(names, table["phase"], strict=True)
    verdict = pd.Series([given.get(key, np.nan) for key in keys], table.index, float)
    accepted = verdict.eq(1) & acceptable
    reviewed = accepted | verdict.eq(0)
    return table.assign(
        reviewed=reviewed,
        picker_accepted=table["accepted"],
        accepted=table["accepted"].where(~reviewed, accepted).astype(bool),
        declined=table["declined"].astype(object).mask(reviewed, np.where(accepted, "", REJECTED)),
    )
