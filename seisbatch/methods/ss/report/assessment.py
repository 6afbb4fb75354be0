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
    """Return the report on the rows that `evaluate.Evaluator` has `measured`."""
    main = settings.family.main
    precursors = measured[~measured["phase"].isin([main, WINDOW]) & measured["labelled"].notna()]
    precursors = precursors.assign(true=precursors["residual_s"].notna())
    labelled = measured.groupby("record_id")["labelled"].first().dropna()
    parts = [_timing(measured, settings.picker, main)]
    if labelled.sum() and len(precursors):
        parts += [_comparison(precursors, labelled, main), _calibration(precursors)]
    return Summary.join(f"{main} pickers: evaluation", parts)


def _timing(measured: pd.DataFrame, job_picker: str, main: str) -> Summary:
    """Summarise each picker's errors on the main phase, and draw those of the job's picker."""
    values = {}
    of_main = measured[measured["phase"].isin([main, WINDOW])]
    for (picker, phase), rows in of_main.groupby(["picker", "phase"]):
        errors_s = rows["residual_s"].abs()
        values[picker if phase == main else "rossnet_window"] = {
            "count": len(errors_s),
            "mean_s": errors_s.mean(),
            "median_s": errors_s.median(),
            "percentile_95_s": errors_s.quantile(0.95),
            "share_within_1_s": (errors_s <= 1).mean(),
        }
    shown_phase = WINDOW if job_picker == "rossnet" else main
    shown = measured[(measured["picker"] == job_picker) & (measured["phase"] == shown_phase)]
    note = (
        f"Absolute errors of {main}. A pick on the trough beside the labelled peak is off by half "
        "a period, which the mean feels and the median does not. rossnet_window is the paper's "
        "measure: one window from the predicted onset, already upright."
    )
    caption = f"Error of {job_picker} on {main}. The dashed line holds 95% of the records."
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
    plots = [plot] if len(shown) else []
    section = Section(title=f"Timing of {main}", paragraphs=[note], table=table, plots=plots)
    return Summary(values={"ss_error": values}, lines=lines, sections=[section])


def _comparison(precursors: pd.DataFrame, labelled: pd.Series, main: str) -> Summary:
    """Summarise how many precursors each picker finds at each of `FALSE_RATES`."""
    curves, values, best = {}, {}, {}
    for picker, picks in precursors.groupby("picker"):
        picks = picks.sort_values("score", ascending=False)
        false_rate = (~picks["true"]).cumsum() / len(labelled)
        recall = picks["true"].cumsum() / labelled.sum()
        curves[picker] = false_rate.to_numpy(), recall.to_numpy()
        values[picker] = {
            f"{rate:g}": recall[false_rate <= rate].to_numpy().max(initial=0)
            for rate in FALSE_RATES
        }
        best[picker] = picks.head(len(labelled))
    note = (
        f"The share of the {labelled.sum():,.0f} labelled precursors that each picker finds within "
        f"{TOLERANCE_S:g} s, with its threshold set to give so many false picks per record."
    )
    lines = [
        f"Precursors found by {picker}: "
        + ", ".join(f"{share:.1%} at {rate}" for rate, share in row.items())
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
    """Summarise how well the dense picker's probabilities match the observed frequencies."""
    dense = precursors[precursors["picker"] == "dense"]
    if not len(dense):
        return Summary()
    bins = diagnostics.reliability(
        dense["score"].to_numpy(), (dense["residual_s"].abs() <= ON_TIME_S).to_numpy()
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
    for picker, (false_rate, recall) in curves.items():
        axis.plot(false_rate, recall, label=picker)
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
    for (picker, picks), axis, side in zip(best.items(), axes[::2], axes[1::2], strict=True):
        colours = np.where(picks["true"], BLUE, GREY)
        axis.scatter(
            picks["distance_deg"], picks["offset_s"], s=4, c=colours, linewidths=0, rasterized=True
        )
        axis.set(title=picker, xlabel="Distance (°)")
        near = picks.loc[picks["distance_deg"].between(120, 130), "offset_s"]
        side.hist(near, np.arange(-350, -49, 3), orientation="horizontal", color=GREY)
        side.set(xlabel="120–130°")
    axes[0].set(ylabel=f"Time from {main} (s)")
    return figure
