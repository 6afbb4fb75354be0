"""Read the labels of windows, and train both networks on them together."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from seisbatch.core.columns import Columns
from seisbatch.methods.onset.network import OnsetNet
from seisbatch.methods.onset.picker import read_maps
from seisbatch.methods.onset.prepare import RATE_HZ, SAMPLES, TIME_S
from seisbatch.methods.onset.settings import JobSettings
from seisbatch.methods.protocol import Windows

_TARGET_SIGMA_S = 0.02
_UNGRADED = -1


def read_truth(windows: Windows, settings: JobSettings) -> tuple[np.ndarray, np.ndarray]:
    """Return the windows' labelled grades and times, with NaN where there is none.

    Returns:
        The grades (windows,) as indices into `GRADES`, and the first breaks and first peaks
        (windows, 2) in seconds from the centre. A time outside the window is NaN too.
    """
    phase = settings.prepare.phase
    first_break = windows.mark_s(settings.train.label or phase)
    if phase == "P" and not settings.train.label:
        first_break = np.where(np.isnan(first_break), windows.mark_s("a"), first_break)
    times_s = np.column_stack([first_break, windows.mark_s(f"{phase}_peak")])
    return windows.grade(phase), np.where(np.abs(times_s) < TIME_S[-1], times_s, np.nan)


@dataclass(frozen=True)
class OnsetLearner:
    """This is the `Learner` that trains the `OnsetNet` of a job's family."""

    settings: JobSettings

    @property
    def name(self) -> str:
        return f"onset-{self.settings.family}"

    @property
    def architecture(self) -> dict[str, Any]:
        if self.settings.family == "local":
            unet = [32, 32, 64, 64, 64, 64, 64]
            return {"grader": [16, 32, 32, 64], "unet": unet, "dropout": 0.1, "whitening": 24}
        return {"grader": [16, 32, 32, 64], "unet": [16, 16, 32, 32, 32, 32, 32], "dropout": 0.1}

    @property
    def needs(self) -> str:
        name = self.settings.train.label or self.settings.prepare.phase
        return (
            f"It needs first breaks as labels or SAC markers named {name}, or grades of more than "
            "one kind: give --labels TABLE, or name the marker with --set train.label=t1."
        )

    def network(self, architecture: Mapping[str, Any]) -> OnsetNet:
        return OnsetNet(**architecture)

    def examples(self, windows: Windows, rng: np.random.Generator | None) -> Columns:
        """Return the labelled windows as examples.

        Poor windows teach the grader alone, and ungraded ones the picker alone.
        """
        grade, times_s = read_truth(windows, self.settings)
        times_s[grade == 0] = np.nan
        rows = np.flatnonzero(np.isfinite(grade) | np.isfinite(times_s).any(axis=1))
        return {
            "row": rows,
            "input": windows.samples[rows],
            "grade": np.nan_to_num(grade[rows], nan=_UNGRADED).astype(np.int64),
            "times_s": times_s[rows].astype(np.float32),
        }

    def loss(self, output: tuple[Tensor, Tensor], batch: Mapping[str, Tensor]) -> Tensor:
        """Return each example's cross-entropy over the grades plus that over time.

        The targets in time are Gaussians of 20 ms at the first break and the first peak.
        """
        grades, maps = output
        times_s = batch["times_s"]
        time_s = float(TIME_S[0]) + torch.arange(SAMPLES, device=maps.device) / RATE_HZ
        sigmas = (time_s - times_s.nan_to_num()[..., None]) / _TARGET_SIGMA_S
        target = torch.exp(-0.5 * sigmas.square().clamp(max=80))
        pick_loss = -(target * maps.log_softmax(2)).sum(2) / target.sum(2)
        grade_loss = functional.cross_entropy(
            grades, batch["grade"], reduction="none", ignore_index=_UNGRADED
        )
        return grade_loss + (pick_loss * times_s.isfinite()).mean(1)

    def scores(
        self, output: tuple[Tensor, Tensor], batch: Mapping[str, Tensor]
    ) -> dict[str, Tensor]:
        """Return whether each example is graded rightly, and its errors; NaN if unlabelled."""
        first_break, first_peak, _ = read_maps(output[1], self.settings.scan.search_s)
        correct = (output[0].argmax(1) == batch["grade"]).float()
        return {
            "grading_accuracy": correct.masked_fill(batch["grade"] == _UNGRADED, torch.nan),
            "first_break_error_s": (first_break - batch["times_s"][:, 0]).abs(),
            "first_peak_error_s": (first_peak - batch["times_s"][:, 1]).abs(),
        }
