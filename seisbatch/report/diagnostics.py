"""Figures that judge a model, for any method."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from seisbatch.report.style import BLUE, GREY, RED, log_axis, subplots


def error_histogram(errors_s: np.ndarray) -> Figure:
    """Draw a histogram of timing errors in seconds, beside the cumulative share of their sizes."""
    figure, (left, right) = subplots(1, 2, size=(9, 3.4))
    absolute_s = np.sort(np.abs(errors_s))
    limit_s = max(2 * np.percentile(absolute_s, 90), 0.1)
    left.hist(np.clip(errors_s, -limit_s, limit_s), np.linspace(-limit_s, limit_s, 61))
    left.set(xlabel="Error (s); the end bins hold all beyond", ylabel="Records")
    right.step(absolute_s, np.arange(1, len(absolute_s) + 1) / len(absolute_s), where="post")
    right.axhline(0.95, color=RED, linestyle="--", linewidth=0.8)
    right.set(
        xlabel="Absolute error (s)", ylabel="Share of records", xlim=(0, limit_s), ylim=(0, 1)
    )
    return figure


def reliability(probability: np.ndarray, true: np.ndarray) -> pd.DataFrame:
    """Compare the probabilities that a model gave with how often its candidates were `true`.

    Returns:
        A row for each tenth of the range 0 to 1 that holds any candidate, with their `count`, their
        mean `probability`, and the observed `frequency` of true ones.
    """
    table = pd.DataFrame({"probability": probability, "frequency": true.astype(float)})
    bins = table.groupby(np.minimum(probability * 10, 9).astype(int))
    return bins.mean().assign(count=bins.size()).reset_index(drop=True)


def reliability_plot(bins: pd.DataFrame) -> Figure:
    """Draw the table of `reliability`: frequency against probability, and the bins' counts."""
    figure, (axis, count_axis) = subplots(1, 2, size=(8, 3.6))
    error = np.sqrt(bins["probability"] * (1 - bins["probability"]) / bins["count"])
    axis.plot([0, 1], [0, 1], color=GREY, linewidth=0.8)
    axis.errorbar(bins["probability"], bins["frequency"], 2 * error, fmt="o-", color=BLUE, ms=4)
    axis.set(xlabel="Probability given", ylabel="Share that is true (± 2σ)", aspect="equal")
    count_axis.bar(
        np.minimum(bins["probability"] * 10, 9).astype(int) / 10,
        bins["count"],
        0.095,
        align="edge",
        color=GREY,
    )
    count_axis.set(xlabel="Probability given", ylabel="Candidates")
    return figure


def loss_curves(history: pd.DataFrame) -> Figure:
    """Draw the losses of each seed against the epoch, and circle the lowest held-out loss.

    `history` has the columns `seed`, `epoch`, `train_loss` and `held_out_loss`.
    """
    figure, axis = subplots(size=(7, 3.6))
    for number, (_, run) in enumerate(history.groupby("seed")):
        for column, colour, label in (
            ("train_loss", BLUE, "training"),
            ("held_out_loss", RED, "held out"),
        ):
            axis.plot(
                run["epoch"], run[column], ".-", color=colour, label=None if number else label
            )
    best = history.loc[history["held_out_loss"].idxmin()]
    axis.plot(
        best["epoch"], best["held_out_loss"], "ko", markerfacecolor="none", ms=10, label="kept"
    )
    axis.set(xlabel="Epoch", ylabel="Loss")
    axis.set_ylim(bottom=min(0, np.min(history[["train_loss", "held_out_loss"]].to_numpy())))
    axis.xaxis.get_major_locator().set_params(integer=True)
    axis.legend()
    return figure


def size_curves(curve: pd.DataFrame) -> Figure:
    """Draw each column against the column `examples`, the training size, in a panel of its own."""
    names = [name for name in curve if name != "examples"]
    figure, axes = subplots(1, len(names), size=(3.3 * len(names), 3), squeeze=False)
    for axis, name in zip(axes.flat, names, strict=True):
        axis.plot(curve["examples"], curve[name], "o-", ms=4)
        label = name.replace("_", " ").capitalize()
        axis.set(xlabel="Training examples", ylabel=re.sub(" s$", " (s)", label))
        log_axis(axis.xaxis)
    return figure


def confusion_panel(axis: Axes, counts: np.ndarray, names: Sequence[str], title: str = "") -> None:
    """Draw a confusion matrix, whose `counts` have the shape (true class, predicted class).

    Each cell is shaded by its share of its true class.
    """
    shares = counts / np.maximum(counts.sum(axis=1, keepdims=True), 1)
    axis.imshow(shares, cmap="oslo_r", vmin=0, vmax=1)
    for (row, column), count in np.ndenumerate(counts):
        colour = "white" if shares[row, column] > 0.6 else "black"
        axis.text(column, row, f"{count:,}", ha="center", va="center", color=colour)
    axis.set_xticks(range(len(names)), names)
    axis.set_yticks(range(len(names)), names)
    axis.set(xlabel="Predicted", ylabel="Labelled", title=title)


def snr_bins(snr: pd.Series) -> pd.Series:
    """Return the named range that each signal-to-noise ratio falls in, as ordered categories."""
    edges = [-np.inf, 1, 2, 4, 10, 30, np.inf]
    return pd.cut(snr, edges, right=False, labels=["<1", "1-2", "2-4", "4-10", "10-30", ">30"])


def recall_curves(table: pd.DataFrame) -> Figure:
    """Draw the share of planted arrivals that was found against their signal-to-noise ratio.

    The table has the columns `phase`, `median_snr`, `planted` (a count) and `recall`.
    """
    figure, axis = subplots(size=(7, 3.6))
    for phase, rows in table.groupby("phase"):
        error = np.sqrt(rows["recall"] * (1 - rows["recall"]) / rows["planted"])
        axis.errorbar(rows["median_snr"], rows["recall"], error, fmt="o-", ms=4, label=phase)
    axis.set(xlabel="Planted peak over RMS noise", ylabel="Share found", ylim=(-0.02, 1.02))
    log_axis(axis.xaxis)
    axis.set_xticks([1, 2, 3, 5, 10, 20, 50, 100])
    axis.legend(loc="upper left")
    return figure
