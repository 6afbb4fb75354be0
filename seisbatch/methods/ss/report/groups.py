"""The caps as the report shows them on a click, and as a reviewer judges them."""

from collections.abc import Mapping
from functools import partial

import numpy as np
import pandas as pd

from seisbatch.core.columns import Columns
from seisbatch.earth.caps import within
from seisbatch.methods.ss.imaging.judge import cap_names
from seisbatch.methods.ss.imaging.measure import OTHER
from seisbatch.methods.ss.physics.depths import Depths
from seisbatch.methods.ss.physics.moveout import TIME_S
from seisbatch.methods.ss.settings import JobSettings
from seisbatch.report.views import Finding, Group, View, Waveform

#: A stack is shown at these times from the main phase, which would otherwise dwarf the rest.
_FOCUS_S = {"SS": (-330.0, -75.0), "PP": (-200.0, -50.0)}
_BOUNCE = ["bounce_latitude", "bounce_longitude"]


def of_stacks(
    stacks: pd.DataFrame,
    peaks: pd.DataFrame,
    combined: Mapping[str, Columns],
    settings: JobSettings,
) -> list[Group]:
    """Return a group for each cap. One that is also stacked with corrections shows that stack.

    A ready-made stack has no findings here, since its picks are judged as a record's are.
    """
    family = settings.family
    members = dict(zip(combined["members"]["name"], combined["members"]["rows"], strict=True))
    record_ids = combined["stacked_records"]["record_id"]
    findings: dict[str, list[Finding]] = {}
    for peak in peaks[(peaks["kind"] < OTHER) & ~peaks["given"]].sort_values("kind").itertuples():
        finding = Finding(
            phase=peak.phase,
            position=peak.offset_s,
            error=peak.error_s,
            accepted=peak.accepted,
            declined=peak.declined,
            q_value=peak.q_value,
            result=f"peak at {peak.depth_km:.0f} ± {peak.depth_error_km:.0f} km",
            reviewed=peak.reviewed,
        )
        findings.setdefault(peak.record_id, []).append(finding)
    predicted = dict(zip(family.named, Depths.of(settings).time_s([410, 660]), strict=True))

    def view(row: int, *, corrected: bool) -> View:
        label = "corrected for crust and mantle" if corrected else ""
        return View(
            waveform=Waveform(combined["stacks"]["trace"][row], TIME_S[0], 1.0, label),
            axis=f"Time from {family.main} at 125° (s)",
            focus=_FOCUS_S[family.main],
            predicted=predicted,
        )

    shown = stacks.assign(name=cap_names(stacks)).drop_duplicates("name", keep="last")
    return [
        Group(
            name=stack.name,
            noun="stack" if stack.given else "cap",
            phase=family.named[0],
            size=len(members[stack.name]),
            members=partial(record_ids.take, members[stack.name]),
            view=partial(view, stack.Index, corrected=stack.corrected),
            findings=findings.get(stack.record_id, ()),
        )
        for stack in shown.itertuples()
    ]


def names_of_medians(caps: pd.DataFrame) -> list[str]:
    """Return a name for each cap of single picks."""
    places = caps[["cap_deg", "latitude", "longitude"]].itertuples(index=False)
    return [f"picks{radius:g}_{north:+.2f}_{east:+.2f}" for radius, north, east in places]


def of_medians(caps: pd.DataFrame, picks: pd.DataFrame, phase: str) -> list[Group]:
    """Return a group for each cap of single picks, with the records of those `picks`."""
    records = picks[["record_id", *_BOUNCE]].drop_duplicates("record_id")
    caps = caps.drop_duplicates(["latitude", "longitude"])
    bounce = records[_BOUNCE].to_numpy(float).T
    circles = caps[["latitude", "longitude", "cap_deg"]].to_numpy(float)
    members = [rows.astype(np.int32) for rows in within(*bounce, *circles.T)]
    record_ids = records["record_id"].array
    return [
        Group(
            name=name,
            noun="cap",
            phase=phase,
            size=len(rows),
            members=partial(record_ids.take, rows),
        )
        for name, rows in zip(names_of_medians(caps), members, strict=True)
    ]
