"""What stacking adds to the results: judged picks on the stacks, their traces, and vespagrams."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from seisbatch.columns import Columns
from seisbatch.methods.protocol import Summary
from seisbatch.methods.ss import judge, moveout
from seisbatch.methods.ss.moveout import SLOWNESS_S_PER_DEG, TIME_S, Vespagram
from seisbatch.methods.ss.prepare import REFERENCE_DEG
from seisbatch.methods.ss.report.figures import COLOURS
from seisbatch.methods.ss.settings import JobSettings
from seisbatch.report.grids import netcdf_bytes
from seisbatch.report.page import Plot, Section
from seisbatch.report.style import GREY, subplots

_PICK_COLUMNS = [
    "phase",
    "offset_s",
    "error_s",
    "quality",
    "probability",
    "amplitude",
    "accepted",
    "declined",
]
_MAGNIFIED_BEFORE_S, _GAIN = -70, 15


def judged(
    combined: Mapping[str, Columns], settings: JobSettings
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The stacks and their candidates, shaped like the records and picks of ready-made ones."""
    stacks = pd.DataFrame({k: v for k, v in combined["stacks"].items() if k != "trace"})
    picks = pd.DataFrame(combined["stack_picks"])
    # These picks have no q-values, so the thresholds decide.
    picks = judge.accept(picks, stacks, settings.gather.model_copy(update={"max_q_value": None}))
    return stacks, picks.assign(
        distance_deg=REFERENCE_DEG, source_depth_km=0.0, correction_s=np.nan
    )


def files(combined: Mapping[str, Columns], picks: pd.DataFrame, order: pd.Series) -> Summary:
    """`order` names the stacks as stacks.csv has them."""
    stacks = combined["stacks"]
    traces = stacks["trace"][pd.Index(stacks["record_id"]).get_indexer(order)]
    axes = {
        "stack": (np.arange(len(order), dtype=float), "row of stacks.csv"),
        "time": (TIME_S, "s"),
    }
    return Summary(
        tables={
            "stack_picks": picks.rename(columns={"record_id": "stack"})[["stack", *_PICK_COLUMNS]]
        },
        files={
            "stack_traces.nc": netcdf_bytes("seisbatch stacks", axes, {"amplitude": (traces, "SS")})
        },
    )


def vespagrams(found: Columns, model: str) -> Summary:
    every = [Vespagram(str(t), a) for t, a in zip(found["title"], found["amplitude"], strict=True)]
    caption = (
        "Vespagram of the uncorrected records at 125°, and its cross-section along the dotted "
        f"line, the slowness that {model} predicts. "
        f"Amplitudes before {_MAGNIFIED_BEFORE_S} s are ×{_GAIN}."
    )
    plots = [Plot("vespagram", caption, partial(_draw, every[:1], model))]
    if every[1:]:
        plots.append(
            Plot("vespagram-caps", "The same for single caps.", partial(_draw, every[1:], model))
        )
    return Summary(sections=[Section(title="Vespagrams", plots=plots)])


def _draw(every: Sequence[Vespagram], model: str) -> Figure:
    columns = min(len(every), 2)
    rows = -(-len(every) // columns)
    height = 5.5 if columns == 1 else 3.6
    figure, axes = subplots(
        2 * rows,
        columns,
        size=(10, height * rows),
        squeeze=False,
        sharex=True,
        height_ratios=[2, 1] * rows,
    )
    gain = np.where(TIME_S < _MAGNIFIED_BEFORE_S, _GAIN, 1)
    slowness = moveout.predicted_slowness(model)
    for number in range(rows * columns):
        row, column = divmod(number, columns)
        top, bottom = axes[2 * row : 2 * row + 2, column]
        if number >= len(every):
            top.set_axis_off()
            bottom.set_axis_off()
            continue
        own = every[number]
        top.pcolormesh(
            TIME_S,
            SLOWNESS_S_PER_DEG,
            gain * own.amplitude,
            cmap="RdBu_r",
            vmin=-1,
            vmax=1,
            shading="gouraud",
        )
        top.plot(TIME_S, slowness, "k:", linewidth=1)
        top.set(title=own.title, ylabel="Slowness from SS (s/°)")
        bottom.plot(TIME_S, gain * own.cross_section(slowness), "k", linewidth=0.9)
        bottom.axvline(_MAGNIFIED_BEFORE_S, color=GREY, linewidth=0.5)
        for phase, time_s in zip(("S660S", "S410S"), moveout.reference_s(model), strict=True):
            bottom.axvline(time_s, color=COLOURS[phase], linewidth=0.7, linestyle=":")
            bottom.annotate(phase, (time_s + 3, -0.95), color=COLOURS[phase], fontsize=8)
        bottom.set(
            ylim=(-1.1, 1.1), ylabel="Amplitude", xlabel="Time from SS (s)" * (row == rows - 1)
        )
    return figure
