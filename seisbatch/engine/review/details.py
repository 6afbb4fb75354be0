"""What the report shows when a cap, a cell or a beam is clicked. Its size has a fixed bound."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from seisbatch.engine.gathering.blocks import ScanResults
from seisbatch.engine.review import items, sample
from seisbatch.methods.viewer import Viewer
from seisbatch.report.views import Group

#: The report holds so many groups, with the names of so many records for each.
MAX_GROUPS, MAX_NAMES = 1000, 12
#: For so many of those groups it also draws so many of the records.
DRAWN_GROUPS, DRAWN_RECORDS = 60, 4


def of_groups(
    groups: Sequence[Group], picks: pd.DataFrame, scan_results: ScanResults, viewer: Viewer | None
) -> list[items.Item]:
    """Return the details of the groups. Accepted ones come first, and then the fuller ones."""

    def priority(group: Group) -> tuple[bool, bool, int]:
        return not any(one.accepted for one in group.findings), not group.view, -group.size

    kept = sorted(groups, key=priority)[:MAX_GROUPS]
    listed = [_spread(group.members(), MAX_NAMES) for group in kept]
    picks = picks[picks["record_id"].isin({name for names in listed for name in names})]
    if viewer:
        picks = sample.judgeable(picks, viewer)
    keys = zip(picks["record_id"], picks["phase"], strict=True)
    row_of = dict(zip(keys, picks.index, strict=True))
    drawn = [
        {row_of.get((name, group.phase)) for name in _spread(names, DRAWN_RECORDS)}
        for group, names in zip(kept[:DRAWN_GROUPS], listed, strict=False)
    ]
    drawn_rows = sorted({row for rows in drawn for row in rows if row is not None})
    shown = items.with_views(picks.loc[drawn_rows], scan_results, viewer) if viewer else {}
    captions = {row: items.pick_caption(pick) for row, pick in picks.to_dict("index").items()}

    def record(name: str, phase: str, number: int) -> items.Item:
        row = row_of.get((name, phase))
        detail = {"caption": f"{name}: {captions[row]}" if row in captions else name}
        if number < len(drawn) and row in drawn[number] and row in shown:
            return {**detail, **shown[row].mark, "view": shown[row].view.packed(fine=False)}
        return detail

    return [
        {
            "name": group.name,
            "title": items.group_title(group),
            "findings": [items.finding_mark(finding) for finding in group.findings],
            "view": group.view().packed(fine=False) if group.view else None,
            "records_title": "Its records"
            if len(names) == group.size
            else f"{len(names)} of its records",
            "records": sorted(
                (record(name, group.phase, number) for name in names),
                key=lambda detail: "view" not in detail,
            ),
        }
        for number, (group, names) in enumerate(zip(kept, listed, strict=True))
    ]


def _spread(names: Sequence[str], count: int) -> list[str]:
    """Return up to `count` of the names, evenly spaced."""
    rows = np.linspace(0, len(names) - 1, min(count, len(names))).round().astype(int)
    return [str(names[row]) for row in rows]
