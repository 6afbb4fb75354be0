"""The group velocities of a surface-wave job: their medians, the tests of those, and a figure."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from seisbatch.earth import geometry
from seisbatch.earth.paths import KM_PER_DEG
from seisbatch.methods.claims import events_of
from seisbatch.methods.protocol import Control, GatherResults, Summary
from seisbatch.methods.surface.dispersion import FASTEST_KM_S, SLOWEST_KM_S
from seisbatch.methods.surface.scorer import group_column
from seisbatch.report.page import Plot, Section
from seisbatch.report.style import BLUE, GREY, subplots

#: With fewer trains, or with distances that differ by less than this share, nothing can be tested.
_MIN_TRAINS = 8
_MIN_SPREAD = 0.15
#: The median must agree this well with the slope of distance against time. A false origin time
#: moves the first, but not the second.
_MAX_DIFFERENCE_KM_S = 0.15
#: That slope is taken between stations whose azimuths from their event agree this well, if there
#: are so many such pairs.
_SAME_PATH_DEG = 30.0
_MIN_PAIRS = 8
#: The slope compares all pairs of so many trains at most.
_MAX_TRAINS = 1000
_DRAWN_VELOCITIES = 3000
_VELOCITY_HEADINGS = [
    "Wave",
    "Period (s)",
    "All",
    "Scatter of all (km/s)",
    "Accepted",
    "Scatter of accepted (km/s)",
    "Their median (km/s)",
]


def summarise(picks: pd.DataFrame, results: GatherResults, periods_s: Sequence[int]) -> Summary:
    """Return the scatter and the median of the group velocities on Z and T, by wave and period."""
    if not periods_s:
        return Summary()
    rows, lines = [], []
    by_wave = dict(list(picks[picks["component"] != "R"].groupby("phase")))
    reasons = _reasons_for_no_median(by_wave, results, max(periods_s))
    for wave, trains in by_wave.items():
        accepted = trains[trains["accepted"]]
        reason = reasons.get(wave, "")
        if reason:
            lines.append(f"{wave} has no median group velocity: {reason}")
        for period in periods_s:
            column = group_column(period)
            rows.append(
                {
                    "wave": wave,
                    "period_s": period,
                    "all": int(trains[column].count()),
                    "scatter_km_s": trains[column].std(),
                    "accepted": int(accepted[column].count()),
                    "accepted_scatter_km_s": accepted[column].std(),
                    "accepted_median_km_s": np.nan
                    if reason
                    else accepted[column].dropna().median(),
                }
            )
    if not rows:
        return Summary()
    caption = "Group velocities on the vertical and the transverse, before and after screening."
    section = Section(
        title="Group velocities",
        paragraphs=[
            *(f"{line}." for line in lines),
            "The scatter is the standard deviation over all paths.",
        ],
        table=pd.DataFrame(rows).set_axis(_VELOCITY_HEADINGS, axis=1),
        plots=[Plot("group-velocities", caption, partial(_draw_velocities, picks, periods_s))],
    )
    return Summary(values={"group_velocities": rows}, lines=lines, sections=[section])


class _Verdict(NamedTuple):
    """Why a wave has no median or else empty text, and whether it was timed along one path."""

    reason: str
    on_one_path: bool = False


def _reasons_for_no_median(
    by_wave: dict[str, pd.DataFrame], results: GatherResults, period_s: int
) -> dict[str, str]:
    """Say for each wave with accepted trains why they give no median, or give empty text.

    The waves share their origin times. So one that cannot test those along one path fails with
    another that can, and that finds them wrong.
    """
    verdicts = {
        wave: _test_median(wave, trains, results, period_s)
        for wave, trains in by_wave.items()
        if trains["accepted"].any()
    }
    doubters = [
        wave for wave, verdict in verdicts.items() if verdict.reason and verdict.on_one_path
    ]
    shared = f"{doubters[0]} puts the origin time in doubt" if doubters else ""
    return {
        wave: verdict.reason or ("" if verdict.on_one_path else shared)
        for wave, verdict in verdicts.items()
    }


def _test_median(
    wave: str, searched: pd.DataFrame, results: GatherResults, period_s: int
) -> _Verdict:
    """Test whether the accepted trains of one wave give a median.

    The longest period is tested, since the crust along each path scatters it least.
    """
    if not results.beats_decoys.get(wave, True):
        return _Verdict("its trains are no better than decoys")
    trains = searched[searched["accepted"]].dropna(subset=group_column(period_s))
    trains = trains[:: 1 + len(trains) // _MAX_TRAINS]
    distance_km = trains["distance_deg"].to_numpy(float) * KM_PER_DEG
    time_s = distance_km / trains[group_column(period_s)].to_numpy(float)
    if len(trains) < _MIN_TRAINS:
        return _Verdict(f"only {len(trains)} trains are timed, and its tests need {_MIN_TRAINS}")

    def tightness(assumed_km: np.ndarray) -> float:
        """Return minus the scatter of those velocities that the picker could have found."""
        speeds = assumed_km / time_s
        inside = speeds[(speeds > SLOWEST_KM_S) & (speeds < FASTEST_KM_S)]
        return -np.abs(inside - np.median(inside)).mean() if len(inside) > 2 else -np.inf

    control = Control(
        claim=f"median velocity of {wave}",
        exchanged="distances",
        geometry=distance_km,
        statistic=tightness,
        events=events_of(trains),
        least_change=_MIN_SPREAD * distance_km.mean(),
    )
    outcome = results.controls.test(control)
    if outcome.failed:
        return _Verdict(results.controls.explain(outcome))
    # With a false origin time only the far trains stay in their windows, so all records count here.
    if searched["distance_deg"].std() < _MIN_SPREAD * searched["distance_deg"].mean():
        return _Verdict("")
    further_km, later_s = (np.subtract.outer(values, values) for values in (distance_km, time_s))
    apart = further_km > distance_km.std()
    if not apart.any():
        return _Verdict("its accepted trains all lie at one distance, though its records do not")
    on_one_path = apart & _on_one_path(trains)
    has_pairs = bool(on_one_path.sum() >= _MIN_PAIRS)
    if has_pairs:
        apart = on_one_path
    interstation = 1 / np.median(later_s[apart] / further_km[apart])
    median = np.median(distance_km / time_s)
    if abs(interstation - median) > _MAX_DIFFERENCE_KM_S:
        reason = (
            f"at {period_s} s it travels at {median:.2f} km/s from the origin but at "
            f"{interstation:.2f} between stations. An origin time is wrong, or the paths differ "
            "too much for one median"
        )
        return _Verdict(reason, has_pairs)
    return _Verdict("", has_pairs)


def _on_one_path(trains: pd.DataFrame) -> np.ndarray:
    """Return which pairs of trains leave one event in about one direction."""
    source, station = (
        geometry.unit_vectors(trains[f"{end}_latitude_deg"], trains[f"{end}_longitude_deg"])
        for end in ("source", "station")
    )
    azimuth = geometry.azimuth_deg(source, station)
    events = events_of(trains)
    turn_deg = np.abs((np.subtract.outer(azimuth, azimuth) + 180) % 360 - 180)
    return (turn_deg < _SAME_PATH_DEG) & np.equal.outer(events, events)


def _draw_velocities(picks: pd.DataFrame, periods_s: Sequence[int]) -> Figure:
    figure, axes = subplots(2, 2, size=(9, 6), sharex=True, sharey=True)
    for row, wave in zip(axes, ("Rayleigh", "Love"), strict=True):
        trains = picks[picks["phase"] == wave]
        trains = trains.sample(min(len(trains), _DRAWN_VELOCITIES), random_state=0)
        for axis, kept, state in zip(
            row, (trains, trains[trains["accepted"]]), ("all", "accepted"), strict=True
        ):
            speeds = kept[list(map(group_column, periods_s))].to_numpy(float)
            jitter = np.random.default_rng(0).uniform(-2, 2, speeds.shape)
            colours = np.repeat(np.where(kept["accepted"], BLUE, GREY), len(periods_s))
            size = float(np.clip(1500 / max(len(trains), 1), 1.5, 12))
            axis.scatter(np.add(periods_s, jitter), speeds, s=size, c=list(colours), linewidths=0)
            axis.set(title=f"{wave}: {state}", ylim=(2.4, 5.1), xticks=periods_s)
        row[0].set(ylabel="Group velocity (km/s)")
    figure.supxlabel("Period (s), spread a little for legibility", fontsize=9)
    return figure
