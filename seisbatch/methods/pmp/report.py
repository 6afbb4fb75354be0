"""Summarise a PmP job: the Moho, the picks against distance and by year, and a gallery."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from seisbatch.earth.layered import Layers
from seisbatch.methods.pmp import moho
from seisbatch.methods.pmp.imaging import summary as stacks
from seisbatch.methods.pmp.prepare import TIME_S
from seisbatch.methods.pmp.settings import JobSettings
from seisbatch.methods.protocol import GatherContext, GatherResults, Summary
from seisbatch.methods.results import samples_of
from seisbatch.report.page import Card, Plot, Section
from seisbatch.report.style import BLUE, subplots

_TITLE = "PmP and the Moho"
_CARDS_OF_A_KIND = 36
_GALLERY_TEXT = "Envelopes from 2 s before P to 5 s after. The line is the time that PmPNet gives."


def summarise(
    results: GatherResults, crust: Layers, settings: JobSettings | None = None
) -> Summary:
    """Return the job's summary. Its depth of the Moho comes from the stacks, and from no pick."""
    stacked = stacks.summarise(results, crust, settings or JobSettings(method="pmp"))
    picks = results.picks
    accepted = picks[picks["accepted"]]
    values, lines = _against_cells(accepted)
    per_year = accepted.reindex(columns=["year"])["year"].value_counts().sort_index()

    plots = []
    if len(accepted):
        caption = "Accepted picks, and the times for three source depths."
        moho_km = np.nan_to_num(stacked.values["median_km"], nan=crust.moho_km)
        draw = partial(_time_distance, accepted, crust, moho_km)
        plots.append(Plot("time-distance", caption, draw))
        plots.append(Plot("per-year", "Accepted picks per year.", partial(_years, per_year)))
    sections = list(stacked.sections)
    if plots:
        paragraphs = [f"{line}." for line in lines]
        sections.append(Section(title="Single picks", paragraphs=paragraphs, plots=plots))
    if len(picks) and results.context is not None:
        cards = _cards(results.context, picks)
        sections.append(Section(title="Gallery", paragraphs=[_GALLERY_TEXT], cards=cards))
    return Summary(
        title=_TITLE,
        values={"moho": stacked.values | values, "picks_per_year": per_year.to_dict()},
        lines=[*stacked.lines, *lines],
        tables=stacked.tables,
        files=stacked.files,
        groups=stacked.groups,
        sections=sections,
    )


def _against_cells(accepted: pd.DataFrame) -> tuple[dict[str, Any], list[str]]:
    """Count the accepted picks that lie on their cell's curve, and those that fit two depths."""
    in_cells = accepted.dropna(subset="cell_moho_km")
    on_curve = int((in_cells["on_curve"] == "true").sum())
    values: dict[str, Any] = {
        "picks_in_cells": len(in_cells),
        "picks_on_curve": on_curve,
        "ambiguous": int(accepted["moho_ambiguous"].sum()),
    }
    if not len(in_cells):
        return values, []
    if in_cells["moho_ambiguous"].any():
        other_km = in_cells["moho_other_km"].where(in_cells["moho_ambiguous"], in_cells["moho_km"])
        values["other_median_km"] = other_km.median()
    return values, [
        f"Of {len(in_cells):,} accepted picks in those cells, {on_curve:,} lie on the curve"
    ]


def _time_distance(picks: pd.DataFrame, crust: Layers, moho_km: float) -> Figure:
    figure, axis = subplots(size=(9, 4.5))
    dots = axis.scatter(
        picks["distance_km"],
        picks["offset_s"],
        c=picks["source_depth_km"],
        s=float(np.clip(10000 / len(picks), 1, 20)),
        linewidths=0,
    )
    distance = np.linspace(
        min(50, picks["distance_km"].min()), max(200, picks["distance_km"].max())
    )
    for depth, style in ((2, "-"), (10, "--"), (18, ":")):
        lag = moho.lag_s(crust, distance, np.array(depth), moho_km)
        axis.plot(distance, lag, "k", linestyle=style, linewidth=0.9, label=f"source at {depth} km")
    axis.set(
        xlabel="Distance (km)",
        ylabel="PmP − P (s)",
        ylim=(0, 5.2),
        title=f"The curves are for a Moho at {moho_km:.1f} km",
    )
    axis.legend(loc="upper center")
    figure.colorbar(dots, label="Source depth (km)")
    return figure


def _years(per_year: pd.Series) -> Figure:
    figure, axis = subplots(size=(9, 2.8))
    axis.bar(per_year.index, per_year, color=BLUE)
    axis.set(xlabel="Year", ylabel="Picks", xlim=(per_year.index[0] - 2, per_year.index[-1] + 2))
    for scale in (axis.xaxis, axis.yaxis):
        scale.get_major_locator().set_params(integer=True)
    return figure


def _cards(context: GatherContext, picks: pd.DataFrame) -> list[Card]:
    """Return gallery cards for a random sample of the accepted and of the declined picks."""
    chosen = picks.sample(frac=1, random_state=0).groupby("accepted").head(_CARDS_OF_A_KIND)
    chosen = chosen.set_index("record_id")
    cards = []
    for name, samples in samples_of(context, chosen.index):
        pick = chosen.loc[name]
        status = "accepted" if pick["accepted"] else "declined"
        position = float(np.interp(pick["offset_s"], TIME_S[[0, -1]], (0, 1)))
        caption = f"{status} at {pick['offset_s']:.2f} s, probability {pick['probability']:.2f}"
        if not pick["accepted"]:
            caption += f"; {pick['declined']}"
        cards.append(
            Card(
                title=f"{name}, {pick['distance_km']:.0f} km",
                caption=caption,
                tags={"status": status},
                trace=2 * samples[: len(TIME_S)] - 1,
                mark=(position, position),
            )
        )
    return cards
