"""The interface of a method in releases 0.1.0 and 0.2.0. New code subclasses `BaseMethod`.

A method of those releases is any object with the members of `Method`, and of whichever other
protocols it offers. `seisbatch.methods.adapter` lets the engine run one.
"""

from collections.abc import Callable, Mapping, Sequence
from importlib import import_module
from pathlib import Path
from typing import Any, Protocol, runtime_checkable

import numpy as np
import pandas as pd
import torch

from seisbatch.core.columns import Columns
from seisbatch.core.records import Record
from seisbatch.dsp.batch import Steps, steps_of
from seisbatch.errors import SeisbatchError
from seisbatch.methods.base import MEMBERS
from seisbatch.methods.learning import Fit, Fitter, Learner
from seisbatch.methods.results import GatherContext, GatherResults, Summary
from seisbatch.methods.windows import Detections, Seismograms, Window, Windows
from seisbatch.networks.weights import Model
from seisbatch.synthetic.backgrounds import Background


class Method(Protocol):
    """What every method has."""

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

    def summarise(self, results: GatherResults) -> Summary: ...


@runtime_checkable
class Combined(Protocol):
    """A method with work across records, such as stacking."""

    def combine(self, results: GatherResults | None, context: GatherContext) -> dict[str, Columns]:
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
    """A method that can simulate labelled records."""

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


class Defaults:
    """Release 0.1.0 asked every method for these two. A new one can simply leave them out."""

    def read_picks(self, path: Path) -> tuple[pd.DataFrame, pd.DataFrame]:
        raise SeisbatchError(
            f"This job cannot gather {path}: it gathers its own scans only",
            "Leave out --picks, and give --archive.",
        )

    def combine(self, results: GatherResults | None, context: GatherContext) -> dict[str, Columns]:
        return {}


def screened(job: Any) -> Any:
    """Return a job's method if it has decoys, as `Job.screened` did."""
    return job.method if job.method.defines("decoys") else None


def able(job: Any, protocol: type, wish: str) -> Any:
    """Return a job's method if it has the members of a protocol, as `Job.able` did."""
    if not all(job.method.defines(name) for name in MEMBERS if name in vars(protocol)):
        raise SeisbatchError(
            f"Job {job.name} cannot {wish}",
            f"The method {job.settings.method} does not offer that; choose another job.",
        )
    return job.method


def preparing(method: Any, record: Record) -> Steps[Window]:
    """Do as `preparing` of a bundled method did, even if a subclass's `prepare` calls this."""
    return steps_of(_bundled_class(method).prepare, method, record)


def seeking_decoys(method: Any, record: Record, window: Window) -> Steps[list[Window]]:
    """Do as `seeking_decoys` of a bundled method did."""
    return steps_of(_bundled_class(method).decoys, method, record, window)


def _bundled_class(method: Any) -> Any:
    return next(c for c in type(method).__mro__ if c.__module__.startswith("seisbatch.methods."))


def pmp_seeking(*arguments: Any) -> Steps[list[Window]]:
    """Do as `seisbatch.methods.pmp.decoys.seeking` did."""
    return steps_of(import_module("seisbatch.methods.pmp.decoys").decoys, *arguments)
