"""The onset method as the engine sees it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import torch

from seisbatch.columns import Columns
from seisbatch.earth import traveltimes
from seisbatch.methods.common import Defaults, check_against_cpu, decide, from_records
from seisbatch.methods.onset import (
    background,
    decoys,
    differential,
    evaluate,
    prepare,
    report,
    screen,
    simulate,
)
from seisbatch.methods.onset.learner import OnsetLearner
from seisbatch.methods.onset.picker import Picker
from seisbatch.methods.onset.settings import JobSettings
from seisbatch.methods.protocol import (
    Fit,
    Learner,
    Method,
    Results,
    Seismograms,
    Summary,
    Window,
    Windows,
)
from seisbatch.models import Model
from seisbatch.records import Record
from seisbatch.synthetic.backgrounds import Background
from seisbatch.times import NS, iso

_PLACE = ["distance_deg", "bounce_latitude", "bounce_longitude"]


@dataclass(frozen=True)
class Onset(Defaults):
    settings: JobSettings
    version = 2
    record_columns = (
        "grade",
        "probability",
        *_PLACE,
        "snr",
        "overlap",
        "clipped",
        "steps",
        "fault",
    )
    pick_columns = ("grade", "peak_time", "peak_offset_s", *_PLACE[1:], "overlap")

    @property
    def learner(self) -> Learner | None:
        return OnsetLearner(self.settings) if self.settings.picker == "network" else None

    def prepare(self, record: Record) -> Window:
        return prepare.prepare(record, self.settings.prepare)

    def seismograms(self, windows: Windows) -> Seismograms:
        return Seismograms(
            samples=windows.samples[:, None],
            components=self.settings.prepare.component,
            start_s=prepare.TIME_S[0],
            rate_hz=prepare.RATE_HZ,
        )

    def simulate(self, count: int, rng: np.random.Generator) -> list[Record]:
        return simulate.simulate(count, rng, self.settings)

    def background(self, record: Record) -> Background:
        return background.background(record, self.settings)

    def plant(
        self, backgrounds: Sequence[Background], count: int, rng: np.random.Generator
    ) -> list[Record]:
        return simulate.plant(backgrounds, count, rng, self.settings)

    def on_planted(self, phase: str, picks: pd.DataFrame, windows: Windows) -> np.ndarray:
        return windows.near(phase, picks["time_s"], 0.5 if self.settings.family == "local" else 1)

    def decoys(self, record: Record, window: Window) -> list[Window]:
        return decoys.decoys(record, window, self.settings)

    def screen(self, records: pd.DataFrame, picks: pd.DataFrame) -> pd.DataFrame:
        return screen.screen(records, picks, self.settings)

    def detector(self, model: Model | None, device: torch.device) -> Picker:
        return Picker(model, device, self.settings)

    def judge(
        self, records: pd.DataFrame, picks: pd.DataFrame
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        gather = self.settings.gather
        picks = decide(self.screen(records, picks), gather)
        picks = from_records(picks, records, ["source_file", *_PLACE, "overlap"])
        grade = evaluate.grade_names(picks, gather.min_probability)
        lag_ns = np.rint((picks["peak_offset_s"] - picks["time_s"]) * NS).astype(np.int64)
        picks = picks.assign(grade=grade, peak_time=iso(picks["time_ns"] + lag_ns))
        own = picks.set_index("record_id")[["grade", "probability"]]
        return records.join(own, on="record_id"), picks

    def summarise(self, results: Results) -> Summary:
        return report.summarise(results, self.settings)

    def check(self, model: Model | None, device: torch.device) -> str:
        return check_against_cpu(self, model, device) if model else "STA/LTA runs on the CPU"

    def evaluator(self, model: Model | None, device: torch.device) -> Callable[[Windows], Columns]:
        return partial(evaluate.measure, Picker(model, device, self.settings))

    def assess(self, measured: pd.DataFrame, fit: Fit) -> Summary:
        return evaluate.assess(measured, self.settings)


def build(settings: JobSettings) -> Method:
    """Refuses an unknown phase, or a missing other job, before any work."""
    own = settings.prepare
    for phase in (*own.other_phases, *([] if own.marker else [own.phase])):
        traveltimes.check_phase(own.model, phase)
    if settings.gather.differential_with:
        differential.picks_path(settings.gather.differential_with)
    return Onset(settings)
