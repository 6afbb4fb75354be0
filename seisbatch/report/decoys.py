"""The scores of targets and decoys, drawn together."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from seisbatch.report.style import BLUE, GREY, ORANGE, subplots

_DOTS = 3000
_CHANCES = np.array([1e-4, 0.01, 0.1, 0.5, 0.9, 0.99, 0.9999])
_LEAST = 1e-5


def scores_figure(phase: str, targets: pd.DataFrame, decoys: pd.DataFrame) -> Figure:
    """Both tables have `score`, `distance_deg`, `not_vetoed` and `passes`. Only the free are drawn."""
    sides = [own[own["not_vetoed"]] for own in (targets, decoys)]
    scores = pd.concat(sides)["score"].to_numpy(float)
    chances = bool(scores.max(initial=0) <= 1)

    def place(score: np.ndarray) -> np.ndarray:
        """Log odds, or else the logarithm: either spreads out the scores that matter."""
        score = np.clip(score, _LEAST, 1 - _LEAST) if chances else np.maximum(score, 0.01)
        return np.log10(score / (1 - score) if chances else score)

    by_distance = targets["distance_deg"].nunique() > 1
    figure, axes = subplots(
        1, 1 + by_distance, size=(10, 3.4) if by_distance else (6, 3.4), sharey=True, squeeze=False
    )
    axis, bins = axes[0, 0], np.histogram_bin_edges(place(scores), 30)
    weights = 1, len(targets) / len(decoys)
    for own, weight, colour, label in zip(
        sides, weights, (BLUE, ORANGE), (phase, "decoys"), strict=True
    ):
        heights = place(own["score"].to_numpy(float))
        counts = weight * np.histogram(heights, bins)[0]
        axis.stairs(
            counts, bins, orientation="horizontal", fill=True, alpha=0.55, color=colour, label=label
        )
        if by_distance:
            some = np.random.default_rng(0).permutation(len(own))[:_DOTS]
            size = float(np.clip(4000 / max(len(some), 1), 2, 14))
            distance = own["distance_deg"].to_numpy()[some]
            axes[0, 1].scatter(distance, heights[some], size, colour, alpha=0.7, linewidths=0)
            axes[0, 1].set(xlabel="Distance (°)")
    passed, failed = (sides[0].loc[sides[0]["passes"] == own, "score"] for own in (True, False))
    if len(passed) and not (failed > passed.min()).any():  # else the threshold is not on this score
        for number, own_axis in enumerate(axes.flat):
            label = "" if number else "lowest above the threshold"
            own_axis.axhline(
                place(passed.min()), color=GREY, linestyle="--", linewidth=0.8, label=label
            )
    ticks = _CHANCES if chances else np.outer(10.0 ** np.arange(-2, 12), (1, 3)).ravel()
    ticks = ticks[:: 1 if chances or np.ptp(bins) < 4 else 2]
    ticks = ticks[(place(ticks) >= bins[0]) & (place(ticks) <= bins[-1])]
    if len(ticks) < 2 and len(scores):
        ticks = np.array([scores.min(), scores.max()])
    axis.set_yticks(place(ticks), [f"{tick:.4g}" for tick in ticks])
    axis.set(xlabel="Searches", ylabel="Score")
    figure.legend(loc="outside upper center", ncols=3)
    return figure
