"""The summary of an SS or PP job: trends, waveforms, stacks and maps."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from seisbatch.earth import reflectors
from seisbatch.methods.claims import control_moveout, events_of, false_share
from seisbatch.methods.protocol import GatherResults, Summary
from seisbatch.methods.results import rows_of
from seisbatch.methods.ss.family import Family
from seisbatch.methods.ss.judge import as_520
from seisbatch.methods.ss.physics import ellipticity
from seisbatch.methods.ss.physics.depths import Depths
from seisbatch.methods.ss.report import (
    figures,
    groups,
    maps,
    planted,
    stacks,
    topography,
    waveforms,
)
from seisbatch.methods.ss.report.trends import Trend, bunched, fit_trend
from seisbatch.methods.ss.settings import JobSettings
from seisbatch.report.page import Plot, Section

_FROM_RECORDS = ["kind", "source_depth_km", "period_s", "event_id"]
#: A trend's slope must lie between these shares of the model's. A foreshock has none.
_SLOPE_SHARES = (0.5, 2.0)
#: The summary reads only these columns of the records, and these of the single records' picks.
_RECORD_COLUMNS = [
    *("record_id", "snr", "distance_deg", "bounce_latitude", "bounce_longitude", *_FROM_RECORDS),
    *("cap_deg", "count", "largest_precursor", *ellipticity.COLUMNS),
    *("planted_s410s_s", "planted_s660s_s", "planted_410_km", "planted_660_km"),
]
_PICK_COLUMNS = [
    *("record_id", "phase", "accepted", "offset_s", "error_s", "quality", "probability"),
    *("distance_deg", "bounce_latitude", "bounce_longitude"),
    *("correction_s", "resonance_s", "ellipticity_from_ss_s"),
]
_PLACED_COLUMNS = [
    *("record_id", "phase", "offset_s", "error_s", "distance_deg", "source_depth_km"),
    *("bounce_latitude", "bounce_longitude", "kind", "event_id"),
]


def summarise(results: GatherResults, settings: JobSettings) -> Summary:
    """Return all statistics, tables and figures of a gather."""
    family = settings.family
    records = results.records.reindex(columns=_RECORD_COLUMNS)
    records["event_id"] = _numbered(records["event_id"])
    usable = results.records["status"] == "ok"
    singles, of_stacks = _precursors(results.picks, records, family)
    trends = _trends(singles, results, settings)
    singles_mapped = _on_trends(singles, trends, results, settings)
    stacked = stacks.summarise(results, records[usable], of_stacks, settings)
    parts = [stacked, _trend_summary(singles, trends, settings)]
    del singles
    if results.context:
        parts.append(waveforms.show(results.context, records, results.picks, family))
    vespagrams = results.combined.get("vespagrams")
    if vespagrams:
        parts.append(stacks.vespagrams(vespagrams, Depths.of(settings)))
    placed = singles_mapped.dropna(subset=["bounce_latitude", "bounce_longitude"])
    if placed["phase"].isin(trends).any():
        parts.append(_map_of_records(placed, results, settings))
    elif "stacks" not in stacked.tables:
        note = (
            "There is no map. It needs precursors that have bounce points, are better than their "
            "decoys, and lie on a trend."
        )
        parts.append(Summary(sections=[Section(title="Maps", paragraphs=[note])]))
    mapped = pd.concat([singles_mapped, of_stacks])
    stack_table = stacked.tables.get("stacks")
    parts.append(planted.compare(records, mapped, stack_table, settings.gather.model, family))
    counts = results.combined.get("counts")
    if counts:
        parts.append(Summary(values={"stacks_computed": int(counts["computed"][0])}))
    return Summary.join(f"{family.main} precursors", parts)


def _numbered(names: pd.Series) -> np.ndarray:
    """Return a number for each name, which is cheaper to copy. An empty name gives NaN."""
    numbers = pd.factorize(names.mask(names == ""))[0]
    return np.where(numbers < 0, np.nan, numbers)


def _precursors(
    picks: pd.DataFrame, records: pd.DataFrame, family: Family
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the precursors of single records, and the accepted ones of ready-made stacks.

    Both have the columns `_FROM_RECORDS`. Those of single records are accepted, or taken for S520S.
    """
    # Leaving out those taken for S520S would cut a slope into the cloud, and so feign a trend.
    misnamed = picks["declined"] == as_520(family)
    wanted = (picks["accepted"] | misnamed) & (picks["phase"] != family.main)
    picks, misnamed = picks.reindex(columns=_PICK_COLUMNS)[wanted], misnamed[wanted]
    rows = rows_of(picks["record_id"], records["record_id"])
    of_record = records[_FROM_RECORDS].reset_index(drop=True).reindex(rows).set_axis(picks.index)
    picks = picks.assign(**of_record)
    is_stack = picks["kind"] == "stack"
    singles = picks.assign(phase=picks["phase"].mask(misnamed, family.other))[~is_stack]
    return singles, picks[is_stack & picks["accepted"]]


