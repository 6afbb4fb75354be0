"""Compare the differential times that one station measured of sources in one place."""

from typing import Any

import numpy as np
import pandas as pd

from seisbatch.earth import geometry, groups
from seisbatch.methods.protocol import Summary
from seisbatch.report.page import Section

#: These are the columns of repeats.csv.
COLUMNS = [
    *("station", "source_latitude_deg", "source_longitude_deg", "source_depth_km", "events"),
    *("median_residual_s", "range_s", "scatter_s", "median_error_s"),
]
#: Sources are in one place if they lie within this of one of them, and in one layer of this depth.
_RADIUS_DEG, _LAYER_KM = 0.25, 30.0
#: A time with a larger error than this may be of any cycle, and is left out.
_MAX_ERROR_S = 0.3
_LISTED = 20
_EXPLANATION = (
    "Such rays share their path, so the scatter shows the true error of the timing and of the "
    "sources' places. repeats.csv has every station."
)


def summarise(times: pd.DataFrame, phases: str) -> Summary:
    """Return how well repeated sources agree, given the records' differential `times`."""
    table = _repeats(times)
    if not len(table):
        return Summary(tables={"repeats": table})
    line = (
        f"Repeated sources: {phases} agrees to a median of {table['range_s'].median():.2f} s, and "
        f"at worst {table['range_s'].max():.2f} s, on {len(table):,} paths"
    )
    listed = table.sort_values("events", ascending=False, kind="stable")[:_LISTED].round(2)
    return Summary(
        values={"repeats": {"paths": len(table), "median_range_s": table["range_s"].median()}},
        lines=[line],
        tables={"repeats": table},
        sections=[
            Section(title="Repeated sources", paragraphs=[f"{line}. {_EXPLANATION}"], table=listed)
        ],
    )


def _repeats(times: pd.DataFrame) -> pd.DataFrame:
    place = COLUMNS[1:4]
    times = times[times["corrected_error_s"] <= _MAX_ERROR_S].dropna(subset=place)
    if times["event_id"].nunique() < 2:
        return pd.DataFrame(columns=COLUMNS)
    events = times.drop_duplicates("event_id").set_index("event_id")[place]
    regions: dict[Any, Any] = {}
    for _, layer in events.groupby(np.round(events["source_depth_km"] / _LAYER_KM)):
        points = geometry.unit_vectors(*layer[place[:2]].to_numpy(float).T)
        for members in groups.by_radius(points, _RADIUS_DEG, 2, 200):
            regions |= dict.fromkeys(layer.index[members], layer.index[members[0]])
    codes = [record_id.partition(".")[2] for record_id in times["record_id"]]
    paths = times.assign(station=codes, region=times["event_id"].map(regions))
    table = paths.groupby(["station", "region"]).agg(
        **{name: (name, "mean") for name in place},
        events=("event_id", "nunique"),
        median_residual_s=("corrected_residual_s", "median"),
        range_s=("corrected_residual_s", np.ptp),
        scatter_s=("corrected_residual_s", "std"),
        median_error_s=("corrected_error_s", "median"),
    )
    return table[table["events"] > 1].reset_index()[COLUMNS]
