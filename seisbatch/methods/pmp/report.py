"""The summary of a PmP job: times against distance, the Moho, picks per year, a gallery."""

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
_ENOUGH_PICKS = 10
#: A single pick scatters by about so much, and a source's depth alone leaves about this error.
_LEAST_MOVEOUT_S, _ERROR_KM = 0.3, 1.5
#: PmP senses about this much of the Moho at once. Points within the larger reach should agree.
_REGION_DEG, _NEIGHBOURS_DEG = 0.2, 0.5


def summarise(results: GatherResults, crust: Layers) -> Summary:
    picks = results.picks
    if not len(picks) or results.context is None:
        return Summary(title=_TITLE)
    accepted = picks[picks["accepted"]]
    trusted = from_records(results.trusted(picks), results.records, ["event_id"])
    why = "no accepted pick fixes it"
    if not all(results.beats_decoys.values()):
        why = "the picks are no better than decoys"
    elif len(trusted) and (moveout := _control(trusted, results, crust)).failed:
        trusted, why = trusted[:0], results.controls.explain(moveout)
    depths, values, lines = _moho(trusted, why)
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
    plots[1:1] = _map(depths.dropna(subset="bounce_latitude"), results)
    note = "Envelopes from 2 s before P to 5 s after. The line is the time that PmPNet gives."
    return Summary(
        title=_TITLE,
        values={"moho": values, "picks_per_year": per_year.to_dict()},
        lines=lines,
        sections=[
            Section(title="Picks", paragraphs=[f"{line}." for line in lines], plots=plots),
            Section(title="Gallery", paragraphs=[note], cards=_cards(results.context, picks)),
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
    if not len(picks):
        return []
    places, depth_km = picks[["bounce_latitude", "bounce_longitude"]], picks["moho_km"].to_numpy()
    errors = np.full(len(picks), _ERROR_KM)
    if control_pattern(
        results, "map of the Moho", places, depth_km, errors, _NEIGHBOURS_DEG
    ).failed:
        return []
    layer = Layer(title="Depth of the Moho", label="km", values=depth_km, errors=errors)
    doubt = MapReliability.of(places, _REGION_DEG, results.false_shares.get("PmP", np.nan)).sentence
    caption = f"At the reflection points, with the layered model's velocities. {doubt}"
    latitude, longitude = places.to_numpy().T
    return [Plot("map-moho", caption, partial(point_maps, latitude, longitude, [layer], doubt))]


def _moho(picks: pd.DataFrame, why_none: str) -> tuple[pd.DataFrame, dict[str, Any], list[str]]:
    """The picks that the median and the map rest on, their statistics, and what to say of them.

    Those that fit two depths are left out, unless too few would be left.
    """
    depths = picks.dropna(subset="moho_km")
    twofold = depths["moho_ambiguous"]
    if (~twofold).sum() >= _ENOUGH_PICKS:
        depths = depths[~twofold]
    values = {
        "count": len(depths),
        "median_km": depths["moho_km"].median(),
        "ambiguous": int(twofold.sum()),
    }
    if not len(depths):
        return depths, values, [f"Moho: no depth is given, since {why_none}"]
    line = f"Moho: median {values['median_km']:.1f} km, from {len(depths):,} picks"
    if depths["moho_ambiguous"].any():
        other = values["other_median_km"] = (
            depths["moho_other_km"].fillna(depths["moho_km"]).median()
        )
        line += f"; {twofold.sum():,} of them fit a second depth, which would give {other:.1f} km"
    elif twofold.any():
        line += f"; {twofold.sum():,} more fit two depths, and are left out"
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
    for own in (axis.xaxis, axis.yaxis):
        own.get_major_locator().set_params(integer=True)
    return figure


def _cards(context: GatherContext, picks: pd.DataFrame) -> list[Card]:
    chosen = picks.sample(frac=1, random_state=0).groupby("accepted").head(_CARDS_OF_A_KIND)
    chosen, cards = chosen.set_index("record_id"), []
    for name, samples in samples_of(context, chosen.index):
        pick = chosen.loc[name]
        status = "accepted" if pick["accepted"] else "declined"
        at = float(np.interp(pick["offset_s"], TIME_S[[0, -1]], (0, 1)))
        cards.append(
            Card(
                title=f"{name}, {pick['distance_km']:.0f} km",
                caption=status
                + " at {offset_s:.2f} s, probability {probability:.2f}".format(**pick)
                + f"; {pick['declined']}" * (not pick["accepted"]),
                tags={"status": status},
                trace=2 * samples[: len(TIME_S)] - 1,
                mark=(at, at),
            )
        )
    return cards
