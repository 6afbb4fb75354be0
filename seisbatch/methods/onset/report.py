"""Summarise an onset job: grades, waveforms, residuals, maps and differential times."""

from functools import partial

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from seisbatch.methods.onset import differential, figures
from seisbatch.methods.onset.arrays import report as arrays
from seisbatch.methods.onset.figures import COLOURS
from seisbatch.methods.onset.prepare import TIME_S
from seisbatch.methods.onset.settings import JobSettings
from seisbatch.methods.protocol import GatherContext, GatherResults, Summary
from seisbatch.methods.results import samples_of
from seisbatch.report.page import Card, Plot, Section
from seisbatch.report.style import GREY, RED, subplots

_SECTION_RECORDS = 50
_CARDS_OF_A_KIND = 24


def summarise(results: GatherResults, settings: JobSettings) -> Summary:
    """Return the job's summary: its beams, its differential times, and its single picks."""
    picks = results.picks
    phase = settings.prepare.phase
    title = f"{phase}: grades and picks"
    if not len(picks) or results.context is None:
        return Summary(title=title)
    accepted = results.trusted(differential.usable(results))
    grades = {name: int((picks["grade"] == name).sum()) for name in ("good", "fair", "poor")}
    flagged = int((picks["overlap"] != "").sum())
    lines = []
    if any(grades.values()):
        lines.append("Grades: " + ", ".join(f"{name} {count:,}" for name, count in grades.items()))
    if settings.prepare.other_phases:
        lines.append(f"Windows that another predicted phase overlaps: {flagged:,}")
    origin = f"marker {settings.prepare.marker}" if settings.prepare.marker else "predicted time"
    centre = origin
    if results.records["reference_residual_s"].notna().any():
        centre += f", moved by the residual of {settings.reference} where that is clear"
    shuffled = picks.sample(frac=1, random_state=0)
    shown = shuffled.sort_values("accepted", ascending=False, kind="stable")[:_SECTION_RECORDS]
    plots = [
        Plot(
            "record-section",
            f"{len(shown)} windows, accepted ones by preference. Ticks mark the first break.",
            partial(_record_section, results.context, shown, centre),
        )
    ]
    accepted = accepted[~accepted["station_flag"].astype(str).str.contains("clock")]
    accepted = accepted.assign(residual_s=accepted["residual_s"].fillna(accepted["offset_s"]))
    if accepted["distance_deg"].notna().any():
        caption = f"Accepted first breaks, from the {origin}, of windows that nothing overlaps."
        if settings.predicted:
            caption += " They are corrected for ellipticity and elevation."
        plots.append(Plot("residuals", caption, partial(figures.residuals, accepted, "residual_s")))
    differential_times = differential.summarise(results, settings)
    if not differential.refuted(results) and figures.has_pattern(
        results, f"map of {phase}", accepted, "residual_s", "error_s"
    ):
        false_share = results.false_shares.get(phase, np.nan)
        plots += figures.residual_map(
            "map", accepted, "residual_s", f"{phase} from the {origin}", false_share=false_share
        )
    gallery_text = (
        "Each panel spans 6 s, and is scaled to its own peak. The band is the first break ± twice "
        "its error."
    )
    of_picks = Summary(
        values={"grades": grades, "overlapped": flagged},
        lines=lines,
        sections=[
            Section(title="Picks", paragraphs=[f"{line}." for line in lines], plots=plots),
            Section(
                title="Gallery", paragraphs=[gallery_text], cards=_cards(results.context, picks)
            ),
        ],
    )
    return Summary.join(title, [arrays.summarise(results, settings), differential_times, of_picks])


def _record_section(context: GatherContext, picks: pd.DataFrame, origin: str) -> Figure:
    picks = picks.sort_values(["distance_deg", "record_id"])
    traces = dict(samples_of(context, picks["record_id"]))
    names = []
    figure, axis = subplots(size=(10, 1.4 + 0.22 * len(picks)))
    for level, pick in enumerate(picks.itertuples()):
        colour = "black" if pick.accepted else GREY
        axis.plot(TIME_S, level + 0.7 * traces[pick.record_id], color=colour, linewidth=0.5)
        distance = "" if np.isnan(pick.distance_deg) else f"  {pick.distance_deg:.1f}°"
        names.append(pick.record_id.partition(".")[2] + distance)
        if pick.overlap:
            axis.text(TIME_S[-1] + 0.1, level, pick.overlap, color=RED, fontsize=7, va="center")
    levels, colours = np.arange(len(picks)), list(picks["grade"].map(COLOURS))
    axis.vlines(picks["time_s"], levels - 0.45, levels + 0.45, colours, zorder=3)
    for grade in sorted(set(picks["grade"]), key=list(COLOURS).index):
        axis.plot([], [], "|", color=COLOURS[grade], ms=10, mew=2, label=grade or "STA/LTA")
    axis.set_yticks(range(len(picks)), names, fontsize=7)
    label = f"Time from the {origin} (s); each trace is scaled to its own peak"
    axis.set(xlabel=label, xlim=(-10, 10), ylim=(-1, len(picks)))
    figure.legend(loc="outside upper center", ncols=3)
    return figure


def _cards(context: GatherContext, picks: pd.DataFrame) -> list[Card]:
    """Return gallery cards for a random sample of each grade, both accepted and declined."""
    chosen = (
        picks.sample(frac=1, random_state=0).groupby(["grade", "accepted"]).head(_CARDS_OF_A_KIND)
    )
    traces = dict(samples_of(context, chosen["record_id"]))
    cards = []
    for pick in chosen.itertuples():
        trace = np.interp(pick.time_s + np.arange(-3, 3, 0.01), TIME_S, traces[pick.record_id])
        half_width = min(2 * np.nan_to_num(pick.error_s) / 6, 0.5)
        status = "accepted" if pick.accepted else "declined"
        caption = f"{pick.grade or 'STA/LTA'}, {status} at {pick.offset_s:.2f} s"
        if not pick.accepted:
            caption += f"; {pick.declined}"
        cards.append(
            Card(
                title=pick.record_id,
                caption=caption,
                tags={"status": status, "grade": pick.grade or "none"},
                trace=trace / max(np.abs(trace).max(), 1e-9),
                mark=(0.5 - half_width, 0.5 + half_width),
            )
        )
    return cards
