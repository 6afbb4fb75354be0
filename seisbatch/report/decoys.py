"""The scores of targets and decoys, drawn together."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from seisbatch.report.style import BLUE, GREY, ORANGE, subplots

_MAX_DOTS = 3000
_PROBABILITY_TICKS = np.array([1e-4, 0.01, 0.1, 0.5, 0.9, 0.99, 0.9999])
_MIN_PROBABILITY = 1e-5


def scores_figure(phase: str, targets: pd.DataFrame, decoys: pd.DataFrame) -> Figure:
    """Draw histograms of the scores of targets and decoys, and the scores against distance.

    Both tables have `score`, `distance_deg`, `not_vetoed` and `passes`. Vetoed searches are not
    drawn. The decoys' counts are scaled to the number of targets. The second panel is left out if
    all targets lie at one distance.
    """
    shown_targets = targets[targets["not_vetoed"]]
    shown_decoys = decoys[decoys["not_vetoed"]]
    scores = pd.concat([shown_targets, shown_decoys])["score"].to_numpy(float)
    are_probabilities = bool(scores.max(initial=0) <= 1)

    def height(score: np.ndarray) -> np.ndarray:
        """Return the log odds, or else the logarithm, to spread out the scores that matter."""
        if are_probabilities:
            probability = np.clip(score, _MIN_PROBABILITY, 1 - _MIN_PROBABILITY)
            return np.log10(probability / (1 - probability))
        return np.log10(np.maximum(score, 0.01))

    by_distance = targets["distance_deg"].nunique() > 1
    size = (10, 3.4) if by_distance else (6, 3.4)
    figure, axes = subplots(1, 2 if by_distance else 1, size=size, sharey=True, squeeze=False)
    histogram = axes[0, 0]
    bins = np.histogram_bin_edges(height(scores), 30)
    for table, weight, colour, label in (
        (shown_targets, 1, BLUE, phase),
        (shown_decoys, len(targets) / len(decoys), ORANGE, "decoys"),
    ):
        heights = height(table["score"].to_numpy(float))
        counts = weight * np.histogram(heights, bins)[0]
        histogram.stairs(
            counts, bins, orientation="horizontal", fill=True, alpha=0.55, color=colour, label=label
        )
        if by_distance:
            rows = np.random.default_rng(0).permutation(len(table))[:_MAX_DOTS]
            dot_size = float(np.clip(4000 / max(len(rows), 1), 2, 14))
            distance = table["distance_deg"].to_numpy()[rows]
            axes[0, 1].scatter(distance, heights[rows], dot_size, colour, alpha=0.7, linewidths=0)
            axes[0, 1].set(xlabel="Distance (°)")

    passed, failed = (
        shown_targets.loc[shown_targets["passes"] == passes, "score"] for passes in (True, False)
    )
    # If a failed score exceeds a passed one, the threshold is not on this score, and is not drawn.
    if len(passed) and not (failed > passed.min()).any():
        for number, axis in enumerate(axes.flat):
            label = "" if number else "lowest above the threshold"
            axis.axhline(
                height(passed.min()), color=GREY, linestyle="--", linewidth=0.8, label=label
            )

    if are_probabilities:
        ticks = _PROBABILITY_TICKS
    else:
        ticks = np.outer(10.0 ** np.arange(-2, 12), (1, 3)).ravel()
        ticks = ticks if np.ptp(bins) < 4 else ticks[::2]
    ticks = ticks[(height(ticks) >= bins[0]) & (height(ticks) <= bins[-1])]
    if len(ticks) < 2 and len(scores):
        ticks = np.array([scores.min(), scores.max()])
    histogram.set_yticks(height(ticks), [f"{tick:.4g}" for tick in ticks])
    histogram.set(xlabel="Searches", ylabel="Score")
    figure.legend(loc="outside upper center", ncols=3)
    return figure
