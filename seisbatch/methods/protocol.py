"""All that the engine knows of a method.

Every method is a `Method`. Each of the other protocols is something that it may add, and it does so
just by having the members. The data that pass to and fro can be imported from here too.
"""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, Protocol, runtime_checkable

import numpy as np
import pandas as pd
import torch

from seisbatch.core.columns import Columns
from seisbatch.core.controls import Control, Outcome
from seisbatch.core.records import Record
from seisbatch.dsp.batch import Steps
from seisbatch.methods.learning import Fit, Fitter, Learner, Scored, Trainable
from seisbatch.methods.results import Results, Summary, Team
from seisbatch.methods.windows import (
    DECOY,
    FAINT,
    MARK,
    PLANTED_SNR,
    Detections,
    Seismograms,
    Window,
    Windows,
)
from seisbatch.networks.weights import Model
from seisbatch.synthetic.backgrounds import Background

__all__ = [
    "DECOY", "FAINT", "MARK", "PLANTED_SNR", "Control", "Detections", "Fit", "Fitter", "Learner",
    "Outcome", "Results", "Scored", "Seismograms", "Summary", "Team", "Trainable", "Window",
    "Windows",
]  # fmt: skip


class Method(Protocol):
    @property
    def version(self) -> int:
        """Raise it whenever a change alters results, and the stored ones are made anew."""

    def prepare(self, record: Record) -> Window:
        """Raises `Rejected` for a record that it cannot use."""

    def detector(
        self, model: Model | None, device: torch.device
    ) -> Callable[[Windows], Detections]:
        """Finds candidates. Thresholds belong in `judge`, so that they need no new scan."""

    def judge(
        self, records: pd.DataFrame, picks: pd.DataFrame
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Accept or decline the candidates of some whole records, and fill in their columns."""


@runtime_checkable
class Tabled(Protocol):
    """A method with columns of its own in records.csv and picks.csv."""

    @property
    def record_columns(self) -> Sequence[str]: ...

    @property
    def pick_columns(self) -> Sequence[str]: ...


@runtime_checkable
class Summarised(Protocol):
    """A method with statistics, tables and figures of its own."""

    def summarise(self, results: Results) -> Summary: ...


@runtime_checkable
class Combined(Protocol):
    """A method with work across records, such as stacking."""

    def combine(self, results: Results | None, team: Team) -> dict[str, Columns]:
        """It runs on all ranks, and only the first has `results`."""


@runtime_checkable
class PickReader(Protocol):
    """A method that can gather picks which were made elsewhere."""

    def read_picks(self, path: Path) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Records and candidates, ready for `judge`."""


@runtime_checkable
class Learning(Protocol):
    """A method with a model."""

    @property
    def learner(self) -> Learner | Fitter | None:
        """None if the job as set needs no model."""


@runtime_checkable
class Evaluated(Protocol):
    """A method that `evaluate` can measure against labels."""

    def evaluator(self, model: Model | None, device: torch.device) -> Callable[[Windows], Columns]:
        """Measures labelled windows. The result has `row`, the window's index."""

    def assess(self, measured: pd.DataFrame, fit: Fit) -> Summary:
        """Figures and statistics of all that the evaluator measured."""


@runtime_checkable
class Simulator(Protocol):
    def simulate(self, count: int, rng: np.random.Generator) -> list[Record]:
        """Labelled records of one new event."""


@runtime_checkable
class Checked(Protocol):
    """A method that `doctor` can try on a device."""

    def check(self, model: Model | None, device: torch.device) -> str:
        """Compare the scan on `device` with its reference, and say how they agree, or raise."""


@runtime_checkable
class Exportable(Protocol):
    """A method whose windows can be exported as time series."""

    def seismograms(self, windows: Windows) -> Seismograms: ...


@runtime_checkable
class Screened(Protocol):
    """A method whose false picks the engine measures, by searching decoys with the same code."""

    def decoys(self, record: Record, window: Window) -> list[Window]:
        """Windows like the record's own, with a like background, in which the phase cannot be."""

    def screen(self, records: pd.DataFrame, picks: pd.DataFrame) -> pd.DataFrame:
        """The candidates with `score`, `veto` and `weak`; see `seisbatch.methods.common.decide`.

        Those of decoys come with the others, and have a true `decoy`.
        """


@runtime_checkable
class Batched(Protocol):
    """A method whose records are filtered together; see `seisbatch.dsp.batch`."""

    def preparing(self, record: Record) -> Steps[Window]:
        """As `prepare`."""

    def seeking_decoys(self, record: Record, window: Window) -> Steps[list[Window]]:
        """As `decoys`."""


@runtime_checkable
class Planter(Protocol):
    """A method that can plant its arrivals in a user's own noise and coda."""

    def background(self, record: Record) -> Background:
        """Raises `Rejected` for a record that has nothing to plant in."""

    def plant(
        self, backgrounds: Sequence[Background], count: int, rng: np.random.Generator
    ) -> list[Record]:
        """Labelled records of one new event, with a `PLANTED_SNR` header for each phase."""

    def on_planted(self, phase: str, picks: pd.DataFrame, windows: Windows) -> np.ndarray:
        """Whether each window's one pick, with `time_s` and `offset_s`, lies on the arrival."""


@runtime_checkable
class Grouped(Protocol):
    """A method that also measures groups of an event's records, before it judges their picks."""

    @property
    def group_key(self) -> Any:
        """All settings that can change a group's measures, or None if the job forms no groups."""

    def groups(self, records: Sequence[Record]) -> Mapping[str, Sequence[int]]:
        """Rows of one event's records by group. No record is in two. Reads no samples."""

    def measure_group(
        self, name: str, records: Sequence[Record], detect: Callable[[Windows], Detections]
    ) -> dict[str, Columns]: ...

    def judge_groups(self, measured: Mapping[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
        """From all groups' tables. The columns of its table `records` are added to the records."""
