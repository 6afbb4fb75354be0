"""On a simulated archive: what was recovered, against what was planted."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from seisbatch.earth import caps
from seisbatch.methods.protocol import Summary
from seisbatch.methods.results import rows_of
from seisbatch.methods.ss.family import SS, Family, column
from seisbatch.methods.ss.report.figures import COLOURS
from seisbatch.methods.ss.report.topography import reduced_s
from seisbatch.report.page import Plot, Section
from seisbatch.report.style import subplots

#: A cap with this many records counts as well covered.
WELL_COVERED = 30

#: Planted and recovered values, by phase.
Pairs = dict[str, tuple[np.ndarray, np.ndarray]]


def compare(
    records: pd.DataFrame,
    picks: pd.DataFrame,
    stacks: pd.DataFrame | None,
    model: str,
    family: Family = SS,
) -> Summary:
    """Compare the recovered times and depths with the planted ones. Real records give nothing.

    `picks` are those that the maps use, and `stacks` is the table of this job's own stacks.
    """
    records = records[records["planted_410_km"].notna()]
    times = _times(records, picks, model, family)
    depths: Pairs = {}
    errors: dict[str, np.ndarray] = {}
    if stacks is not None and len(records):
        depths, errors = _depths(records, stacks, family)
    values: dict[str, Any] = {}
    lines, plots = [], []
    for name, pairs, quantity, unit, noun in (
        ("picks", times, "{} at 125°", "s", "single picks"),
        ("stacks", depths, "Depth from {}", "km", f"caps of {WELL_COVERED} records or more"),
    ):
        for phase, (planted, recovered) in pairs.items():
            correlation = np.corrcoef(planted, recovered)[0, 1] if planted.std() > 0.01 else np.nan
            row: dict[str, Any] = {
                "count": len(recovered),
                f"median_error_{unit}": np.median(np.abs(recovered - planted)),
                f"rms_error_{unit}": np.sqrt(np.mean((recovered - planted) ** 2)),
                "correlation": correlation,
            }
            values.setdefault(name, {})[phase] = row
            covered = ""
            if name == "stacks":
                row["covered"] = np.mean(np.abs(recovered - planted) <= 1.96 * errors[phase])
                covered = f", {row['covered']:.0%} within their 95% interval"
            lines.append(
                f"{quantity.format(phase)}: "
                f"planted {planted.mean():.1f} ± {planted.std():.1f} {unit}, "
                f"recovered {recovered.mean():.1f} ± {recovered.std():.1f} {unit}; "
                f"RMS error {row[f'rms_error_{unit}']:.1f} {unit}, "
                f"correlation {row['correlation']:.2f}{covered} ({len(recovered):,} {noun})"
            )
        if pairs:
            caption = f"Recovered against planted, for the {noun}."
            plots.append(Plot(f"planted-{name}", caption, partial(_scatter, pairs, unit)))
    if not values:
        return Summary()
    section = Section(title="Recovered against planted", paragraphs=lines, plots=plots)
    return Summary(values={"planted": values}, lines=lines, sections=[section])


def _times(records: pd.DataFrame, picks: pd.DataFrame, model: str, family: Family) -> Pairs:
    """Return the planted and the picked times of each named precursor, moved to 125°."""
    pairs = {}
    rows = rows_of(picks["record_id"], records["record_id"])
    for phase in family.named:
        truth = records[f"planted_{column(phase)}_s"].to_numpy()
        wanted = (picks["phase"] == phase).to_numpy() & (rows >= 0)
        picked = picks[["offset_s", "distance_deg", "source_depth_km"]][wanted]
        if len(picked) >= 3:
            planted = picked.assign(offset_s=truth[rows[wanted]])
            pairs[phase] = reduced_s(planted, phase, model), reduced_s(picked, phase, model)
    return pairs


def _depths(
    records: pd.DataFrame, stacks: pd.DataFrame, family: Family
) -> tuple[Pairs, dict[str, np.ndarray]]:
    """Return the planted and recovered depths of well covered caps, and their stated errors.

    A cap's planted depth is the mean over its bounce points.
    """
    stacks = stacks[(stacks["count"] >= WELL_COVERED) & ~stacks["corrected"]]
    bounce = (records[name].to_numpy(float) for name in ("bounce_latitude", "bounce_longitude"))
    inside = caps.within(
        *bounce, *(stacks[name].to_numpy(float) for name in ("latitude", "longitude", "cap_deg"))
    )
    pairs, errors = {}, {}
    held = np.array([len(rows) > 0 for rows in inside], bool)  # a cap that has grown may hold none
    stacks = stacks[held]
    inside = [rows for rows in inside if len(rows)]
    for phase in family.named:
        truth = records[f"planted_{phase[1:4]}_km"].to_numpy()
        recovered = stacks[f"depth_{phase[1:4]}_km"].to_numpy(float)
        known = np.isfinite(recovered)
        if known.sum() >= 3:
            pairs[phase] = (
                np.array([truth[rows].mean() for rows in inside])[known],
                recovered[known],
            )
            errors[phase] = stacks[f"depth_{phase[1:4]}_error_km"].to_numpy(float)[known]
    return pairs, errors


def _scatter(pairs: Pairs, unit: str) -> Figure:
    figure, axes = subplots(1, len(pairs), size=(8, 3.8), squeeze=False)
    for axis, (phase, (planted, recovered)) in zip(axes.flat, pairs.items(), strict=True):
        axis.scatter(planted, recovered, s=5, color=COLOURS[phase], linewidths=0, alpha=0.6)
        axis.axline((planted[0], planted[0]), slope=1, color="black", linewidth=0.7)
        axis.set(title=phase, xlabel=f"Planted ({unit})", ylabel=f"Recovered ({unit})")
    return figure
