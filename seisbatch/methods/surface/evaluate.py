"""Test the job's model against labels, and train and test all the paper's learners on them."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from matplotlib.figure import Figure

from seisbatch.core.columns import Columns, take
from seisbatch.methods.protocol import Fit, Summary, Windows
from seisbatch.methods.surface.features import NAMES
from seisbatch.methods.surface.learners import Labelled
from seisbatch.methods.surface.prepare import WAVES
from seisbatch.methods.surface.scorer import Scorer, learner
from seisbatch.methods.surface.settings import JobSettings
from seisbatch.networks.weights import Model
from seisbatch.report.diagnostics import confusion_panel
from seisbatch.report.page import Plot, Section
from seisbatch.report.style import log_axis, subplots
from seisbatch.storage.files import digest

#: A learner is trained only if each class has this many examples.
_MIN_CLASS_EXAMPLES = 5


@dataclass(frozen=True)
class Trial:
    """One model's probabilities for some waveforms, and their `true` classes (1 is accepted)."""

    name: str
    true: np.ndarray
    probability: np.ndarray

    @property
    def confusion(self) -> np.ndarray:
        """The counts of waveforms as (true class, predicted class), at a probability of 0.5."""
        return np.bincount(2 * self.true + (self.probability >= 0.5), minlength=4).reshape(2, 2)

    def scores(self) -> dict[str, float]:
        """Return the accuracy, F1 and the area under the ROC curve, which is NaN for one class."""
        from sklearn.metrics import roc_auc_score  # slow to import; a scan never needs it

        counts = self.confusion
        (_, false_positives), (false_negatives, true_positives) = counts
        return {
            "accuracy": np.trace(counts) / counts.sum(),
            "f1": 2
            * true_positives
            / max(2 * true_positives + false_positives + false_negatives, 1),
            "auc": roc_auc_score(self.true, self.probability) if np.ptp(self.true) else np.nan,
        }


def measure(scorer: Scorer, windows: Windows) -> Columns:
    """Return a row for each graded component, with its class, its probability and its features."""
    examples = Labelled().examples(windows, None)
    rows = examples["row"]
    if not len(rows):
        return {"row": rows}
    return {
        "row": rows,
        "event": np.array(windows.groups, object)[rows],
        "phase": np.array(list(WAVES.values()), object)[examples["component"]],
        "class": examples["class"],
        "probability": scorer.probability(examples["input"]),
        **dict(zip(NAMES, examples["input"].T, strict=True)),
    }


def assess(measured: pd.DataFrame, fit: Fit, settings: JobSettings) -> Summary:
    """Return the scores of the job's model, and a comparison of the learners."""
    trial = Trial("this model", measured["class"].to_numpy(), measured["probability"].to_numpy())
    scores = trial.scores()
    line = (
        "This model: accuracy {accuracy:.3f}, F1 {f1:.3f}, AUC {auc:.3f}".format(**scores)
        + f" on {len(measured):,} waveforms, {trial.true.mean():.0%} of them labelled accepted"
    )
    plot = Plot(
        "confusion",
        "Waveforms by label and by prediction at 0.5.",
        partial(_draw_confusions, [trial]),
    )
    this_model = Summary(
        values={**scores, "confusion": trial.confusion},
        lines=[line],
        tables={"evaluation": measured.drop(columns=list(NAMES)).round(9)},
        sections=[Section(title="This model", paragraphs=[f"{line}."], plots=[plot])],
    )
    return Summary.join(
        "Surface waves: evaluation", [this_model, _compare(measured, fit, settings)]
    )


