"""The summary of an SS or PP job: trends, waveforms, stacks and maps."""

from functools import partial

import numpy as np
import pandas as pd

from seisbatch.methods.protocol import Results, Summary
from seisbatch.methods.ss.judge import as_520
from seisbatch.methods.ss.physics.depths import Depths
from seisbatch.methods.ss.report import figures, maps, planted, stacks, waveforms
from seisbatch.methods.ss.report.trends import Trend, bunched, fit_trend
from seisbatch.methods.ss.settings import JobSettings
from seisbatch.report.page import Plot, Section

_FROM_RECORDS = ["kind", "source_depth_km", "period_s"]
#: Over fewer degrees than this, precursors move out too little for a trend to show.
_NARROW_DEG = 20.0
_NEEDED = [
    *_FROM_RECORDS,
    "snr",
    "cap_deg",
    "planted_s410s_s",
    "planted_s660s_s",
    "planted_410_km",
    "planted_660_km",
]


def summarise(results: Results, settings: JobSettings) -> Summary:
    family = settings.family
    records = results.records[results.records["status"] == "ok"]
    records = records.reindex(columns=records.columns.union(_NEEDED, sort=False))
    picks = results.picks.join(records.set_index("record_id")[_FROM_RECORDS], on="record_id")
    precursors = picks[picks["accepted"] & (picks["phase"] != family.main)]
    # Leaving out those taken for S520S would cut a slope into the cloud, and so feign a trend.
    misnamed = (picks["declined"] == as_520(family)) & (picks.get("weak") == "")
    singles = picks[(picks["accepted"] | misnamed) & (picks["phase"] != family.main)]
    singles = singles.assign(phase=singles["phase"].mask(misnamed, family.other))
    singles = singles[singles["kind"] != "stack"]
    trends = _trends(singles, results, settings)
    singles_mapped = _on_trends(singles, trends, results, settings)
    stacked = stacks.summarise(results, records, precursors, settings)
    parts = [stacked, _trend_summary(singles, trends, settings)]
    if results.team:
        parts.append(waveforms.show(results.team, records, picks, family))
    if vespagrams := results.combined.get("vespagrams"):
        parts.append(stacks.vespagrams(vespagrams, Depths.of(settings)))
    placed = singles_mapped.dropna(subset=["bounce_latitude", "bounce_longitude"])
    if placed["phase"].isin(trends).any():
        table = maps.of_records(placed, settings)
        parts += [Summary(tables={"caps": table}), maps.draw(table, "records", settings)]
    elif "stacks" not in stacked.tables:
        note = (
            "There is no map. It needs precursors with bounce points that lie on a trend, or that "
            "are better than their decoys."
        )
        parts.append(Summary(sections=[Section(title="Maps", paragraphs=[note])]))
    mapped = pd.concat([singles_mapped, precursors[precursors["kind"] == "stack"]])
    own_stacks = stacked.tables.get("stacks")
    parts.append(planted.compare(records, mapped, own_stacks, settings.gather.model, family))
    if counts := results.combined.get("counts"):
        parts.append(Summary(values={"stacks_computed": int(counts["computed"][0])}))
    return Summary.join(f"{family.main} precursors", parts)


def _trends(picks: pd.DataFrame, results: Results, settings: JobSettings) -> dict[str, Trend]:
    distance, offset = picks["distance_deg"].to_numpy(float), picks["offset_s"].to_numpy(float)
    weight = picks["quality"].fillna(picks["probability"]).fillna(1).to_numpy(float)
    trends = {}
    for phase, window_s in settings.windows_s.items():
        trends[phase] = fit_trend(distance, offset, weight, window_s, settings.gather)
        if trends[phase].members.any() and _doubted(phase, results):
            trends[phase] = Trend(
                np.zeros(len(picks), bool), note="the picks are no better than decoys"
            )
    return trends


def _doubted(phase: str, results: Results) -> bool:
    return not all(results.beats_decoys.get(name, True) for name in (2 * phase[0], phase))


def _shown(phase: str, picks: pd.DataFrame, results: Results, settings: JobSettings) -> bool:
    """Without a trend a phase's picks keep their name only if they have shown themselves in another
    way: by beating their decoys or, where they have none and lie at one distance, by bunching.
    """
    if not len(picks) or _doubted(phase, results):
        return False
    if phase in results.beats_decoys:
        return True
    narrow = np.ptp(picks["distance_deg"]) < _NARROW_DEG
    return narrow and bunched(picks["offset_s"].to_numpy(), settings.windows_s[phase])


def _on_trends(
    picks: pd.DataFrame, trends: dict[str, Trend], results: Results, settings: JobSettings
) -> pd.DataFrame:
    """Each trend's picks under its name, and the rest as SdS."""
    phase = np.full(len(picks), settings.family.other, object)
    for name, trend in trends.items():
        named = (picks["phase"] == name).to_numpy()
        if trend.members.any():
            phase[trend.members] = name
        else:
            phase[named] = name if _shown(name, picks[named], results, settings) else ""
    return picks.assign(phase=phase)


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
            "p_value": trend.p_value,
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
    picks = picks[["phase", "distance_deg", "offset_s"]]  # all that the figures need
    plot = Plot(
        "time-distance",
        "Accepted precursors against distance. Coloured picks lie on a trend, or, without one, "
        "are the best in their phase's window.",
        partial(figures.time_distance, picks, trends, settings.scan.precursors_s),
    )
    plots = [plot] * bool(len(picks))
    if any(trend.members.any() for trend in trends.values()):
        caption = (
            "How each trend was found: the densest cluster, a first fit, a band, a second fit."
        )
        draw = partial(figures.trend_steps, picks, trends, settings.gather.trend_band_s)
        plots.append(Plot("trend-steps", caption, draw))
    section = Section(title="Trends", paragraphs=[f"{line}." for line in lines], plots=plots)
    return Summary(
        values={"trends": values},
        lines=[] if stacks else lines,
        tables={"trends": pd.concat(members)},
        sections=[section],
    )
