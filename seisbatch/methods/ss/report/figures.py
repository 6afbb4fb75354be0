"""Figures of single picks: time against distance, and the record section."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from seisbatch.earth import reflectors
from seisbatch.methods.protocol import Windows
from seisbatch.methods.ss.family import FAMILIES, of_phases
from seisbatch.methods.ss.prepare import RATE_HZ, REFERENCE_DEG
from seisbatch.methods.ss.report.trends import Trend
from seisbatch.report.style import BLUE, GREEN, GREY, ORANGE, RED, subplots

#: The colour of each phase's picks, by its name.
COLOURS = {
    name: colour
    for family in FAMILIES.values()
    for name, colour in zip(
        (family.main, *family.named, family.other), (GREEN, BLUE, RED, ORANGE), strict=True
    )
}
#: The record section magnifies all before this time, where the precursors are.
_MAGNIFIED_BEFORE_S = -60


def time_distance(
    picks: pd.DataFrame, trends: Mapping[str, Trend], span_s: tuple[float, float]
) -> Figure:
    """Draw accepted precursors, their trends and the models', beside a histogram at 120-130°."""
    figure, (axis, side) = subplots(1, 2, size=(10, 6), sharey=True, width_ratios=[4, 1])
    distance, offset = picks["distance_deg"].to_numpy(), picks["offset_s"].to_numpy()
    dots = _dots(len(picks))
    axis.scatter(distance, offset, color=GREY, label="other accepted picks", **dots)
    family = of_phases(list(trends))
    line_deg = np.linspace(
        min(100, distance.min(initial=100)), max(distance.max(initial=0), 160), 60
    )
    for phase, trend in trends.items():
        coloured = trend.members if trend.members.any() else (picks["phase"] == phase).to_numpy()
        axis.scatter(
            distance[coloured], offset[coloured], color=COLOURS[phase], label=phase, **dots
        )
        in_legend = phase == family.named[1]
        if trend.members.any():
            axis.plot(
                line_deg,
                trend.at(line_deg),
                "k-",
                linewidth=1.2,
                label="fit" if in_legend else None,
            )
        for model, name, style in (("iasp91", "iasp91", ":"), ("prem", "PREM", "--")):
            predicted = reflectors.model_offset_s(model, phase, line_deg)
            axis.plot(
                line_deg,
                predicted,
                "k",
                linestyle=style,
                linewidth=0.9,
                label=name if in_legend else None,
            )
    axis.set(xlabel="Distance (°)", ylabel=f"Time from {family.main} (s)", ylim=span_s)
    figure.legend(loc="outside upper center", ncols=6, markerscale=(24 / dots["s"]) ** 0.5)
    near = offset[(distance >= 120) & (distance <= 130)]
    side.hist(
        near, np.arange(*span_s, 1 if len(near) > 2000 else 4), orientation="horizontal", color=GREY
    )
    side.set(xlabel="Picks at 120–130°")
    return figure


def trend_steps(picks: pd.DataFrame, trends: Mapping[str, Trend], band_s: float) -> Figure:
    """Draw how each trend was found: its cluster, the first fit with its band, and the second."""
    fitted = {phase: trend for phase, trend in trends.items() if trend.members.any()}
    figure, axes = subplots(1, len(fitted), size=(10, 4), squeeze=False)
    distance, offset = picks["distance_deg"].to_numpy(), picks["offset_s"].to_numpy()
    dots = _dots(len(picks))
    for axis, (phase, trend) in zip(axes.flat, fitted.items(), strict=True):
        assert trend.first is not None
        ends = np.array([distance[trend.members].min(), distance[trend.members].max()])
        first = trend.first(ends - REFERENCE_DEG)
        second = trend.at(ends)
        near = np.abs(offset - second.mean()) < 35
        for rows, colour, label in (
            (near, GREY, "other picks"),
            (trend.members, "#9ccbea", "within the band"),
            (trend.cluster, BLUE, "densest cluster"),
        ):
            axis.scatter(distance[rows], offset[rows], color=colour, label=label, **dots)
        axis.plot(ends, first, color=RED, label="first fit")
        axis.plot(ends, first[:, None] + [-band_s, band_s], color=RED, linestyle=":", linewidth=0.8)
        axis.plot(ends, second, color="black", label="second fit")
        axis.set(
            title=phase,
            xlabel="Distance (°)",
            ylabel=f"Time from {2 * phase[0]} (s)",
            xlim=ends + np.array([-2, 2]),
        )
    handles = axes[0, 0].get_legend_handles_labels()
    figure.legend(
        *handles, loc="outside upper center", ncols=5, markerscale=(24 / dots["s"]) ** 0.5
    )
    return figure


