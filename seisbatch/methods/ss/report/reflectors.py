"""Reflectors at any depth and of either sign: their table, their volume, and their figures."""

from functools import partial

import numpy as np
import pandas as pd

from seisbatch.core.columns import Columns
from seisbatch.earth import caps
from seisbatch.methods.common import from_records
from seisbatch.methods.protocol import Summary
from seisbatch.methods.ss.imaging.binning import WHOLE_DEG
from seisbatch.methods.ss.report import sections
from seisbatch.methods.ss.report.volume import Volume
from seisbatch.methods.ss.settings import JobSettings
from seisbatch.report.page import Plot, Section

#: The columns that say whether a peak behaves as a reflector does.
TESTS = (
    *("events", "slowness_s_per_deg", "slowness_error_s_per_deg"),
    *("predicted_slowness_s_per_deg", "control_p_value"),
)
#: A peak that is declined for one of these reasons is most likely noise, and is not mentioned.
_AS_NOISE = ("high q-value", "does not recur")
_COLUMNS = [
    *("stack", "cap_deg", "latitude", "longitude", "corrected", "count", "phase", "depth_km"),
    *("depth_error_km", "sign", "amplitude", "amplitude_error", "q_value", "recurrence"),
    *("offset_s", "error_s", "neighbours", *TESTS),
]
#: Neighbouring caps show the same reflector if their depths agree this well.
_SAME_KM = 15.0
_NOTE = (
    "Each stack is searched from {:g} to {:g} km for reflectors of either sign, after the side "
    "lobes of clearer ones are taken out. A positive one is a rise of impedance with depth. "
    "reflectors.csv lists those that are accepted, and the folder volumes holds the reflectivity."
)
_PROFILE = (
    "All records in one stack. The band is twice the noise. Topography blurs this stack, so its "
    "amplitudes are lower than those of single caps."
)
_SECTION = (
    "Reflectivity without side lobes from A to B, {state}. Red is positive. Colours fade where "
    "they are below twice the noise, and grey has no stack. Marks are the accepted reflectors, "
    "with twice their error."
)


def summarise(
    stacks: pd.DataFrame, peaks: pd.DataFrame, traces: Columns, settings: JobSettings
) -> Summary:
    """Return the table of accepted reflectors, their volumes, and the figures of both.

    `stacks` and `peaks` come from `imaging.judge.judged`. `traces` has the arrays of the `stacks`,
    row for row. If any stacks are corrected, the figures show those.
    """
    table = _table(stacks, peaks)
    plots, files = [], {}
    corrected = bool(stacks["corrected"].any())
    volumes = [
        Volume.of(group, traces, table, settings)
        for _, group in stacks.groupby(["cap_deg", "corrected"])
    ]
    drawn = [volume for volume in volumes if volume.corrected == corrected]
    placed = [volume for volume in drawn if volume.radius_deg < WHOLE_DEG and volume.placed]
    main = settings.family.main
    for volume in drawn:
        if volume.radius_deg == WHOLE_DEG:
            plots.append(Plot("reflectivity", _PROFILE, partial(sections.profile, volume, main)))
    ends = settings.reflectors.sections or sections.through_fullest(placed)
    for number, line in enumerate(ends if placed else (), start=1):
        state = "corrected for crust and mantle" if placed[0].corrected else "not corrected"
        draw = partial(sections.cross_section, placed, line, main)
        plots.append(Plot(f"section-{number}", _SECTION.format(state=state), draw))
    for volume in volumes:
        if volume.radius_deg < WHOLE_DEG and volume.placed:
            files[f"volumes/{volume.name}.nc"] = volume.netcdf(main)

    whole = table[(table["cap_deg"] == WHOLE_DEG) & (table["corrected"] == corrected)]
    others = table[(table["phase"] == settings.family.other) & (table["cap_deg"] < WHOLE_DEG)]
    lines = []
    declined = peaks[:0]
    if (stacks["cap_deg"] == WHOLE_DEG).any():
        of_whole = (peaks["cap_deg"] == WHOLE_DEG) & (peaks["corrected"] == corrected)
        declined = peaks[of_whole & ~peaks["declined"].isin(["", *_AS_NOISE])]
        lines = _whole_lines(whole, declined, corrected)
        if not np.isfinite(traces["noise"][(stacks["cap_deg"] == WHOLE_DEG).to_numpy()]).any():
            lines[0] += "; they come from too few events and places for their noise to be measured"
    signs = [int((others["sign"] == sign).sum()) for sign in (1, -1)]
    lines.append(
        "Reflectors in single stacks beside the 410 and 660: "
        + ("{:,} positive and {:,} negative".format(*signs) if len(others) else "none")
    )
    paragraphs = [*(f"{line}." for line in lines), _NOTE.format(*settings.reflectors.depth_km)]
    shown = ["depth_km", "depth_error_km", "amplitude", "q_value", *TESTS]
    values = {
        "all_records": whole[shown].to_dict("records"),
        "declined": declined[[*shown, "declined"]].to_dict("records"),
        "positive": signs[0],
        "negative": signs[1],
    }
    return Summary(
        values={"reflectors": values},
        lines=lines,
        tables={"reflectors": table},
        files=files,
        sections=[Section(title="Reflectors", paragraphs=paragraphs, plots=plots)],
    )