def _trends(picks: pd.DataFrame, results: GatherResults, settings: JobSettings) -> dict[str, Trend]:
    """Fit each named precursor's trend. One that cannot be trusted has no members, and a note."""
    distance, offset = picks["distance_deg"].to_numpy(float), picks["offset_s"].to_numpy(float)
    weight = picks["quality"].fillna(picks["probability"]).fillna(1).to_numpy(float)
    trends = {}
    no_members = np.zeros(len(picks), bool)
    events = events_of(picks)
    for phase, window_s in settings.windows_s.items():
        trend = fit_trend(
            distance,
            offset,
            weight,
            window_s,
            settings.gather,
            events=events,
            claim=f"{phase} trend",
        )
        if trend.control:
            results.controls.explain(results.controls.keep(trend.control))
        if trend.members.any() and _doubted(phase, results):
            trend = Trend(no_members, note="the picks are no better than decoys")
        elif trend.members.any():
            note = _odd_slope(trend, distance, phase, settings)
            if note:
                trend = Trend(no_members, note=note, p_value=trend.p_value)
        elif trend.control and trend.control.failed and results.beats_decoys.get(phase):
            warning = "so more of its picks may be false than the decoys say"
            trend = replace(trend, note=f"{trend.note}, {warning}")
        trends[phase] = trend
    return trends


def _odd_slope(trend: Trend, distance_deg: np.ndarray, phase: str, settings: JobSettings) -> str:
    """Say why a trend's slope cannot be its phase's, or return empty text if it can."""
    distance_deg = distance_deg[trend.members]
    model_s = reflectors.model_offset_s(settings.gather.model, phase, distance_deg)
    known = np.isfinite(model_s)
    predicted = np.polyfit(distance_deg[known], model_s[known], 1)[0]
    if _SLOPE_SHARES[0] <= trend.slope_s_per_deg / predicted <= _SLOPE_SHARES[1]:
        return ""
    return (
        f"the picks move out at {trend.slope_s_per_deg:.2f} s/°, and it should at {predicted:.2f}"
    )


def _doubted(phase: str, results: GatherResults) -> bool:
    """Return whether the picks of this phase, or of its main phase, are no better than decoys."""
    return not all(results.beats_decoys.get(name, True) for name in (2 * phase[0], phase))


def _repeated(picks: pd.DataFrame, settings: JobSettings) -> bool:
    """Return whether the picks come from so many events that no one source can explain them."""
    return len(np.unique(events_of(picks))) >= settings.reflectors.min_events


def _on_trends(
    picks: pd.DataFrame, trends: dict[str, Trend], results: GatherResults, settings: JobSettings
) -> pd.DataFrame:
    """Return the picks that may be mapped: each trend's under its name, and others as SdS.

    Picks at about one distance can show no trend. They count if several events' times bunch.
    """
    other = settings.family.other
    phase = np.where(picks["phase"] == other, other, "").astype(object)
    for name, trend in trends.items():
        named = (picks["phase"] == name).to_numpy()
        phase[trend.members] = name
        untestable = trend.control is not None and trend.control.verdict == "untestable"
        if (
            untestable
            and not _doubted(name, results)
            and _repeated(picks[named], settings)
            and bunched(picks["offset_s"].to_numpy()[named], settings.windows_s[name])
        ):
            phase[named] = name
    picks = picks.assign(phase=phase)[phase != ""]
    if not picks["phase"].isin(trends).any():
        return picks[:0]
    return picks.drop(index=_unproven(picks, results, settings))


