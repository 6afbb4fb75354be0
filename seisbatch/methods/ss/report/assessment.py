"""The report of `evaluate`: timing errors, the pickers side by side, and calibration."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from seisbatch.methods.protocol import Summary
from seisbatch.methods.ss.evaluate import WINDOW
from seisbatch.methods.ss.settings import JobSettings
from seisbatch.methods.ss.simulation.truth import ON_TIME_S, TOLERANCE_S
from seisbatch.report import diagnostics
from seisbatch.report.page import Plot, Section
from seisbatch.report.style import BLUE, GREY, subplots

#: Pickers are compared at these numbers of false picks per record.
FALSE_RATES = (0.03, 0.1, 0.3, 1.0)


def assess(measured: pd.DataFrame, settings: JobSettings) -> Summary:
    main = settings.family.main
    precursors = measured[~measured["phase"].isin([main, WINDOW]) & measured["labelled"].notna()]
    precursors = precursors.assign(true=precursors["residual_s"].notna())
    labelled = measured.groupby("record_id")["labelled"].first().dropna()
    parts = [_timing(measured, settings.picker, main)]
    if labelled.sum() and len(precursors):
        parts += [_comparison(precursors, labelled, main), _calibration(precursors)]
    return Summary.join(f"{main} pickers: evaluation", parts)


def _timing(measured: pd.DataFrame, own: str, main: str) -> Summary:
    values = {}
    for (picker, phase), rows in measured[measured["phase"].isin([main, WINDOW])].groupby(
        ["picker", "phase"]
    ):
        size = rows["residual_s"].abs()
        values[picker if phase == main else "rossnet_window"] = {
            "count": len(size),
            "mean_s": size.mean(),
            "median_s": size.median(),
            "percentile_95_s": size.quantile(0.95),
            "share_within_1_s": (size <= 1).mean(),
        }
    shown = measured[
        (measured["picker"] == own) & (measured["phase"] == (WINDOW if own == "rossnet" else main))
    ]
    note = (
        f"Absolute errors of {main}. A pick on the trough beside the labelled peak is off by half "
        "a period, which the mean feels and the median does not. rossnet_window is the paper's "
        "measure: one window from the predicted onset, already upright."
    )
    caption = f"Error of {own} on {main}. The dashed line holds 95% of the records."
    plot = Plot(
        "error-histogram",
        caption,
        partial(diagnostics.error_histogram, shown["residual_s"].to_numpy()),
    )
    table = pd.DataFrame.from_dict(values, orient="index").reset_index(names="picker")
    lines = [
        f"{main} by {name}: median error {row['median_s']:.2f} s, mean {row['mean_s']:.2f} s, "
        f"{row['share_within_1_s']:.1%} within 1 s"
        for name, row in values.items()
    ]
    section = Section(
        title=f"Timing of {main}", paragraphs=[note], table=table, plots=[plot] * bool(len(shown))
    )
    return Summary(values={"ss_error": values}, lines=lines, sections=[section])


def _comparison(precursors: pd.DataFrame, labelled: pd.Series, main: str) -> Summary:
    curves, values, best = {}, {}, {}
    for picker, own in precursors.groupby("picker"):
        own = own.sort_values("score", ascending=False)
        false, found = (
            (~own["true"]).cumsum() / len(labelled),
            own["true"].cumsum() / labelled.sum(),
        )
        curves[picker] = false.to_numpy(), found.to_numpy()
        values[picker] = {
            f"{rate:g}": found[false <= rate].to_numpy().max(initial=0) for rate in FALSE_RATES
        }
        best[picker] = own.head(len(labelled))
    note = (
        f"The share of the {labelled.sum():,.0f} labelled precursors that each picker finds within "
        f"{TOLERANCE_S:g} s, with its threshold set to give so many false picks per record."
    )
    lines = [
        f"Precursors found by {picker}: "
        + ", ".join(f"{v:.1%} at {k}" for k, v in row.items())
        + " false picks per record"
        for picker, row in values.items()
    ]
    plots = [
        Plot(
            "pickers",
            "True against false precursors as each threshold is lowered.",
            partial(_trade_off, curves),
        ),
        Plot(
            "pickers-distance",
            "Each picker's best picks, as many as there are records; true ones are blue.",
            partial(_by_distance, best, main),
        ),
    ]
    table = pd.DataFrame.from_dict(values, orient="index").reset_index(names="picker")
    section = Section(title="Precursors", paragraphs=[note], table=table, plots=plots)
    return Summary(
        values={"precursors_found_at_false_rate": values}, lines=lines, sections=[section]
    )


def _calibration(precursors: pd.DataFrame) -> Summary:
    own = precursors[precursors["picker"] == "dense"]
    if not len(own):
        return Summary()
    bins = diagnostics.reliability(
        own["score"].to_numpy(), (own["residual_s"].abs() <= ON_TIME_S).to_numpy()
    )
    error = np.average((bins["probability"] - bins["frequency"]).abs(), weights=bins["count"])
    line = f"Calibration of dense: its probabilities are {error:.3f} off, on average"
    caption = f"How often the dense picker's candidates are true within {ON_TIME_S:g} s."
    plot = Plot("reliability", caption, partial(diagnostics.reliability_plot, bins))
    values: dict[str, Any] = {
        "calibration": {"expected_error": error, "bins": bins.to_dict("records")}
    }
    return Summary(
        values=values,
        lines=[line],
        sections=[Section(title="Calibration", paragraphs=[f"{line}."], plots=[plot])],
    )


def _trade_off(curves: dict[str, tuple[np.ndarray, np.ndarray]]) -> Figure:
    figure, axis = subplots(size=(7, 4))
    for picker, (false, found) in curves.items():
        axis.plot(false, found, label=picker)
    axis.set(
        xlabel="False picks per record",
        ylabel="Share of the precursors found",
        xlim=(0, 2),
        ylim=(0, 1),
    )
    axis.legend(loc="upper left")
    return figure


def _by_distance(best: dict[str, pd.DataFrame], main: str) -> Figure:
    figure, axes = subplots(
        1, 2 * len(best), size=(11, 4.2), sharey=True, width_ratios=[3, 1] * len(best)
    )
    for (picker, own), axis, side in zip(best.items(), axes[::2], axes[1::2], strict=True):
        colours = np.where(own["true"], BLUE, GREY)
        axis.scatter(
            own["distance_deg"], own["offset_s"], s=4, c=colours, linewidths=0, rasterized=True
        )
        axis.set(title=picker, xlabel="Distance (°)")
        near = own.loc[own["distance_deg"].between(120, 130), "offset_s"]
        side.hist(near, np.arange(-350, -49, 3), orientation="horizontal", color=GREY)
        side.set(xlabel="120–130°")
    axes[0].set(ylabel=f"Time from {main} (s)")
    return figure
