"""The surface-wave method as the engine sees it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import torch

from seisbatch.core.columns import Columns
from seisbatch.core.records import Record
from seisbatch.methods.common import check_against_cpu, decide, first_reason, from_records
from seisbatch.methods.protocol import (
    BaseMethod,
    Fit,
    Fitter,
    GatherResults,
    Learner,
    Seismograms,
    Summary,
    Window,
    Windows,
)
from seisbatch.methods.surface import (
    background,
    decoys,
    evaluate,
    prepare,
    report,
    scorer,
    simulate,
)
from seisbatch.methods.surface.review import TrainViewer
from seisbatch.methods.surface.settings import JobSettings
from seisbatch.methods.verdicts import apply_verdicts, is_reviewed
from seisbatch.networks.weights import Model
from seisbatch.synthetic.backgrounds import Background


@dataclass(frozen=True)
class Surface(BaseMethod):
    """Grade the surface waves on each of Z, R and T, and measure their group velocities.

    Each component is one pick. The members are described in `BaseMethod`.
    """

    settings: JobSettings
    version = 3
    record_columns = (
        "grade",
        "probability",
        "distance_deg",
        "noise_s",
        "clipped",
        "left_out",
        "note",
    )

    @property
    def pick_columns(self) -> list[str]:  # type: ignore[override]
        periods_s = self.settings.prepare.group_periods_s
        return ["grade", "component", *map(scorer.group_column, periods_s)]

    @property
    def learner(self) -> Learner | Fitter:
        return scorer.learner(self.settings.learner)

    def prepare(self, record: Record) -> Window:
        return prepare.prepare(record, self.settings.prepare)

    def seismograms(self, windows: Windows) -> Seismograms:
        return Seismograms(
            samples=np.nan_to_num(prepare.WindowParts.of(windows.samples).waveform),
            components="".join(prepare.WAVES),
            start_s=0,
            rate_hz=(prepare.WAVEFORM_POINTS - 1) / windows.table["closes_s"],
        )

    def viewer(self) -> TrainViewer:
        return TrainViewer(self.seismograms)

    def simulate(self, count: int, rng: np.random.Generator) -> list[Record]:
        return simulate.simulate(count, rng, self.settings)

    def background(self, record: Record) -> Background:
        return background.background(record, self.settings.prepare)

    def plant(
        self, backgrounds: Sequence[Background], count: int, rng: np.random.Generator
    ) -> list[Record]:
        return background.plant(backgrounds, count, rng, self.settings)

    def on_planted(self, phase: str, picks: pd.DataFrame, windows: Windows) -> np.ndarray:
        return np.ones(len(windows), bool)  # a train is accepted whole

    def decoys(self, record: Record, window: Window) -> list[Window]:
        return decoys.decoys(record, self.settings, window)

    def screen(self, records: pd.DataFrame, picks: pd.DataFrame) -> pd.DataFrame:
        """Score each pick by its probability, and veto it for a fault on its component."""
        gather = self.settings.gather
        probability = picks["probability"]
        fault_columns = [f"fault_{component}" for component in prepare.WAVES]
        faults = from_records(picks[["record_id"]], records, fault_columns)[fault_columns]
        on_component = [picks["component"] == component for component in prepare.WAVES]
        weak = {
            "low probability": probability < gather.reject_below,
            "marginal probability": probability < gather.accept_from,
        }
        veto = np.select(on_component, list(faults.astype(object).fillna("").to_numpy().T), "")
        return picks.assign(score=probability, veto=veto, weak=first_reason(weak))

    def detector(self, model: Model | None, device: torch.device) -> scorer.Scorer:
        assert model is not None
        return scorer.Scorer(model, device, self.settings.prepare.group_periods_s)

    def judge(
        self, records: pd.DataFrame, picks: pd.DataFrame
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Grade each pick, and give each record the probability and grade of its best component."""
        gather = self.settings.gather
        picks = picks.dropna(subset="component")  # a verdict can outlast its component
        probability = picks["probability"]
        grade = np.select(
            [probability >= gather.accept_from, probability >= gather.reject_below],
            ["accepted", "marginal"],
            "rejected",
        )
        picks = decide(self.screen(records, picks), gather).assign(grade=grade)
        if gather.accept_by == "auto":  # a train that beats noise may still be too poor to use
            poor = picks["accepted"] & (picks["weak"] != "")
            picks["declined"] = picks["declined"].mask(poor, picks["weak"])
            picks["accepted"] &= ~poor
        picks = apply_verdicts(from_records(picks, records, ["source_file", "distance_deg"]))
        by_eye = picks["accepted"].map({True: "accepted", False: "rejected"})
        picks["grade"] = picks["grade"].mask(is_reviewed(picks), by_eye)
        rank = picks["grade"].map({"rejected": 0, "marginal": 2, "accepted": 4}) + probability
        best = picks.loc[rank.groupby(picks["record_id"]).idxmax()].set_index("record_id")
        return records.join(best[["grade", "probability"]], on="record_id"), picks

    def summarise(self, results: GatherResults) -> Summary:
        return report.summarise(results, self.settings)

    def check(self, model: Model | None, device: torch.device) -> str:
        return check_against_cpu(self, model, device)

    def evaluator(self, model: Model | None, device: torch.device) -> Callable[[Windows], Columns]:
        return partial(evaluate.measure, self.detector(model, device))

    def assess(self, measured: pd.DataFrame, fit: Fit) -> Summary:
        return evaluate.assess(measured, fit, self.settings)


def build(settings: JobSettings) -> Surface:
    """Return the method for a job's settings."""
    return Surface(settings)
