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

_COLUMNS = [
    *("stack", "cap_deg", "latitude", "longitude", "corrected", "count", "phase", "depth_km"),
    *(
        "depth_error_km",
        "sign",
        "amplitude",
        "amplitude_error",
        "q_value",
        "recurrence",
        "offset_s",
    ),
    *("error_s", "neighbours"),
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
    """`traces` has the arrays of the `stacks`, row for row."""
    table, plots, files = _table(stacks, peaks), [], {}
    volumes = [
        Volume.of(own, traces, table, settings)
        for _, own in stacks.groupby(["cap_deg", "corrected"])
    ]
    best = [own for own in volumes if own.corrected == stacks["corrected"].any()]
    placed = [own for own in best if own.radius_deg < WHOLE_DEG and own.placed]
    main = settings.family.main
    for whole in (own for own in best if own.radius_deg == WHOLE_DEG):
        plots.append(Plot("reflectivity", _PROFILE, partial(sections.profile, whole, main)))
    ends = settings.reflectors.sections or sections.through_fullest(placed)
    for number, line in enumerate(ends if placed else (), start=1):
        state = "corrected for crust and mantle" if placed[0].corrected else "not corrected"
        draw = partial(sections.cross_section, placed, line, main)
        plots.append(Plot(f"section-{number}", _SECTION.format(state=state), draw))
    for own in volumes:
        if own.radius_deg < WHOLE_DEG and own.placed:
            files[f"volumes/{own.name}.nc"] = own.netcdf(main)

    whole = table[
        (table["cap_deg"] == WHOLE_DEG) & (table["corrected"] == stacks["corrected"].any())
    ]
    others = table[(table["phase"] == settings.family.other) & (table["cap_deg"] < WHOLE_DEG)]
    lines = []
    if (stacks["cap_deg"] == WHOLE_DEG).any():
        found = [
            f"{r.depth_km:.0f} ± {r.depth_error_km:.1f} km ({r.amplitude:+.1%})"
            for r in whole.itertuples()
        ]
        lines.append(f"Reflectors in the stack of all records: {', '.join(found) or 'none'}")
    signs = [int((others["sign"] == sign).sum()) for sign in (1, -1)]
    lines.append(
        "Reflectors in single stacks beside the 410 and 660: "
        + ("{:,} positive and {:,} negative".format(*signs) if len(others) else "none")
    )
    paragraphs = [*(f"{line}." for line in lines), _NOTE.format(*settings.reflectors.depth_km)]
    listed = whole[["depth_km", "depth_error_km", "amplitude", "q_value"]].to_dict("records")
    return Summary(
        values={"reflectors": {"all_records": listed, "positive": signs[0], "negative": signs[1]}},
        lines=lines,
        tables={"reflectors": table},
        files=files,
        sections=[Section(title="Reflectors", paragraphs=paragraphs, plots=plots)],
    )


def _table(stacks: pd.DataFrame, peaks: pd.DataFrame) -> pd.DataFrame:
    stacks = stacks.rename(columns={"bounce_latitude": "latitude", "bounce_longitude": "longitude"})
    table = from_records(
        peaks[peaks["accepted"]], stacks, ["stack", "latitude", "longitude", "count"]
    )
    table = table.assign(sign=np.sign(table["amplitude"]).astype(int), neighbours=0)
    for (radius, *_), own in table.groupby(["cap_deg", "corrected", "sign"]):
        columns = (own[name].to_numpy(float) for name in ("latitude", "longitude", "depth_km"))
        reach_deg = min(1.5 * radius, WHOLE_DEG)
        agreeing = caps.agreeing_neighbours(*columns, reach_deg=reach_deg, tolerance=_SAME_KM)
        table.loc[own.index, "neighbours"] = agreeing
    table = table.sort_values(["corrected", "cap_deg", "stack", "depth_km"], ignore_index=True)
    return table[_COLUMNS].astype({"count": "Int64"})


def with_ranges(stacks: pd.DataFrame, table: pd.DataFrame, settings: JobSettings) -> pd.DataFrame:
    """The rows of stacks.csv, with each one's clearest other reflector in each range of the job."""
    others = table[table["phase"] == settings.family.other]
    others = others.loc[(others["amplitude_error"] / others["amplitude"].abs()).sort_values().index]
    rows = pd.MultiIndex.from_frame(stacks[["stack", "corrected"]])
    for name, limits in settings.reflectors.ranges_km.items():
        inside = others[others["depth_km"].between(*limits)].groupby(["stack", "corrected"]).first()
        depth, amplitude = (
            inside[own].reindex(rows).to_numpy() for own in ("depth_km", "amplitude")
        )
        stacks = stacks.assign(**{f"depth_{name}_km": depth, f"amplitude_{name}": amplitude})
    return stacks
