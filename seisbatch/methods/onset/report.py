"""The summary of an onset job: grades, waveforms, residuals, maps and differential times."""

from functools import partial

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from seisbatch.methods.onset.differential import differential_times
from seisbatch.methods.onset.prepare import TIME_S
from seisbatch.methods.onset.settings import JobSettings
from seisbatch.methods.protocol import Results, Summary, Team
from seisbatch.report.maps import Layer
from seisbatch.report.page import Card, Plot, Section
from seisbatch.report.points import point_maps
from seisbatch.report.style import BLUE, GREEN, GREY, ORANGE, RED, subplots

_COLOURS = {"good": GREEN, "fair": ORANGE, "poor": GREY, "": BLUE}
_SECTION_RECORDS = 50
_CARDS_OF_A_KIND = 24


def summarise(results: Results, settings: JobSettings) -> Summary:
    picks, phase = results.picks, settings.prepare.phase
    title = f"{phase}: grades and picks"
    if not len(picks) or results.team is None:
        return Summary(title=title)
    accepted = results.trusted(picks[picks["overlap"] == ""])
    grades = {name: int((picks["grade"] == name).sum()) for name in ("good", "fair", "poor")}
    flagged = int((picks["overlap"] != "").sum())
    lines = ["Grades: " + ", ".join(f"{name} {n:,}" for name, n in grades.items())]
    lines = lines * any(grades.values()) + [
        f"Windows that another predicted phase overlaps: {flagged:,}"
    ] * bool(settings.prepare.other_phases)
    origin = f"marker {settings.prepare.marker}" if settings.prepare.marker else "predicted time"
    shown = picks.sample(frac=1, random_state=0).sort_values(
        "accepted", ascending=False, kind="stable"
    )[:_SECTION_RECORDS]
    plots = [
        Plot(
            "record-section",
            f"{len(shown)} windows, accepted ones by preference. Ticks mark the first break.",
            partial(_record_section, results.team, shown, origin),
        )
    ]
    if accepted["distance_deg"].notna().any():
        caption = f"Accepted first breaks, from the {origin}, of windows that nothing overlaps."
        plots.append(Plot("residuals", caption, partial(_residuals, accepted, "offset_s")))
    plots += _map("map", accepted, "offset_s", f"{phase} from the {origin}")
    note = "Each panel spans 6 s. The band is the first break ± twice its error."
    own = Summary(
        values={"grades": grades, "overlapped": flagged},
        lines=lines,
        sections=[
            Section(title="Picks", paragraphs=[f"{line}." for line in lines], plots=plots),
            Section(title="Gallery", paragraphs=[note], cards=_cards(results.team, picks)),
        ],
    )
    return Summary.join(title, [own, _differential(accepted, settings)])


def _differential(picks: pd.DataFrame, settings: JobSettings) -> Summary:
    title = "Differential times"
    if not settings.gather.differential_with:
        note = "For PKiKP-PcP, gather with --set gather.differential_with=OUT of the other job."
        applies = settings.prepare.phase in ("PcP", "PKiKP")
        return Summary(sections=[Section(title=title, paragraphs=[note])] * applies)
    name, table = differential_times(picks, settings.gather.differential_with)
    values = {"phases": name, "count": len(table)}
    line, plots = "No record has both phases accepted", []
    if len(table):
        median_s = table["residual_s"].median()
        values["median_residual_s"] = median_s
        line = f"{name}: {len(table):,} records, median residual {median_s:.2f} s"
        caption = f"{name} less its predicted value, from first breaks."
        plots = [Plot("differential", caption, partial(_residuals, table, "residual_s"))]
        plots += _map("map-differential", table, "residual_s", f"{name} residual")
    return Summary(
        values={"differential": values},
        lines=[line],
        tables={"differential": table},
        sections=[Section(title=title, paragraphs=[f"{line}."], plots=plots)],
    )


