"""The method of SS and PP precursors, as the engine sees it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from seisbatch.core.columns import Columns
from seisbatch.core.records import Record
from seisbatch.dsp import spectral
from seisbatch.dsp.batch import Steps, batchable, steps_of
from seisbatch.methods.protocol import (
    BaseMethod,
    Detections,
    Fit,
    GatherContext,
    GatherResults,
    Learner,
    Seismograms,
    Summary,
    Window,
    Windows,
)
from seisbatch.methods.ss import decoys, evaluate, external_picks, judge, prepare
from seisbatch.methods.ss.family import PP
from seisbatch.methods.ss.imaging import stacking
from seisbatch.methods.ss.physics.corrections import Corrections
from seisbatch.methods.ss.picking import candidates, detection, pickers
from seisbatch.methods.ss.report import assessment, summary
from seisbatch.methods.ss.settings import JobSettings
from seisbatch.methods.ss.simulation import background, simulate
from seisbatch.methods.ss.simulation.truth import TOLERANCE_S
from seisbatch.methods.ss.viewer import PrecursorViewer
from seisbatch.networks.weights import Model
from seisbatch.synthetic.backgrounds import Background


@dataclass(frozen=True)
class SS(BaseMethod):
    """The method of the jobs `ss`, `ss-stacks`, `pp` and `pp-stacks`. `build` makes one."""

    settings: JobSettings
    corrections: Corrections
    version = 5
    record_columns = (
        "distance_deg",
        "bounce_latitude",
        "bounce_longitude",
        "snr",
        "steps",
        "radiation",
        "period_s",
    )
    pick_columns = (
        "bounce_latitude",
        "bounce_longitude",
        "correction_s",
        "amplitude",
        "ellipticity_s",
        "ellipticity_from_ss_s",
        "resonance_s",
    )

    @property
    def learner(self) -> Learner | None:
        return pickers.learner(self.settings.picker, self.settings)

    @batchable
    def prepare(self, record: Record) -> Steps[Window]:
        return steps_of(prepare.prepare, record, self.settings.prepare)

    @batchable
    def decoys(self, record: Record, window: Window) -> Steps[list[Window]]:
        return steps_of(decoys.decoys, record, window, self.settings)

    def seismograms(self, windows: Windows) -> Seismograms:
        return Seismograms(
            samples=windows.samples[:, None],
            components=self.settings.family.component,
            start_s=windows.table["start_s"],
            rate_hz=prepare.RATE_HZ,
        )

    def simulate(self, count: int, rng: np.random.Generator) -> list[Record]:
        return simulate.simulate(count, rng, self.settings)

    def background(self, record: Record) -> Background:
        return background.background(record, self.settings)

    def plant(
        self, backgrounds: Sequence[Background], count: int, rng: np.random.Generator
    ) -> list[Record]:
        return background.plant(backgrounds, count, rng, self.settings)

    def on_planted(self, phase: str, picks: pd.DataFrame, windows: Windows) -> np.ndarray:
        main = self.settings.family.main
        if phase == main:  # its peak or its trough; the precursors then repeat that swing
            return windows.near(phase, picks["time_s"], candidates.SS_LOBES_S)
        return windows.near(phase, picks["offset_s"] + windows.mark_s(main), TOLERANCE_S)

    def screen(self, records: pd.DataFrame, picks: pd.DataFrame) -> pd.DataFrame:
        return judge.screen(records, picks, self.settings.gather, self.settings.family)

    @property
    def _ringing_pole(self) -> complex | None:
        """Return the filter's slowest pole for PP. S410S lies beyond the filter's ringing."""
        period_s = self.settings.prepare.period_s
        if self.settings.family != PP or not period_s:
            return None
        band_hz = 1 / period_s[1], 1 / period_s[0]
        return spectral.slowest_pole(band_hz, self.settings.prepare.corners)

    def viewer(self) -> PrecursorViewer:
        return PrecursorViewer(self.settings, self._ringing_pole)

    def detector(
        self, model: Model | None, device: torch.device
    ) -> Callable[[Windows], Detections]:
        picker = pickers.build(self.settings.picker, self.settings, model, device)
        return partial(
            detection.detect,
            picker,
            settings=self.settings.scan,
            decoys=self.settings.decoys.count,
            family=self.settings.family,
            pole=self._ringing_pole,
        )

    def judge(
        self, records: pd.DataFrame, picks: pd.DataFrame
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        return judge.judge(records, picks, self.settings, self.corrections)

    def read_picks(self, path: Path) -> tuple[pd.DataFrame, pd.DataFrame]:
        return external_picks.read_picks(path, self.settings)

    def combine(self, results: GatherResults | None, context: GatherContext) -> dict[str, Columns]:
        return stacking.combine(results, context, self.settings)

    def summarise(self, results: GatherResults) -> Summary:
        return summary.summarise(results, self.settings)

    def check(self, model: Model | None, device: torch.device) -> str:
        return pickers.check(self.settings, model, device)

    def evaluator(self, model: Model | None, device: torch.device) -> Callable[[Windows], Columns]:
        return evaluate.Evaluator(model, device, self.settings)

    def assess(self, measured: pd.DataFrame, fit: Fit) -> Summary:
        return assessment.assess(measured, self.settings)


def build(settings: JobSettings) -> SS:
    """Return the method for a job's settings. This reads its crust and mantle models, if any."""
    return SS(settings, Corrections(settings))
