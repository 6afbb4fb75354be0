"""Summarise a PmP job: times against distance, the Moho, picks per year, and a gallery."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from seisbatch.earth.layered import Layers
from seisbatch.methods.claims import MapReliability, control_moveout, control_pattern, events_of
from seisbatch.methods.common import from_records
from seisbatch.methods.pmp import moho
from seisbatch.methods.pmp.prepare import TIME_S
from seisbatch.methods.protocol import GatherContext, GatherResults, Outcome, Summary
from seisbatch.methods.results import samples_of
from seisbatch.report.maps import Layer
from seisbatch.report.page import Card, Plot, Section
from seisbatch.report.points import point_maps
from seisbatch.report.style import BLUE, subplots

_TITLE = "PmP and the Moho"
_CARDS_OF_A_KIND = 36
#: With so many picks that fit one depth, those that fit two are left out.
_ENOUGH_PICKS = 10
#: A single pick scatters by about so much.
_LEAST_MOVEOUT_S = 0.3
#: The uncertainty of a source's depth alone leaves about this error in the Moho's.
_ERROR_KM = 1.5
#: PmP senses about this much of the Moho at once.
_REGION_DEG = 0.2
#: Points within this distance of each other are neighbours, and should agree.
_NEIGHBOURS_DEG = 0.5


def summarise(results: GatherResults, crust: Layers) -> Summary:
    """Return the job's summary. It gives a depth only if the picks pass their controls."""
    picks = results.picks
    if not len(picks) or results.context is None:
        return Summary(title=_TITLE)
    accepted = picks[picks["accepted"]]
    trusted = from_records(results.trusted(picks), results.records, ["event_id"])
    why_no_depth = "no accepted pick fixes it"
    if not all(results.beats_decoys.values()):
        why_no_depth = "the picks are no better than decoys"
    elif len(trusted):
        moveout = _control(trusted, results, crust)
        if moveout.failed:
            trusted = trusted[:0]
            why_no_depth = results.controls.explain(moveout)
    depths, values, lines = _moho(trusted, why_no_depth)
    per_year = accepted["year"].value_counts().sort_index()
    planted = results.records.set_index("record_id")["planted_moho_km"][depths["record_id"]]
    if planted.notna().any():
        error = np.nanmedian(np.abs(depths["moho_km"].to_numpy() - planted.to_numpy()))
        values["planted_median_error_km"] = error
        lines.append(f"Against the planted Moho: median error {error:.1f} km")
    plots = []
    if len(accepted):
        caption = "Accepted picks, and the layered model's times for three source depths."
        plots.append(Plot("time-distance", caption, partial(_time_distance, accepted, crust)))
        plots.append(Plot("per-year", "Accepted picks per year.", partial(_years, per_year)))
    plots[1:1] = _map(depths.dropna(subset="bounce_latitude"), results)  # the map comes second
    gallery_text = (
        "Envelopes from 2 s before P to 5 s after. The line is the time that PmPNet gives."
    )
    return Summary(
        title=_TITLE,
        values={"moho": values, "picks_per_year": per_year.to_dict()},
        lines=lines,
        sections=[
            Section(title="Picks", paragraphs=[f"{line}." for line in lines], plots=plots),
            Section(
                title="Gallery", paragraphs=[gallery_text], cards=_cards(results.context, picks)
            ),
        ],
    )


def _control(picks: pd.DataFrame, results: GatherResults, crust: Layers) -> Outcome:
    """Test that the times follow the moveout of the median depth."""
    distance_km, depth_km, lag_s = (
        picks[["distance_km", "source_depth_km", "offset_s"]].to_numpy(float).T
    )
    known = picks["moho_km"].dropna()
    moho_km = known.median() if len(known) else crust.moho_km
    predicted_s = moho.lag_s(crust, distance_km, moho.in_crust_km(crust, depth_km), moho_km)
    return control_moveout(
        results,
        "Moho",
        lag_s,
        predicted_s,
        events=events_of(picks),
        least_change_s=_LEAST_MOVEOUT_S,
    )


def _map(picks: pd.DataFrame, results: GatherResults) -> list[Plot]:
    """Return the map of the Moho in a list, which is empty if the map fails its control."""
    if not len(picks):
        return []
    places = picks[["bounce_latitude", "bounce_longitude"]]
    depth_km = picks["moho_km"].to_numpy()
    errors = np.full(len(picks), _ERROR_KM)
    if control_pattern(
        results, "map of the Moho", places, depth_km, errors, _NEIGHBOURS_DEG
    ).failed:
        return []
    layer = Layer(title="Depth of the Moho", label="km", values=depth_km, errors=errors)
    caveat = MapReliability.of(
        places, _REGION_DEG, results.false_shares.get("PmP", np.nan)
    ).sentence
    caption = f"At the reflection points, with the layered model's velocities. {caveat}"
    latitude, longitude = places.to_numpy().T
    return [Plot("map-moho", caption, partial(point_maps, latitude, longitude, [layer], caveat))]


def _moho(picks: pd.DataFrame, why_none: str) -> tuple[pd.DataFrame, dict[str, Any], list[str]]:
    """Return the picks that the median and the map rest on, their statistics, and lines of text.

    Picks that fit two depths are left out, unless too few would be left. `why_none` is the reason
    that is given if there is no depth.
    """
    depths = picks.dropna(subset="moho_km")
    ambiguous = depths["moho_ambiguous"]
    if (~ambiguous).sum() >= _ENOUGH_PICKS:
        depths = depths[~ambiguous]
    values = {
        "count": len(depths),
        "median_km": depths["moho_km"].median(),
        "ambiguous": int(ambiguous.sum()),
    }
    if not len(depths):
        return depths, values, [f"Moho: no depth is given, since {why_none}"]
    line = f"Moho: median {values['median_km']:.1f} km, from {len(depths):,} picks"
    if depths["moho_ambiguous"].any():
        other = depths["moho_other_km"].fillna(depths["moho_km"]).median()
        values["other_median_km"] = other
        line += f"; {ambiguous.sum():,} of them fit a second depth, which would give {other:.1f} km"
    elif ambiguous.any():
        line += f"; {ambiguous.sum():,} more fit two depths, and are left out"
    return depths, values, [line]


def _time_distance(picks: pd.DataFrame, crust: Layers) -> Figure:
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
        lag = moho.lag_s(crust, distance, np.array(depth), crust.moho_km)
        axis.plot(distance, lag, "k", linestyle=style, linewidth=0.9, label=f"source at {depth} km")
    axis.set(xlabel="Distance (km)", ylabel="PmP − P (s)", ylim=(0, 5.2))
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
