"""The summary of an SS job: trends, a record section, and maps."""

from functools import partial

import numpy as np
import pandas as pd

from seisbatch.methods.protocol import Results, Summary
from seisbatch.methods.ss import figures, planted, topography
from seisbatch.methods.ss.settings import JobSettings
from seisbatch.methods.ss.trends import Trend, fit_trend
from seisbatch.report.page import Plot, Section

_SECTION_RECORDS = 60
_FROM_RECORDS = ["kind", "source_depth_km"]
_NEEDED = [*_FROM_RECORDS, "snr", "cap_deg", "first_s", "planted_s410s_s", "planted_s660s_s"]


def summarise(results: Results, settings: JobSettings) -> Summary:
    records = results.records[results.records["status"] == "ok"]
    records = records.reindex(columns=records.columns.union(_NEEDED, sort=False))
    picks = results.picks.join(records.set_index("record_id")[_FROM_RECORDS], on="record_id")
    precursors = picks[picks["accepted"] & (picks["phase"] != "SS")]
    singles = precursors[precursors["kind"] != "stack"]
    trends = _trends(singles, settings)
    mapped = pd.concat([_on_trends(singles, trends), precursors[precursors["kind"] == "stack"]])
    return Summary.join(
        "SS precursors",
        [
            _trend_summary(singles, trends, settings),
            _record_section(results, records, picks),
            _maps(records, mapped, settings),
            planted.compare(records, mapped),
        ],
    )


def _trends(picks: pd.DataFrame, settings: JobSettings) -> dict[str, Trend]:
    distance, offset = picks["distance_deg"].to_numpy(float), picks["offset_s"].to_numpy(float)
    weight = picks["quality"].fillna(picks["probability"]).fillna(1).to_numpy(float)
    return {
        phase: fit_trend(distance, offset, weight, window_s, settings.gather)
        for phase, window_s in settings.scan.phase_windows_s.items()
    }


def _on_trends(picks: pd.DataFrame, trends: dict[str, Trend]) -> pd.DataFrame:
    """Each trend's picks under its name; where there is no trend, the picks of that name."""
    return pd.concat(
        picks[trend.members].assign(phase=phase)
        if trend.members.any()
        else picks[picks["phase"] == phase]
        for phase, trend in trends.items()
    )


def _trend_summary(picks: pd.DataFrame, trends: dict[str, Trend], settings: JobSettings) -> Summary:
    values, lines, members = {}, [], []
    stacks = settings.prepare.input == "stacks"
    for phase, trend in trends.items():
        note = (
            "stacks share one distance, so there are too few picks at others"
            if stacks
            else trend.note
        )
        count = int(trend.members.sum())
        values[phase] = {
            "count": count,
            "slope_s_per_deg": trend.slope_s_per_deg,
            "offset_at_125_deg_s": trend.offset_at_125_deg_s,
            "scatter_s": trend.scatter_s,
            "note": note,
        }
        lines.append(
            f"{phase} trend: {trend.offset_at_125_deg_s:.1f} s at 125°, "
            f"{trend.slope_s_per_deg:.3f} s/°, scatter {trend.scatter_s:.1f} s, {count:,} picks"
            if count
            else f"{phase} has no trend: {note}"
        )
        own = picks.loc[trend.members, ["record_id", "distance_deg", "offset_s"]]
        members.append(
            own.assign(trend=phase, residual_s=own["offset_s"] - trend.at(own["distance_deg"]))
        )
    plot = Plot(
        "time-distance",
        "Accepted precursors against distance. Coloured picks lie on a trend, or, without one, "
        "are the best in their phase's window.",
        partial(figures.time_distance, picks, trends, settings.scan.precursors_s),
    )
    section = Section(
        title="Trends", paragraphs=[f"{line}." for line in lines], plots=[plot] * bool(len(picks))
    )
    return Summary(
        values={"trends": values},
        lines=[] if stacks else lines,
        tables={"trends": pd.concat(members)},
        sections=[section],
    )


def _record_section(results: Results, records: pd.DataFrame, picks: pd.DataFrame) -> Summary:
    """All records if they are few, and otherwise the clearest of each span of distance."""
    shown = records[
        records["first_s"].notna()
        & records["record_id"].isin(picks.loc[picks["phase"] == "SS", "record_id"])
    ]
    if not len(shown):
        return Summary()
    caption = "Each record with a candidate for SS. Grey traces are those whose SS was declined."
    by_distance = bool((shown["kind"] != "stack").any())
    if len(shown) > _SECTION_RECORDS:
        shown = shown.sort_values("distance_deg", kind="stable")
        spans = np.arange(len(shown)) * (_SECTION_RECORDS // 2) // len(shown)
        shown = shown.loc[shown["snr"].fillna(0).groupby(spans).idxmax()]
        caption = f"The record with the clearest SS from each of {len(shown)} equal groups."
    names = list(shown["record_id"])
    plot = Plot(
        "record-section",
        caption,
        lambda: figures.record_section(results.windows(names), picks, by_distance=by_distance),
    )
    return Summary(sections=[Section(title="Record section", plots=[plot])])


def _maps(records: pd.DataFrame, picks: pd.DataFrame, settings: JobSettings) -> Summary:
    picks = picks[picks["bounce_latitude"].notna() & picks["phase"].isin(topography.PHASES)]
    if not len(picks):
        note = "No accepted precursor has a bounce point, so there is nothing to map."
        return Summary(sections=[Section(title="Maps", paragraphs=[note])])
    plots, tables = [], {}
    if len(singles := picks[picks["kind"] != "stack"]):
        radius = settings.gather.map_cap_deg
        tables["caps"] = topography.caps_of_records(singles, radius)
        caption = f"Median of the single records' picks within {radius:g}° of each point."
        plots.append(topography.time_maps(tables["caps"], "map-records", caption, radius / 2.5))
    if len(stacked := picks[picks["kind"] == "stack"]):
        tables["stacks"] = topography.caps_of_stacks(records[records["kind"] == "stack"], stacked)
        for radius, table in tables["stacks"].groupby("cap_deg"):
            caption = f"Accepted picks on the stacks of {radius:g}° caps."
            plots.append(
                topography.time_maps(table, f"map-stacks-{radius:g}", caption, 0.75 * radius)
            )
    note = "Red is what heat does: a deep 410, a shallow 660, a thin zone. Grey has no pick."
    return Summary(tables=tables, sections=[Section(title="Maps", paragraphs=[note], plots=plots)])
