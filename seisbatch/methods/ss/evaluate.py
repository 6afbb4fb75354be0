"""Measure RossNet as the paper does: its error on the window from the predicted onset."""

from functools import partial

import numpy as np
import pandas as pd
import torch
from matplotlib.figure import Figure

from seisbatch.layers import with_weights
from seisbatch.methods.protocol import Columns, Summary, Windows
from seisbatch.methods.ss.rossnet.learner import RossNetLearner
from seisbatch.methods.ss.settings import JobSettings
from seisbatch.models import Model
from seisbatch.report.page import Plot, Section
from seisbatch.report.style import RED, subplots


class Evaluator:
    def __init__(self, model: Model, device: torch.device, settings: JobSettings) -> None:
        self.learner, self.device = RossNetLearner(settings), device
        self.network = with_weights(self.learner.network(model.architecture), model).to(device)

    @torch.inference_mode()
    def __call__(self, windows: Windows) -> Columns:
        examples = self.learner.examples(windows, None)
        predicted = self.network(torch.from_numpy(examples["input"]).to(self.device)).cpu().numpy()
        return {"row": examples["row"], "error_s": (predicted - examples["time_s"]).astype(float)}


def assess(measured: pd.DataFrame, settings: JobSettings) -> Summary:
    errors = measured["error_s"].to_numpy()
    size = np.abs(errors)
    values = {
        "count": len(errors),
        "mean_absolute_s": size.mean(),
        "median_absolute_s": np.median(size),
        "percentile_95_s": np.percentile(size, 95),
        "bias_s": errors.mean(),
    }
    line = (
        f"Error on SS: mean {size.mean():.3f} s, median {np.median(size):.3f} s, "
        f"95% within {values['percentile_95_s']:.2f} s"
    )
    caption = "Predicted minus labelled time. The dashed line holds 95% of the records."
    plot = Plot("error-histogram", caption, partial(error_histogram, errors))
    section = Section(title="Timing of SS", paragraphs=[f"{line}."], plots=[plot])
    return Summary(
        title="SS picker: evaluation", values={"error": values}, lines=[line], sections=[section]
    )


def error_histogram(errors_s: np.ndarray) -> Figure:
    figure, (left, right) = subplots(1, 2, size=(9, 3.4))
    size = np.sort(np.abs(errors_s))
    most = np.percentile(size, 95)
    limit = max(2 * most, 0.1)
    left.hist(np.clip(errors_s, -limit, limit), np.linspace(-limit, limit, 61))
    left.set(xlabel="Error (s); the end bins hold all beyond", ylabel="Records")
    right.step(size, np.arange(1, len(size) + 1) / len(size), where="post")
    right.axvline(most, color=RED, linestyle="--")
    right.set(xlabel="Absolute error (s)", ylabel="Share of records", xlim=(0, limit), ylim=(0, 1))
    return figure
