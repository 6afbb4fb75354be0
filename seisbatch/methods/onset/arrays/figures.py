"""Draw one group: its reference phase, its record section and beams, and its vespagram."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from seisbatch.core.records import Record
from seisbatch.dsp import beams
from seisbatch.methods.onset import depths
from seisbatch.methods.onset.arrays.arrival import Arrival, InterferingPhases
from seisbatch.methods.onset.arrays.measure import StationGroup
from seisbatch.methods.onset.arrays.sections import RATE_HZ
from seisbatch.report.style import BLUE, GREEN, ORANGE, RED, subplots

_SHOWN_S = 12.0


def draw(
    group: StationGroup,
    records: Sequence[Record],
    offset_s: float,
    title: str,
    named: InterferingPhases | None = None,
) -> Figure:
    """Return the three panels of a group that was beamed.

    `records` are all of the group's records, and `offset_s` is the beam's time from the prediction.
    `named` are further phases to mark.
    """
    target = group.target
    assert target is not None
    order = np.argsort(target.layout.distances_deg, kind="stable")
    height = float(np.clip(2.2 + 0.16 * len(order), 4, 9))
    figure, (left, middle, right) = subplots(1, 3, size=(11, height), width_ratios=[1.1, 2.4, 2.4])
    flat = np.zeros(2)
    reference_arrival = group.reference_arrival
    if reference_arrival:
        first_s = reference_arrival.reference.onset_s - 3
        colours = [
            RED if sign < 0 else "black" for sign in reference_arrival.reference.polarity[order]
        ]
        _wiggles(left, first_s, reference_arrival.gather.along(flat, first_s, 10)[order], colours)
    left.set(
        title=f"{target.job.arrays.reference}, aligned"
        if reference_arrival
        else "No clear reference"
    )
    names = [
        f"{records[group.used[row]].traces[0].station} {target.layout.distances_deg[row]:.1f}°"
        for row in order
    ]
    left.set_yticks(range(len(order)), names, fontsize=7)

    traces = target.gather.along(flat, -_SHOWN_S, 2 * _SHOWN_S)
    _wiggles(middle, -_SHOWN_S, traces[order], ["black"] * len(order))
    steered = target.gather.along(target.plane.slowness, -_SHOWN_S, 2 * _SHOWN_S)
    stacks = np.array([beams.phase_weighted(steered), steered.mean(axis=0)])
    _wiggles(middle, -_SHOWN_S, stacks, [GREEN, BLUE], levels=(-4.6, -2.2), gain=1.2)
    middle.set_yticks((-4.6, -2.2), ("phase-weighted", "linear"), fontsize=7)
    middle.vlines(offset_s, -5.8, -1, RED, linewidth=1)
    along_deg = target.layout.offsets_deg[order, 0]
    marked = _marked_phases(target, named or {})
    for name, (time_s, slowness) in marked.items():
        if abs(time_s) < _SHOWN_S:
            middle.plot(
                time_s + slowness * along_deg, range(len(order)), ":", color=ORANGE, linewidth=1.4
            )
            middle.text(
                time_s + slowness * along_deg[-1],
                len(order) + (0.6 if name == target.phase else 0),
                name,
                ha="center",
                fontsize=8,
                clip_on=True,
            )
    middle.set(title=target.phase, xlim=(-_SHOWN_S, _SHOWN_S))
    for axis in (left, middle):
        axis.set(ylim=(-6, len(order) + 1.6), xlabel="Time from the prediction (s)")
    _vespagram(figure, right, target, marked)
    figure.suptitle(title, fontsize=10)
    return figure


def _marked_phases(target: Arrival, named: InterferingPhases) -> InterferingPhases:
    """Return the phases at the times that the reference predicts, without merged depth phases."""
    phases = {target.phase: (0.0, 0.0), **target.interfering_phases, **named}
    return {
        name: (time_s + target.residual_s, slowness)
        for name, (time_s, slowness) in phases.items()
        if time_s - phases.get(depths.parent_of(name) or "", (-np.inf,))[0] >= depths.MERGED_S
    }


def _wiggles(
    axis: Axes,
    first_s: float,
    traces: np.ndarray,
    colours: Sequence[str],
    levels: Sequence[float] | None = None,
    gain: float = 0.8,
) -> None:
    time_s = first_s + np.arange(traces.shape[1]) / RATE_HZ
    for level, trace, colour in zip(levels or range(len(traces)), traces, colours, strict=True):
        scale = gain / (np.abs(trace).max() + 1e-30)
        axis.plot(time_s, level + scale * trace, color=colour, linewidth=0.9 if levels else 0.5)


def _vespagram(figure: Figure, axis: Axes, target: Arrival, marked: InterferingPhases) -> None:
    slownesses, (power, _) = target.gather.vespagram
    predicted = target.layout.arrival(target.job.prepare.model, target.phase)[1]
    radial = predicted + slownesses[:, 0]
    shown = np.abs(target.gather.time_s) <= _SHOWN_S
    amplitude = np.sqrt(power[:, shown] / power[:, shown].max())
    image = axis.pcolormesh(
        target.gather.time_s[shown], radial, amplitude, vmin=0, vmax=1, rasterized=True
    )
    for name, (time_s, slowness) in marked.items():
        if abs(time_s) < _SHOWN_S and radial[0] < predicted + slowness < radial[-1]:
            axis.plot(time_s, predicted + slowness, "w+", ms=8)
            axis.annotate(
                name,
                (time_s, predicted + slowness),
                (-4, 4),
                textcoords="offset points",
                color="white",
                ha="right",
            )
    error = target.plane.slowness_error[0]
    if np.isfinite(error):
        axis.errorbar(
            target.peak.time_s,
            predicted + target.plane.slowness[0],
            2 * error,
            fmt="o",
            color=RED,
            ms=3,
        )
    axis.set(
        xlabel="Time from the prediction (s)",
        ylabel="Slowness (s/°)",
        title="Vespagram",
        ylim=radial[[0, -1]],
    )
    figure.colorbar(image, ax=axis, label="Beam amplitude", pad=0.02)
