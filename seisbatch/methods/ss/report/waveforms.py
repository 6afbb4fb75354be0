"""The parts of the report that show waveforms: a record section, the picker at work, a gallery."""

from functools import partial

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from seisbatch.methods.protocol import GatherContext, Summary, Windows
from seisbatch.methods.results import rows_of
from seisbatch.methods.ss.family import SS, Family
from seisbatch.methods.ss.physics import moveout
from seisbatch.methods.ss.report import figures
from seisbatch.report.page import Card, Plot, Section
from seisbatch.report.style import GREY, subplots

_SECTION_RECORDS = 60
_CARDS_OF_A_KIND = 24
_CARD_S = np.arange(-60.0, 61)


def show(
    context: GatherContext, records: pd.DataFrame, picks: pd.DataFrame, family: Family = SS
) -> Summary:
    """Return the report's sections that show waveforms, or none if no record has a pick of SS."""
    with_main = picks["record_id"][picks["phase"] == family.main]
    records = records[["record_id", "kind", "distance_deg", "snr"]]
    records = records[rows_of(records["record_id"], with_main) >= 0]
    if not len(records):
        return Summary()
    plots = [
        _record_section(context, records, picks, family.main),
        _at_work(context, records, picks, family),
    ]
    note = (
        f"Up to {_CARDS_OF_A_KIND} picks of each phase and status, drawn at random. Each panel "
        "spans two minutes. Each trace is scaled to its own peak. The band is the pick ± twice its "
        "error; the grey line is "
        f"{family.main}."
    )
    gallery = Section(title="Gallery", paragraphs=[note], cards=_cards(context, picks, family))
    return Summary(sections=[Section(title="Record section", plots=plots), gallery])


def _record_section(
    context: GatherContext, shown: pd.DataFrame, picks: pd.DataFrame, main: str
) -> Plot:
    """Plot all records if they are few, and otherwise the clearest of each span of distance."""
    caption = (
        f"Each record with a candidate for {main}. Grey traces are those whose {main} was declined."
    )
    by_distance = bool((shown["kind"] != "stack").any())
    if len(shown) > _SECTION_RECORDS:
        shown = shown.sort_values("distance_deg", kind="stable")
        spans = np.arange(len(shown)) * (_SECTION_RECORDS // 2) // len(shown)
        shown = shown.loc[shown["snr"].fillna(0).groupby(spans).idxmax()]
        caption = f"The record with the clearest {main} from each of {len(shown)} equal groups."
    names = list(shown["record_id"])
    picks = picks[picks["record_id"].isin(names)]
    return Plot(
        "record-section",
        caption,
        lambda: figures.record_section(context.windows(names), picks, by_distance=by_distance),
        panels=4,
    )


def _at_work(
    context: GatherContext, records: pd.DataFrame, picks: pd.DataFrame, family: Family
) -> Plot:
    """Plot all candidates of the record with the most accepted named picks, and the best SNR."""
    named = picks["record_id"][picks["accepted"] & (picks["phase"] != family.other)]
    counts = np.bincount(rows_of(named, records["record_id"]) + 1, minlength=len(records) + 1)[1:]
    fullest = records[counts == counts.max()]
    name = fullest.sort_values("snr", kind="stable", na_position="first")["record_id"].iloc[-1]
    caption = "The picker at work on a clear record: every candidate that it kept, with its score."
    return Plot(
        "picker", caption, partial(_draw_candidates, context, next(context.windows([name])), family)
    )


def _draw_candidates(context: GatherContext, window: Windows, family: Family) -> Figure:
    picks = pd.DataFrame(context.detect(window).picks)
    time_s = moveout.TIME_S
    table = window.table | {"ss_s": picks["time_s"].to_numpy()[:1]}
    trace = moveout.sample(window.samples, table, time_s)[0]
    score = "probability" if picks["probability"].notna().any() else "quality"
    figure, (top, bottom) = subplots(2, 1, size=(10, 4), sharex=True, height_ratios=[3, 2])
    top.plot(time_s, trace, "k", linewidth=0.9)
    top.plot(
        time_s, np.where(time_s < -60, 10 * trace, np.nan), color=GREY, linewidth=0.8, label="×10"
    )
    top.set(title=window.table["record_id"][0], ylabel="Amplitude", ylim=(-1.3, 1.3))
    top.legend(loc="upper left")
    times_s = picks["time_s"] - table["ss_s"][0]
    bottom.bar(times_s, picks[score], width=2, color=list(picks["phase"].map(figures.COLOURS)))
    for time, phase, height in zip(times_s, picks["phase"], picks[score], strict=True):
        if phase != family.other:
            bottom.annotate(phase, (time + 3, height), va="center", fontsize=8)
    bottom.set(xlabel=f"Time from the {family.main} pick (s)", ylabel=score.capitalize())
    return figure


def _cards(context: GatherContext, picks: pd.DataFrame, family: Family) -> list[Card]:
    """Return the gallery's cards: a random few of the named picks of each phase and status."""
    rows = np.flatnonzero(picks["phase"] != family.other)
    rows = rows[np.random.RandomState(0).permutation(len(rows))]
    kinds = (2 * pd.factorize(picks["phase"])[0] + picks["accepted"].to_numpy(bool))[rows]
    drawn = np.zeros(len(rows), bool)
    for kind in pd.unique(kinds):
        drawn[np.flatnonzero(kinds == kind)[:_CARDS_OF_A_KIND]] = True
    chosen = picks.iloc[rows[drawn]]
    by_record = dict(tuple(chosen.groupby("record_id")))
    ss = picks[(picks["phase"] == family.main) & picks["record_id"].isin(list(by_record))]
    ss_s = ss.set_index("record_id")["time_s"]
    cards = {}
    for windows in context.windows(list(by_record)):
        for row, name in enumerate(windows.table["record_id"]):
            window = windows[row : row + 1]
            table = window.table | {"ss_s": np.array([ss_s[name]])}
            for pick in by_record[name].itertuples():
                around = pick.time_s - ss_s[name] + _CARD_S
                trace, template = (
                    moveout.sample(window.samples, table, times_s)[0]
                    for times_s in (around, _CARD_S)
                )
                if pd.notna(pick.probability):
                    score = f"probability {pick.probability:.2f}"
                else:
                    score = f"quality {pick.quality:.2f}"
                half = 2 * np.nan_to_num(pick.error_s) / np.ptp(_CARD_S)
                status = "accepted" if pick.accepted else "declined"
                caption = f"{pick.phase} {status} at {pick.offset_s:.1f} s, {score}"
                if not pick.accepted:
                    caption += f"; {pick.declined}"
                is_main = pick.phase == family.main
                cards[pick.Index] = Card(
                    title=f"{name}, {pick.distance_deg:.0f}°",
                    caption=caption,
                    tags={"status": status, "phase": pick.phase},
                    trace=trace / np.nanmax(np.abs(trace)),
                    overlay=() if is_main else template / np.nanmax(np.abs(template)),
                    mark=(0.5 - half, 0.5 + half),
                )
    return [cards[index] for index in chosen.index if index in cards]