def _map(name: str, table: pd.DataFrame, column: str, title: str) -> list[Plot]:
    placed = table.dropna(subset=["bounce_latitude", "bounce_longitude"])
    latitude, longitude = placed[["bounce_latitude", "bounce_longitude"]].to_numpy(float).T
    reach = max(placed[column].abs().quantile(0.95), 0.5)
    layer = Layer(
        title=title,
        label="s",
        values=placed[column].to_numpy(float),
        colours="RdBu_r",
        limits=(-reach, reach),
    )
    caption = "At the points halfway from source to station, where a reflected phase reflects."
    return [Plot(name, caption, partial(point_maps, latitude, longitude, [layer]))] * bool(
        len(placed)
    )


def _residuals(table: pd.DataFrame, column: str) -> Figure:
    figure, (axis, side) = subplots(1, 2, size=(9, 3.6), sharey=True, width_ratios=[4, 1])
    colours = list(table["grade"].map(_COLOURS)) if "grade" in table else BLUE
    size = float(np.clip(8000 / len(table), 1, 16))
    axis.scatter(table["distance_deg"], table[column], s=size, c=colours, linewidths=0)
    axis.axhline(0, color="black", linewidth=0.6)
    axis.set(xlabel="Distance (°)", ylabel="Residual (s)")
    side.hist(table[column], 30, orientation="horizontal", color=GREY)
    side.set(xlabel="Records")
    return figure


def _traces(team: Team, picks: pd.DataFrame) -> dict[str, np.ndarray]:
    return {
        name: samples
        for windows in team.windows(list(picks["record_id"]))
        for name, samples in zip(windows.table["record_id"], windows.samples, strict=True)
    }


def _record_section(team: Team, picks: pd.DataFrame, origin: str) -> Figure:
    picks = picks.sort_values(["distance_deg", "record_id"])
    traces, names = _traces(team, picks), []
    figure, axis = subplots(size=(10, 1.4 + 0.22 * len(picks)))
    for level, pick in enumerate(picks.itertuples()):
        colour = "black" if pick.accepted else GREY
        axis.plot(TIME_S, level + 0.7 * traces[pick.record_id], color=colour, linewidth=0.5)
        axis.vlines(pick.time_s, level - 0.45, level + 0.45, _COLOURS[pick.grade], zorder=3)
        distance = "" if np.isnan(pick.distance_deg) else f"  {pick.distance_deg:.1f}°"
        names.append(pick.record_id.partition(".")[2] + distance)
        axis.text(TIME_S[-1] + 0.1, level, pick.overlap, color=RED, fontsize=7, va="center")
    for grade in sorted(set(picks["grade"]), key=list(_COLOURS).index):
        axis.plot([], [], "|", color=_COLOURS[grade], ms=10, mew=2, label=grade or "STA/LTA")
    axis.set_yticks(range(len(picks)), names, fontsize=7)
    axis.set(xlabel=f"Time from the {origin} (s)", xlim=(-10, 10), ylim=(-1, len(picks)))
    figure.legend(loc="outside upper center", ncols=3)
    return figure


def _cards(team: Team, picks: pd.DataFrame) -> list[Card]:
    chosen = (
        picks.sample(frac=1, random_state=0).groupby(["grade", "accepted"]).head(_CARDS_OF_A_KIND)
    )
    traces, cards = _traces(team, chosen), []
    for pick in chosen.itertuples():
        trace = np.interp(pick.time_s + np.arange(-3, 3, 0.01), TIME_S, traces[pick.record_id])
        half = min(2 * np.nan_to_num(pick.error_s) / 6, 0.5)
        status = "accepted" if pick.accepted else "declined"
        cards.append(
            Card(
                title=pick.record_id,
                caption=f"{pick.grade or 'STA/LTA'}, {status} at {pick.offset_s:.2f} s"
                + f"; {pick.declined}" * (not pick.accepted),
                tags={"status": status, "grade": pick.grade or "none"},
                trace=trace / max(np.abs(trace).max(), 1e-9),
                mark=(0.5 - half, 0.5 + half),
            )
        )
    return cards