def _unproven(picks: pd.DataFrame, results: GatherResults, settings: JobSettings) -> pd.Index:
    """Return the unnamed picks in those ranges of depth where they lack a reflector's moveout."""
    rows = picks.index[:0]
    depths = Depths.of(settings)
    for name, range_km in topography.OTHERS_KM.items():
        inside = topography.other_reflector(picks, name, depths)[0]
        if not len(inside):
            continue
        outcome = control_moveout(
            results,
            f"map of single picks at {name} km",
            inside["offset_s"].to_numpy(float),
            depths.time_s(np.mean(range_km), inside["distance_deg"].to_numpy(float)),
            events=events_of(inside),
            least_change_s=1.0,
        )
        if not (outcome.passed and _repeated(inside, settings)):
            rows = rows.union(inside.index)
    return rows


def _map_of_records(picks: pd.DataFrame, results: GatherResults, settings: JobSettings) -> Summary:
    table = maps.of_records(picks, settings)
    named = picks.loc[picks["phase"] != settings.family.other, _PLACED_COLUMNS]
    outcome = maps.control_places(named, "map of single records", results, settings)
    events = len(np.unique(events_of(named)))
    drawn = maps.draw(table, "records", settings, false_share(named, results), outcome, events)
    if outcome.failed:
        return drawn
    caps = groups.of_medians(table, named, settings.family.named[0])
    return Summary.join("", [Summary(tables={"caps": table}, groups=caps), drawn])


def _trend_summary(picks: pd.DataFrame, trends: dict[str, Trend], settings: JobSettings) -> Summary:
    values, lines, members = {}, [], []
    only_stacks = settings.prepare.input == "stacks"
    for phase, trend in trends.items():
        note = trend.note
        if only_stacks:
            note = "stacks share one distance, so there are too few picks at others"
        count = int(trend.members.sum())
        values[phase] = {
            "count": count,
            "slope_s_per_deg": trend.slope_s_per_deg,
            "offset_at_125_deg_s": trend.offset_at_125_deg_s,
            "scatter_s": trend.scatter_s,
            "p_value": trend.p_value,
            "note": note,
        }
        lines.append(
            f"{phase} trend: {trend.offset_at_125_deg_s:.1f} s at 125°, "
            f"{trend.slope_s_per_deg:.3f} s/°, scatter {trend.scatter_s:.1f} s, {count:,} picks"
            if count
            else f"{phase} has no trend: {note}"
        )
        on_trend = picks.loc[trend.members, ["record_id", "distance_deg", "offset_s"]]
        members.append(
            on_trend.assign(
                trend=phase, residual_s=on_trend["offset_s"] - trend.at(on_trend["distance_deg"])
            )
        )
    picks = picks[["phase", "distance_deg", "offset_s"]]  # all that the figures need
    plot = Plot(
        "time-distance",
        "Accepted precursors against distance. Coloured picks lie on a trend, or, without one, "
        "are the best in their phase's window.",
        partial(figures.time_distance, picks, trends, settings.scan.precursors_s),
    )
    plots = [plot] if len(picks) else []
    if any(trend.members.any() for trend in trends.values()):
        caption = (
            "How each trend was found: the densest cluster, a first fit, a band, a second fit."
        )
        draw = partial(figures.trend_steps, picks, trends, settings.gather.trend_band_s)
        plots.append(Plot("trend-steps", caption, draw))
    section = Section(title="Trends", paragraphs=[f"{line}." for line in lines], plots=plots)
    return Summary(
        values={"trends": values},
        lines=[] if only_stacks else lines,
        tables={"trends": pd.concat(members)},
        sections=[section],
    )
