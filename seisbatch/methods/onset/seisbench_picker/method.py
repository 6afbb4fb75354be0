"""The onset method with `picker: seisbench`, as the engine sees it."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from seisbatch.core.columns import Columns
from seisbatch.core.records import Record
from seisbatch.errors import SeisbatchError
from seisbatch.methods.common import check_against_cpu, decide, first_reason, from_records
from seisbatch.methods.onset import background, simulate
from seisbatch.methods.onset.seisbench_picker import evaluate, files, models, report
from seisbatch.methods.onset.seisbench_picker import windows as cutting
from seisbatch.methods.onset.seisbench_picker.picker import Picker
from seisbatch.methods.onset.seisbench_picker.viewer import ThreeComponentViewer
from seisbatch.methods.onset.settings import JobSettings
from seisbatch.methods.protocol import (
    BaseMethod,
    Detections,
    Fit,
    GatherResults,
    Seismograms,
    Summary,
    Window,
    Windows,
)
from seisbatch.methods.verdicts import apply_verdicts
from seisbatch.networks.weights import Model
from seisbatch.synthetic.backgrounds import Background

#: A peak below this is never accepted. Where nearly all records have the phase, the q-values would
#: otherwise keep even those in which the model saw nothing.
_LEAST_PROBABILITY = 0.05


class SeisBenchOnset(BaseMethod):
    """This method picks P and S with a SeisBench model. `BaseMethod` describes the members."""

    settings: JobSettings
    version = 1
    record_columns = ("distance_deg", "components", "clipped", "fault")
    pick_columns = ("after_p_s",)

    def prepare(self, record: Record) -> Window:
        return cutting.prepare(record, self.settings)

    def decoys(self, record: Record, window: Window) -> list[Window]:
        return cutting.decoys(record, window, self.settings)

    def load_foreign_model(self, path: Path | None) -> Model:
        if path is None:
            raise SeisbatchError("With picker=seisbench, the job needs --model", files.REMEDY)
        return models.load(path, self.settings.seisbench.architecture)

    def detector(
        self, model: Model | None, device: torch.device
    ) -> Callable[[Windows], Detections]:
        assert model is not None
        return Picker(model, device, self.settings)

    def screen(self, records: pd.DataFrame, picks: pd.DataFrame) -> pd.DataFrame:
        table = from_records(picks[["record_id"]], records, ["fault", "fault_from_s", "fault_to_s"])
        on_fault = picks["time_s"].between(table["fault_from_s"], table["fault_to_s"])
        probability = picks["probability"]
        no_peak = first_reason({"no peak": probability < _LEAST_PROBABILITY})
        weak = {"low probability": probability < self.settings.gather.min_probability}
        return picks.assign(
            score=probability,
            veto=np.where(on_fault, table["fault"].to_numpy(object), no_peak),
            weak=first_reason(weak),
        )

    def judge(
        self, records: pd.DataFrame, picks: pd.DataFrame
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        picks = apply_verdicts(decide(self.screen(records, picks), self.settings.gather))
        accepted_p = picks[picks["accepted"] & (picks["phase"] == "P")].set_index("record_id")
        after_p_s = picks["time_s"] - picks["record_id"].map(accepted_p["time_s"])
        picks = picks.assign(after_p_s=after_p_s.where(picks["phase"] == "S"))
        return records, from_records(picks, records, ["source_file", "distance_deg"])

    def summarise(self, results: GatherResults) -> Summary:
        return report.summarise(results, self.settings)

    def seismograms(self, windows: Windows) -> Seismograms:
        return Seismograms(
            samples=windows.samples,
            components=cutting.COMPONENTS,
            start_s=cutting.time_s(self.settings)[0],
            rate_hz=self.settings.seisbench.rate_hz,
        )

    def viewer(self) -> ThreeComponentViewer:
        return ThreeComponentViewer(self.seismograms)

    def simulate(self, count: int, rng: np.random.Generator) -> list[Record]:
        return simulate.simulate(count, rng, self.settings)

    def background(self, record: Record) -> Background:
        return background.background(record, self.settings)

    def plant(
        self, backgrounds: Sequence[Background], count: int, rng: np.random.Generator
    ) -> list[Record]:
        return simulate.plant(backgrounds, count, rng, self.settings)

    def on_planted(self, phase: str, picks: pd.DataFrame, windows: Windows) -> np.ndarray:
        return windows.near(phase, picks["time_s"], 0.5)

    def check(self, model: Model | None, device: torch.device) -> str:
        return check_against_cpu(self, model, device)

    def evaluator(self, model: Model | None, device: torch.device) -> Callable[[Windows], Columns]:
        return partial(evaluate.measure, self.detector(model, device), self.settings)

    def assess(self, measured: pd.DataFrame, fit: Fit) -> Summary:
        return evaluate.assess(measured, self.settings)