def _compare(measured: pd.DataFrame, fit: Fit, job: JobSettings) -> Summary:
    """Train each learner on growing sets of examples, and test it on other events."""
    settings = job.evaluate
    title = "The learners compared"
    events = sorted(set(measured["event"]), key=lambda event: digest(job.train.seed, event))
    tested = measured["event"].isin(events[: max(1, round(settings.test_share * len(events)))])
    examples = {
        "input": measured[list(NAMES)].to_numpy("f4"),
        "class": measured["class"].to_numpy(),
    }
    order = np.random.default_rng(job.train.seed).permutation(np.flatnonzero(~tested))
    train = take(examples, order[: settings.max_examples])
    test = take(examples, tested.to_numpy())
    if not settings.learners:
        return Summary()
    if not _learnable(train) or not np.ptp(test["class"]):
        line = "The learners are not compared: that needs both classes, in several events"
        return Summary(lines=[line], sections=[Section(title=title, paragraphs=[f"{line}."])])
    count = len(train["class"])
    parts = [take(train, slice(size)) for size in sorted(settings.sizes) if size < count]
    rows, trials, plots = [], [], []
    for kind in settings.learners:
        for part in (*filter(_learnable, parts), train):
            trial, costs, weights = _train_and_test(kind, part, test, fit)
            rows.append(
                {"learner": kind, "examples": len(part["class"]), **trial.scores(), **costs}
            )
        trials.append(trial)
        if kind == "forest":
            caption = "The forest's 25 most important features."
            plots.append(
                Plot("importance", caption, partial(_draw_importance, weights["importance"]))
            )
    curve = pd.DataFrame(rows)
    table = curve[curve["examples"] == count].drop(columns="examples")
    note = f"Each is trained on {count:,} waveforms and tested on {tested.sum():,} of other events."
    plots = [
        Plot("roc", "Receiver operating characteristics.", partial(_draw_roc, trials)),
        Plot("confusions", "Each learner's confusion at 0.5.", partial(_draw_confusions, trials)),
        Plot(
            "learning-curves",
            "Scores and costs against training size.",
            partial(_draw_curves, curve),
        ),
        *plots,
    ]
    values: dict[str, Any] = table.set_index("learner").to_dict("index")
    return Summary(
        values={"learners": values},
        lines=[note]
        + [
            "  {learner}: accuracy {accuracy:.3f}, F1 {f1:.3f}, AUC {auc:.3f}".format(**row)
            for row in table.to_dict("records")
        ],
        tables={"learning_curves": curve.round(4)},
        sections=[Section(title=title, paragraphs=[note], table=table, plots=plots)],
    )


def _learnable(examples: Columns) -> bool:
    return bool(np.bincount(examples["class"], minlength=2).min() >= _MIN_CLASS_EXAMPLES)


def _train_and_test(
    kind: str, train: Columns, test: Columns, fit: Fit
) -> tuple[Trial, dict[str, float], dict[str, np.ndarray]]:
    """Return a learner's trial on the test set, its costs in time and size, and its weights."""
    trainable = learner(kind)
    started = time.perf_counter()
    weights = fit(trainable, train)
    fitted = time.perf_counter()
    model = Model(
        name=trainable.name, architecture=trainable.architecture, weights=weights, training={}
    )
    probability = Scorer(model, torch.device("cpu")).probability(test["input"])
    costs = {
        "train_s": fitted - started,
        "per_100k_s": (time.perf_counter() - fitted) * 1e5 / len(probability),
        "size_mb": sum(array.nbytes for array in weights.values()) / 1e6,
    }
    return Trial(kind, test["class"], probability), costs, weights


def _draw_confusions(trials: Sequence[Trial]) -> Figure:
    columns = min(len(trials), 3)
    rows = -(-len(trials) // columns)
    figure, axes = subplots(rows, columns, size=(3.3 * columns, 2.8 * rows), squeeze=False)
    for axis, trial in zip(axes.flat, trials, strict=False):
        confusion_panel(axis, trial.confusion, ("rejected", "accepted"), trial.name)
    for axis in axes.flat[len(trials) :]:
        axis.set_axis_off()
    return figure


def _draw_roc(trials: Sequence[Trial]) -> Figure:
    from sklearn.metrics import roc_curve

    figure, axis = subplots(size=(5.5, 4.5))
    for trial in trials:
        axis.plot(*roc_curve(trial.true, trial.probability)[:2], label=trial.name)
    axis.set(xlabel="False positive rate", ylabel="True positive rate")
    axis.legend(loc="lower right")
    return figure


def _draw_curves(curve: pd.DataFrame) -> Figure:
    labels = {"accuracy": "Accuracy", "f1": "F1", "train_s": "Training (s)", "size_mb": "Size (MB)"}
    figure, axes = subplots(2, 2, size=(9, 6), sharex=True)
    for axis, (name, label) in zip(axes.flat, labels.items(), strict=True):
        for kind, points in curve.groupby("learner", sort=False):
            axis.plot(points["examples"], points[name], "o-", ms=3, label=kind)
        axis.set(ylabel=label)
        log_axis(axis.xaxis)
        if name in ("train_s", "size_mb"):
            log_axis(axis.yaxis)
    figure.supxlabel("Training examples", fontsize=9)
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=6)
    return figure


def _draw_importance(importance: np.ndarray) -> Figure:
    top = importance.argsort()[-25:]
    figure, axis = subplots(size=(7, 5))
    axis.barh(np.array(NAMES)[top], importance[top])
    axis.set(xlabel="Mean decrease in impurity")
    return figure
