"""Compare grades and picks with labels and STA/LTA, in all and by signal-to-noise ratio."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from seisbatch.core.columns import Columns, take
from seisbatch.methods.onset import stalta
from seisbatch.methods.onset.learner import read_truth
from seisbatch.methods.onset.picker import Picker
from seisbatch.methods.onset.settings import JobSettings
from seisbatch.methods.protocol import Summary, Windows
from seisbatch.report.diagnostics import confusion_panel, snr_bins
from seisbatch.report.page import Plot, Section
from seisbatch.report.style import subplots
from seisbatch.text.labels import GRADES

#: The columns of residuals, without their `_s`, and the title of each in the report.
_PICKS = {
    "first_break": "First break",
    "first_peak": "First peak",
    "stalta": "STA/LTA maximum",
    "stalta_aic": "STA/LTA with AIC",
}
_CLOSE_S = 0.1


def grade_names(picks: pd.DataFrame, min_probability: float) -> pd.Series:
    """Return the name of each pick's grade, which is empty for a pick by STA/LTA.

    It is poor below `min_probability`, and otherwise the likelier of good and fair.
    """
    usable = picks["probability"]
    names = np.select(
        [usable.isna(), usable < min_probability, picks["good_probability"] > usable / 2],
        ["", "poor", "good"],
        "fair",
    )
    return pd.Series(names, picks.index, object)


def measure(picker: Picker, windows: Windows) -> Columns:
    """Return a row for each labelled window, with its picks less their labels in seconds.

    `snr` is the planted ratio of a simulated record, and otherwise the one seen at the pick.
    """
    grade, times_s = read_truth(windows, picker.settings)
    detections = picker(windows)
    baseline = stalta.pick(windows.samples, picker.settings.scan)
    planted = windows.table["planted_snr"]
    peak_lag_s = detections.picks["peak_offset_s"] - detections.picks["offset_s"]
    table = {
        "row": np.arange(len(windows)),
        "labelled_grade": grade,
        "snr": np.where(np.isnan(planted), detections.records["snr"], planted),
        **{name: detections.picks[name] for name in ("probability", "good_probability")},
        "first_break_s": detections.picks["time_s"] - times_s[:, 0],
        "first_peak_s": detections.picks["time_s"] + peak_lag_s - times_s[:, 1],
        "stalta_s": baseline.maximum_s - times_s[:, 0],
        "stalta_aic_s": baseline.refined_s - times_s[:, 0],
    }
    return take(table, np.isfinite(grade) | np.isfinite(times_s).any(axis=1))


def assess(measured: pd.DataFrame, settings: JobSettings) -> Summary:
    """Return the statistics and figures of all the rows that `measure` gave."""
    names = grade_names(measured, settings.gather.min_probability)
    measured = measured.assign(grade=names.map({name: index for index, name in enumerate(GRADES)}))
    parts = [_grading(measured), _timing(measured), _by_snr(measured)]
    return Summary.join(f"{settings.prepare.phase}: evaluation", parts)


def _graded(measured: pd.DataFrame) -> pd.DataFrame:
    return measured.dropna(subset=["grade", "labelled_grade"])


def _picked(measured: pd.DataFrame) -> pd.DataFrame:
    """Return the windows that are not labelled poor. As in the paper, picks are judged on them."""
    return measured[measured["labelled_grade"] != 0]


def _grading(measured: pd.DataFrame) -> Summary:
    graded = _graded(measured)
    if not len(graded):
        return Summary()
    counts = np.zeros((len(GRADES), len(GRADES)), int)
    np.add.at(counts, tuple(graded[["labelled_grade", "grade"]].to_numpy(int).T), 1)
    correct = pd.Series(np.diag(counts), GRADES)
    table = pd.DataFrame(
        {"precision": correct / counts.sum(axis=0), "recall": correct / counts.sum(axis=1)}
    )
    accuracy = correct.sum() / len(graded)
    line = f"Grading accuracy: {accuracy:.1%} of {len(graded):,} windows"

    def draw() -> Figure:
        figure, axis = subplots(size=(4, 3.6))
        confusion_panel(axis, counts, GRADES)
        return figure

    section = Section(
        title="Grades",
        paragraphs=[f"{line}."],
        table=table.reset_index(names="grade"),
        plots=[Plot("confusion", "Windows by labelled and predicted grade.", draw)],
    )
    values = {"accuracy": accuracy, "confusion": counts, **table.to_dict("index")}
    return Summary(values={"grading": values}, lines=[line], sections=[section])


def _timing(measured: pd.DataFrame) -> Summary:
    errors_s = {name: _picked(measured)[f"{name}_s"].dropna().abs() for name in _PICKS}
    values: dict[str, Any] = {
        name: {
            "count": len(error_s),
            "mean_s": error_s.mean(),
            "median_s": error_s.median(),
            "share_within_100_ms": (error_s <= _CLOSE_S).mean(),
        }
        for name, error_s in errors_s.items()
        if len(error_s)
    }
    if not values:
        return Summary()
    lines = [
        f"{_PICKS[name]}: mean error {row['mean_s']:.3f} s, median {row['median_s']:.3f} s, "
        f"{row['share_within_100_ms']:.1%} of {row['count']:,} within {_CLOSE_S} s"
        for name, row in values.items()
    ]

    def draw() -> Figure:
        figure, axes = subplots(1, len(values), size=(10, 3), sharey=True, squeeze=False)
        for axis, name in zip(axes.flat, values, strict=True):
            axis.hist(errors_s[name].clip(upper=0.499), np.linspace(0, 0.5, 26))
            axis.set(title=_PICKS[name], xlabel="Absolute error (s)")
        axes[0, 0].set(ylabel="Windows")
        return figure

    caption = "Errors on windows that are not labelled poor. The last bin holds all beyond."
    section = Section(
        title="Picks",
        paragraphs=[f"{line}." for line in lines],
        plots=[Plot("error-histogram", caption, draw)],
    )
    return Summary(values={"errors": values}, lines=lines, sections=[section])


def _by_snr(measured: pd.DataFrame) -> Summary:
    rows = []
    for name, in_bin in measured.groupby(snr_bins(measured["snr"]), observed=True):
        graded, picked = _graded(in_bin), _picked(in_bin)
        rows.append(
            {
                "snr": name,
                "windows": len(in_bin),
                "grading_accuracy": (graded["grade"] == graded["labelled_grade"]).mean(),
                "picked": int(picked["first_break_s"].count()),
                **{f"{pick}_mean_s": picked[f"{pick}_s"].abs().mean() for pick in _PICKS},
            }
        )
    table = pd.DataFrame(rows)
    plot = Plot("by-snr", "Mean errors by signal-to-noise ratio.", partial(_draw_by_snr, table))
    section = Section(title="By signal-to-noise ratio", table=table, plots=[plot])
    return Summary(values={"by_snr": rows}, sections=[section])


def _draw_by_snr(table: pd.DataFrame) -> Figure:
    figure, axis = subplots(size=(7, 3.4))
    for name, label in _PICKS.items():
        axis.plot(table["snr"], table[f"{name}_mean_s"], "o-", ms=4, label=label)
    axis.set(xlabel="Peak over RMS noise", ylabel="Mean error (s)", ylim=(0, 1))
    axis.legend()
    return figure