def _whole_lines(accepted: pd.DataFrame, declined: pd.DataFrame, corrected: bool) -> list[str]:
    """Say what the stack of all records shows, and which of its clear peaks are no reflectors."""
    reflectors = [
        f"{row.depth_km:.0f} ± {row.depth_error_km:.1f} km ({row.amplitude:+.1%})"
        for row in accepted.itertuples()
    ]
    stack = "corrected stack" if corrected else "stack"
    lines = [f"Reflectors in the {stack} of all records: {', '.join(reflectors) or 'none'}"]
    lone = [f"{depth:.0f}" for depth in accepted.loc[accepted["events"] == 1, "depth_km"]]
    if lone:
        lines.append(f"Resting on one event, with a doubled error: {' and '.join(lone)} km")
    peaks = [
        f"{row.depth_km:.0f} km ({row.amplitude:+.1%}; {row.declined})"
        for row in declined.sort_values("depth_km").itertuples()
    ]
    if peaks:
        lines.append(f"Peaks of that stack that are declined: {', '.join(peaks)}")
    return lines


def _table(stacks: pd.DataFrame, peaks: pd.DataFrame) -> pd.DataFrame:
    """Return reflectors.csv: each accepted peak, with the number of neighbours that agree."""
    stacks = stacks.rename(columns={"bounce_latitude": "latitude", "bounce_longitude": "longitude"})
    table = from_records(
        peaks[peaks["accepted"]], stacks, ["stack", "latitude", "longitude", "count"]
    )
    table = table.assign(sign=np.sign(table["amplitude"]).astype(int), neighbours=0)
    for (radius, *_), group in table.groupby(["cap_deg", "corrected", "sign"]):
        columns = (group[name].to_numpy(float) for name in ("latitude", "longitude", "depth_km"))
        reach_deg = min(1.5 * radius, WHOLE_DEG)
        agreeing = caps.agreeing_neighbours(*columns, reach_deg=reach_deg, tolerance=_SAME_KM)
        table.loc[group.index, "neighbours"] = agreeing
    table = table.sort_values(["corrected", "cap_deg", "stack", "depth_km"], ignore_index=True)
    return table[_COLUMNS].astype({"count": "Int64", "events": "Int64"})


def with_ranges(stacks: pd.DataFrame, table: pd.DataFrame, settings: JobSettings) -> pd.DataFrame:
    """Return stacks.csv with each row's clearest other reflector in each range of the job.

    `table` is that of reflectors.csv, and the ranges are those of `reflectors.ranges_km`.
    """
    others = table[table["phase"] == settings.family.other]
    others = others.loc[(others["amplitude_error"] / others["amplitude"].abs()).sort_values().index]
    rows = pd.MultiIndex.from_frame(stacks[["stack", "corrected"]])
    for name, limits in settings.reflectors.ranges_km.items():
        inside = others[others["depth_km"].between(*limits)].groupby(["stack", "corrected"]).first()
        depth, amplitude = (
            inside[column].reindex(rows).to_numpy() for column in ("depth_km", "amplitude")
        )
        stacks = stacks.assign(**{f"depth_{name}_km": depth, f"amplitude_{name}": amplitude})
    return stacks
