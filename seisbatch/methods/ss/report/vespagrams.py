"""Vespagrams: the records summed along each slowness, which shows what crosses the precursors."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from matplotlib.figure import Figure

from seisbatch.core.columns import Columns
from seisbatch.methods.protocol import Summary
from seisbatch.methods.ss.family import FAMILIES
from seisbatch.methods.ss.physics import moveout
from seisbatch.methods.ss.physics.depths import Depths
from seisbatch.methods.ss.physics.moveout import SLOWNESS_S_PER_DEG, TIME_S, Vespagram
from seisbatch.methods.ss.report.figures import COLOURS
from seisbatch.report.page import Plot, Section
from seisbatch.report.style import GREY, subplots

_MAGNIFIED_BEFORE_S, _GAIN = -65, 15


def vespagrams(table: Columns, model: str | Depths) -> Summary:
    """Return the report's section of vespagrams. The first row of `table` holds all records."""
    model = Depths.coerce(model)
    panels = [
        Vespagram(str(title), amplitude)
        for title, amplitude in zip(table["title"], table["amplitude"], strict=True)
    ]
    caption = (
        "Vespagram of the uncorrected records at 125°, and its cross-section along the dotted "
        f"line, the slowness that {model.name} predicts. "
        f"Amplitudes before {_MAGNIFIED_BEFORE_S} s are ×{_GAIN}."
    )
    plots = [Plot("vespagram", caption, partial(_draw, panels[:1], model))]
    if panels[1:]:
        plots.append(
            Plot("vespagram-caps", "The same for single caps.", partial(_draw, panels[1:], model))
        )
    return Summary(sections=[Section(title="Vespagrams", plots=plots)])


def _draw(panels: Sequence[Vespagram], model: Depths) -> Figure:
    columns = min(len(panels), 2)
    rows = -(-len(panels) // columns)
    height = 5.5 if columns == 1 else 3.6
    figure, axes = subplots(
        2 * rows,
        columns,
        size=(10, height * rows),
        squeeze=False,
        sharex=True,
        height_ratios=[2, 1] * rows,
    )
    family = FAMILIES[2 * model.wave]
    gain = np.where(TIME_S < _MAGNIFIED_BEFORE_S, _GAIN, 1)
    slowness = moveout.predicted_slowness(model)
    for number in range(rows * columns):
        row, column = divmod(number, columns)
        top, bottom = axes[2 * row : 2 * row + 2, column]
        if number >= len(panels):
            top.set_axis_off()
            bottom.set_axis_off()
            continue
        vespagram = panels[number]
        top.imshow(
            gain * vespagram.amplitude,
            extent=(*TIME_S[[0, -1]], *SLOWNESS_S_PER_DEG[[0, -1]]),
            origin="lower",
            aspect="auto",
            cmap="vik",
            vmin=-1,
            vmax=1,
            interpolation="bilinear",
        )
        top.set_ylim(*SLOWNESS_S_PER_DEG[[0, -1]])
        top.plot(TIME_S, slowness, "k:", linewidth=1)
        top.set(title=vespagram.title, ylabel=f"Slowness from {family.main} (s/°)")
        bottom.plot(TIME_S, gain * vespagram.cross_section(slowness), "k", linewidth=0.9)
        for axis in (top, bottom):
            axis.axvline(_MAGNIFIED_BEFORE_S, color=GREY, linewidth=0.5)
            place = {"xycoords": ("data", "axes fraction"), "ha": "right", "va": "top"}
            axis.annotate(f"← ×{_GAIN} ", (_MAGNIFIED_BEFORE_S, 0.98), **place)
        for phase, time_s in zip(family.named[::-1], moveout.reference_s(model), strict=True):
            bottom.axvline(time_s, color=COLOURS[phase], linewidth=0.7, linestyle=":")
            bottom.annotate(phase, (time_s + 3, -0.95), color=COLOURS[phase], fontsize=8)
        bottom.set(
            ylim=(-1.1, 1.1),
            ylabel="Amplitude",
            xlabel=f"Time from {family.main} (s)" if row == rows - 1 else "",
        )
    return figure
