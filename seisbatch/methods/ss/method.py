"""The SS method as the engine sees it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from seisbatch.columns import Columns
from seisbatch.methods.protocol import (
    Detections,
    Fit,
    Learner,
    Method,
    Results,
    Seismograms,
    Summary,
    Team,
    Window,
    Windows,
)
from seisbatch.methods.ss import candidates, evaluate, judge, pickers, prepare, simulate, stacking
from seisbatch.methods.ss.corrections import Corrections
from seisbatch.methods.ss.report import assessment, summary
from seisbatch.methods.ss.settings import JobSettings
from seisbatch.models import Model
from seisbatch.records import Record


@dataclass(frozen=True)
class SS:
    settings: JobSettings
    corrections: Corrections
    version = 1
    record_columns = ("distance_deg", "bounce_latitude", "bounce_longitude", "snr", "steps")
    pick_columns = ("bounce_latitude", "bounce_longitude", "correction_s", "amplitude")

    @property
    def learner(self) -> Learner | None:
        return pickers.learner(self.settings.picker, self.settings)

    def prepare(self, record: Record) -> Window:
        return prepare.prepare(record, self.settings.prepare)

    def seismograms(self, windows: Windows) -> Seismograms:
        return Seismograms(
            samples=windows.samples[:, None],
            components="T",
            start_s=windows.table["start_s"],
            rate_hz=prepare.RATE_HZ,
        )

    def simulate(self, count: int, rng: np.random.Generator) -> list[Record]:
        return simulate.simulate(count, rng, self.settings)

    def detector(
        self, model: Model | None, device: torch.device
    ) -> Callable[[Windows], Detections]:
        picker = pickers.build(self.settings.picker, self.settings, model, device)
        return partial(candidates.detect, picker, settings=self.settings.scan)

    def judge(
        self, records: pd.DataFrame, picks: pd.DataFrame
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        return judge.judge(records, picks, self.settings, self.corrections)

    def read_picks(self, path: Path) -> tuple[pd.DataFrame, pd.DataFrame]:
        return judge.read_picks(path, self.settings)

    def combine(self, results: Results | None, team: Team) -> dict[str, Columns]:
        return stacking.combine(results, team, self.settings)

    def summarise(self, results: Results) -> Summary:
        return summary.summarise(results, self.settings)

    def check(self, model: Model | None, device: torch.device) -> str:
        return pickers.check(self.settings, model, device)

    def evaluator(self, model: Model | None, device: torch.device) -> Callable[[Windows], Columns]:
        return evaluate.Evaluator(model, device, self.settings)

    def assess(self, measured: pd.DataFrame, fit: Fit) -> Summary:
        return assessment.assess(measured, self.settings)


def build(settings: JobSettings) -> Method:
    return SS(settings, Corrections(settings))
