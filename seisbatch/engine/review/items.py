"""Turn picks and findings into the items of a page: their waveforms, marks and captions."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from seisbatch.dsp import batch
from seisbatch.engine.gathering.blocks import ScanResults
from seisbatch.errors import DamagedFileError
from seisbatch.methods.protocol import Windows
from seisbatch.methods.viewer import Viewer
from seisbatch.report.views import Finding, Group, View, rounded

#: A page is given its items as JSON.
Item = dict[str, Any]


@dataclass(frozen=True)
class Shown:
    """A pick, with its view and the window of that."""

    pick: Mapping[str, Any]
    view: View
    window: Windows

    @property
    def mark(self) -> Item:
        """Return what is drawn of the pick itself."""
        pick = self.pick
        return {
            "position": rounded(pick["time_s"]),
            "error": rounded(pick.get("error_s")),
            "accepted": bool(pick["accepted"]),
        }


def with_views(
    picks: pd.DataFrame, scan_results: ScanResults, viewer: Viewer, *, decoys: bool = False
) -> dict[Any, Shown]:
    """Return the picks with their views, by their index. Those without a waveform are left out.

    With `decoys`, the picks may also be those of decoy windows.
    """
    by_record: dict[str, dict[Any, Any]] = {}
    for row, pick in picks.to_dict("index").items():
        by_record.setdefault(pick["record_id"], {})[row] = pick
    shown = {}
    for windows in scan_results.windows(list(by_record), decoys=decoys):
        for number, name in enumerate(windows.table["record_id"]):
            window = windows[number : number + 1]
            for row, pick in by_record[name].items():
                if view := viewer.view(pick, window):
                    shown[row] = Shown(pick, view.around(pick["time_s"]), window)
    return shown


def with_record(shown: Sequence[Shown], scan_results: ScanResults, viewer: Viewer) -> list[Shown]:
    """Return the picks with what the viewer adds from their records, where that can be done."""
    if type(viewer).with_record is Viewer.with_record:
        return list(shown)
    with suppress(DamagedFileError):
        names = [one.pick["record_id"] for one in shown]
        records = {record.id: record for record in scan_results.records(names)}
        views = batch.together(
            [
                viewer.with_record(one.view, records[one.pick["record_id"]], one.window)
                for one in shown
            ]
        )
        return [
            replace(one, view=view) if isinstance(view, View) else one
            for one, view in zip(shown, views, strict=True)
        ]
    return list(shown)


def of_pick(shown: Shown, neighbours: Sequence[Shown], viewer: Viewer, checksum: str) -> Item:
    """Return the item of a pick that is to be judged."""
    pick, view = shown.pick, shown.view
    polarity = rounded(pick.get("polarity"))
    return {
        **shown.mark,
        "name": {"record_id": pick["record_id"], "phase": pick["phase"]},
        "title": f"{pick['record_id']}, {pick['phase']}",
        "caption": pick_caption(pick),
        "checksum": checksum,
        "reference_ms": int(shown.window.table["reference_ns"][0]) / 1e6,
        "step": viewer.step_s or view.waveform.step,
        "polarity": int(polarity) if polarity else None,
        "view": view.packed(),
        "neighbours": [_as_neighbour(other, view) for other in neighbours],
    }


def _as_neighbour(other: Shown, view: View) -> Item:
    """Return a neighbour on the axis of `view`, with its phase due at the same position."""
    shift = view.expected - other.view.expected
    label = ", ".join([other.pick["record_id"], *_distance(other.pick)])
    waveform = replace(other.view.waveform, label=label).moved(shift).between(*view.focus)
    position = rounded(other.pick["time_s"] + shift)
    return {**other.mark, "position": position, "waveform": waveform.packed()}


def of_finding(group: Group, finding: Finding) -> Item:
    """Return the item of a beam's or a stack's finding."""
    assert group.view
    return {
        **finding_mark(finding),
        "name": {"group_id": group.name, "phase": finding.phase},
        "title": f"{group_title(group)}, {finding.phase}",
        "acceptable": bool(finding.acceptable),
        "view": group.view().around(finding.position).packed(),
    }


def finding_mark(finding: Finding) -> Item:
    """Return what is drawn and said of a finding."""
    parts = [finding.result, *_q_value(finding.q_value)]
    status = _status(finding.accepted, finding.declined, reviewed=finding.reviewed)
    return {
        "position": rounded(finding.position),
        "error": rounded(finding.error),
        "accepted": bool(finding.accepted),
        "caption": "; ".join([f"{finding.phase} is {status}", *filter(None, parts)]),
    }


def group_title(group: Group) -> str:
    """Return a group's kind, name and size."""
    records = "1 record" if group.size == 1 else f"{group.size:,} records"
    return f"{group.noun.capitalize()} {group.name} ({records})"


def pick_caption(pick: Mapping[str, Any]) -> str:
    """Return a line on a pick: its fate, its time, its scores and its distance."""
    status = _status(pick["accepted"], pick.get("declined"), reviewed=pick.get("reviewed") is True)
    offset_s, error_s = (rounded(pick.get(name)) for name in ("offset_s", "error_s"))
    parts = [f"{pick['phase']} is {status}"]
    if offset_s is not None:
        parts.append(f"offset {offset_s:.2f}" + (f" ± {error_s:.2f} s" if error_s else " s"))
    if polarity := rounded(pick.get("polarity")):
        parts.append("polarity +" if polarity > 0 else "polarity −")
    if (probability := rounded(pick.get("probability"))) is not None:
        parts.append(f"probability {probability:.2f}")
    return "; ".join([*parts, *_q_value(pick.get("q_value")), *_distance(pick)])


def _status(accepted: bool, declined: Any, *, reviewed: bool) -> str:
    if reviewed:
        return f"{'accepted' if accepted else 'rejected'} by a stored verdict"
    if accepted:
        return "accepted"
    return f"declined ({declined})" if isinstance(declined, str) and declined else "declined"


def _q_value(q_value: float | None) -> list[str]:
    return [] if rounded(q_value) is None else [f"q-value {q_value:.2g}"]


def _distance(pick: Mapping[str, Any]) -> list[str]:
    distance_deg = pick.get("distance_deg", math.nan)
    if rounded(distance_deg) is None:
        return []
    return [f"distance {distance_deg:.{2 if distance_deg < 10 else 1}f}°"]