def _dots(count: int) -> dict[str, Any]:
    """Return the style of a scatter plot of so many picks: the more, the smaller."""
    return {
        "s": float(np.clip(12000 / max(count, 1), 0.6, 16)),
        "linewidths": 0,
        "rasterized": True,
    }


def record_section(batches: Iterable[Windows], picks: pd.DataFrame, *, by_distance: bool) -> Figure:
    """Draw traces aligned on their SS pick and turned upright, with the precursors magnified.

    They are in order of distance. Each is labelled with its sensor and distance if `by_distance`,
    and otherwise with its file.
    """
    rows = [
        (batch[i : i + 1].table, batch.samples[i]) for batch in batches for i in range(len(batch))
    ]
    rows.sort(key=lambda row: (row[0]["distance_deg"][0], row[0]["record_id"][0]))
    figure, axis = subplots(size=(10, 1.6 + 0.2 * len(rows)))
    gain = 3 if by_distance else 10
    record_ids = [table["record_id"][0] for table, _ in rows]
    by_record = dict(tuple(picks[picks["record_id"].isin(record_ids)].groupby("record_id")))
    family = of_phases(list(picks["phase"][:1]))
    names = []
    for level, (table, samples) in enumerate(rows):
        record_picks = by_record[table["record_id"][0]]
        ss = record_picks[record_picks["phase"] == family.main].iloc[0]
        time = table["start_s"][0] + np.arange(len(samples)) / RATE_HZ - ss["time_s"]
        trace = samples * ss["polarity"] / np.abs(samples[np.abs(time) < 30]).max()
        magnified = np.where(time < _MAGNIFIED_BEFORE_S, gain, 1) * trace
        trace = np.clip(magnified, -1.3, 1.3) * 0.8 + level
        window_time = time + ss["time_s"]
        valid = (window_time >= table["first_s"][0]) & (window_time <= table["last_s"][0])
        axis.plot(
            time[valid], trace[valid], color="black" if ss["accepted"] else GREY, linewidth=0.6
        )
        for pick in record_picks[
            record_picks["accepted"] | (record_picks["phase"] != family.other)
        ].itertuples():
            offset_s = pick.time_s - ss["time_s"]
            colour = COLOURS.get(pick.phase, ORANGE)
            face = colour if pick.accepted else "none"
            axis.plot(
                offset_s,
                np.interp(offset_s, time, trace),
                "o",
                ms=4,
                color=colour,
                markerfacecolor=face,
            )
        sensor = table["record_id"][0].partition(".")[2]
        names.append(
            f"{sensor}  {table['distance_deg'][0]:.0f}°" if by_distance else table["source_file"][0]
        )
    distances = [table["distance_deg"][0] for table, _ in rows]
    for phase in family.named:
        predicted = reflectors.model_offset_s("iasp91", phase, distances)
        axis.plot(
            predicted, np.arange(len(rows)), color=COLOURS[phase], linewidth=0.7, linestyle=":"
        )
    for phase in (family.main, *family.named, family.other):
        label = "other precursor" if phase == family.other else phase
        axis.plot([], [], "o", ms=4, color=COLOURS[phase], label=label)
    axis.plot([], [], "o", ms=4, color="black", markerfacecolor="none", label="declined")
    axis.plot([], [], ":", color="black", label="iasp91")
    axis.axvline(_MAGNIFIED_BEFORE_S, color=GREY, linewidth=0.5)
    axis.set_yticks(range(len(rows)), names, fontsize=7)
    axis.set(
        xlabel=f"Time from the {family.main} pick (s); ×{gain} before {_MAGNIFIED_BEFORE_S} s",
        xlim=(-370, 80),
    )
    axis.set_ylim(-1.3, len(rows) + 0.3)
    figure.legend(loc="outside upper center", ncols=6)
    return figure
