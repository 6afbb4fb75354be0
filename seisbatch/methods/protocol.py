"""All that the engine knows of a method, and the data that passes between them."""

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol, TypeVar, runtime_checkable

import numpy as np
import pandas as pd
import torch
from numpy.typing import ArrayLike

from seisbatch.columns import Columns, take
from seisbatch.dsp.batch import Steps
from seisbatch.labels import GRADES
from seisbatch.models import Model
from seisbatch.records import Record
from seisbatch.report.page import Section
from seisbatch.synthetic.backgrounds import Background

T = TypeVar("T")

#: Prefix of the columns that hold a record's markers and labels, in seconds from the reference.
MARK = "mark:"
#: Prefix of the headers, and of the columns, that hold a planted phase's peak over the RMS noise.
#: It is 0 where nothing was planted.
PLANTED_SNR = "planted_snr_"
#: Suffix of the label of a planted arrival that is too faint to train on.
FAINT = "_faint"
#: A decoy window is named by its record, this, and a number.
DECOY = "#decoy"


@dataclass(frozen=True, kw_only=True)
class Window:
    """One prepared record. All of a job's windows have the same shape and the same `values`."""

    samples: np.ndarray
    reference_ns: int
    values: Mapping[str, float | str]


@dataclass(frozen=True)
class Windows:
    """Prepared records: `samples[i]` belongs to row `i` of `table`.

    The table has `record_id`, `event_id`, `reference_ns`, `grades`, the windows' values and marks.
    """

    table: Columns
    samples: np.ndarray

    def __len__(self) -> int:
        return len(self.samples)

    def __getitem__(self, rows: slice | np.ndarray) -> "Windows":
        return Windows(take(self.table, rows), self.samples[rows])

    def mark_s(self, name: str) -> np.ndarray:
        """A marker or label of each record, NaN where it has none."""
        return self.table.get(MARK + name, np.full(len(self), np.nan))

    def near(self, name: str, time_s: ArrayLike, reach_s: float) -> np.ndarray:
        """Whether each time is within reach of a planted arrival, however faint that is."""
        planted_s = np.fmin(self.mark_s(name), self.mark_s(name + FAINT))
        return np.abs(np.asarray(time_s, float) - planted_s) <= reach_s

    def grade(self, phase: str, files: Sequence[str] | None = None) -> np.ndarray:
        """Each record's grade as an index into `GRADES`, NaN where it has none.

        That of the phase counts first, then the worst of its `files`, then the whole record's.
        """
        found = np.full(len(self), np.nan)
        for row, names in enumerate(self.table["source_files"] if files is None else files):
            grades = json.loads(self.table["grades"][row])
            for keys in ([phase], names.split(";"), [""]):
                if own := [GRADES.index(grades[key]) for key in keys if key in grades]:
                    found[row] = min(own)
                    break
        return found

    @property
    def groups(self) -> list[str]:
        """What must not be split between training and testing: the event, or else the record."""
        pairs = zip(self.table["event_id"], self.table["record_id"], strict=True)
        return [event or record for event, record in pairs]


@dataclass(frozen=True)
class Detections:
    """`picks` has `row`, the window's index, and `time_s` from its reference time.

    `records` holds anything else that was measured, one value per window. `decoys` are like
    `picks`, but were found in parts of these same windows where their phase cannot be.
    """

    picks: Columns
    records: Columns = field(default_factory=dict)
    decoys: Columns = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class Seismograms:
    """Windows as plain time series (records, component, time), for other programs.

    `start_s` counts from each window's reference time. It and `rate_hz` may differ by record.
    """

    samples: np.ndarray
    components: str
    start_s: np.ndarray | float
    rate_hz: np.ndarray | float


class Team(Protocol):
    """The ranks of a gather, as a method sees them."""

    def share(self, items: Sequence[T]) -> Sequence[T]:
        """This rank's run of the items."""

    def spread(self, items: Sequence[Any], work: Callable[[Any], T]) -> list[T]:
        """`work` of those items that this rank gets to first. All ranks call it together."""

    def derive(
        self, name: str, record_ids: Sequence[str], function: Callable[[Windows], Columns]
    ) -> Iterator[Columns]:
        """The function's table for each unit in this rank's run of these records.

        They are kept under `name`, until the records or the job change. All ranks call it together.
        """

    def recall(self, name: str) -> dict[str, Columns]:
        """What was last kept under this name, unless the job has changed since."""

    def keep(self, name: str, tables: Mapping[str, Columns]) -> None:
        """Like `recall`, it is for the first rank alone."""

    def pool(self, columns: Columns) -> Columns:
        """All ranks' columns end to end, read-only. All ranks call it together."""

    def windows(self, record_ids: Sequence[str]) -> Iterator[Windows]:
        """The prepared windows of these records, a unit at a time."""

    def records(self, record_ids: Sequence[str]) -> list[Record]:
        """These records as the archive has them."""

    def measure(
        self,
        name: str,
        key: Any,
        record_ids: Sequence[str],
        function: Callable[[Sequence[Record]], dict[str, Columns]],
    ) -> dict[str, Columns]:
        """The function's tables for these records, on the first rank. All ranks call it together.

        They are kept under `name`, until the records, the scan's keys, the model or `key` change.
        """

    def source_paths(self, record_ids: Sequence[str]) -> dict[str, list[str]]:
        """Where each record's files were when they were ingested."""

    def detect(self, windows: Windows) -> Detections:
        """Run the job's own detector."""


@dataclass(frozen=True, kw_only=True)
class Results:
    """All of a job's records, and the picks that are accepted or the first of their phase.

    `combined` is what `combine` returned. Picks from elsewhere have no windows, and so no `team`.
    `beats_decoys` says, for each phase that has decoys, whether its picks are better than they.
    `groups` is what `judge_groups` returned.
    """

    records: pd.DataFrame
    picks: pd.DataFrame
    team: Team | None = None
    combined: Mapping[str, Columns] = field(default_factory=dict)
    beats_decoys: Mapping[str, bool] = field(default_factory=dict)
    groups: Mapping[str, pd.DataFrame] = field(default_factory=dict)

    def trusted(self, picks: pd.DataFrame) -> pd.DataFrame:
        """Those that may go into a trend, a map or a median."""
        doubted = [phase for phase, better in self.beats_decoys.items() if not better]
        return picks[picks["accepted"] & ~picks["phase"].isin(doubted)]


@dataclass(frozen=True, kw_only=True)
class Summary:
    """`values` go into the JSON, `lines` to the terminal, and the rest into files and the page."""

    title: str = ""
    values: dict[str, Any] = field(default_factory=dict)
    lines: list[str] = field(default_factory=list)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    files: dict[str, bytes] = field(default_factory=dict)
    sections: list[Section] = field(default_factory=list)

    @staticmethod
    def join(title: str, parts: Sequence["Summary"]) -> "Summary":
        return Summary(
            title=title,
            values={key: value for part in parts for key, value in part.values.items()},
            lines=[line for part in parts for line in part.lines],
            tables={name: table for part in parts for name, table in part.tables.items()},
            files={name: content for part in parts for name, content in part.files.items()},
            sections=[section for part in parts for section in part.sections],
        )


class Trainable(Protocol):
    """What `train` needs of any kind of model."""

    @property
    def name(self) -> str:
        """Names the model in its files, and the shipped one's folder."""

    @property
    def architecture(self) -> dict[str, Any]:
        """What is built when training starts from nothing."""

    @property
    def needs(self) -> str:
        """The labels that training needs and how to give them, as a sentence."""

    def examples(self, windows: Windows, rng: np.random.Generator | None) -> Columns:
        """Examples from the labelled windows, augmented if there is an `rng`.

        `input` is what the model is called with, and `row` the window that it came from. With a
        column `class`, training on one class alone is refused.
        """


class Learner(Trainable, Protocol):
    """A network, trained by gradient descent over all ranks."""

    def network(self, architecture: Mapping[str, Any]) -> torch.nn.Module: ...

    def loss(self, output: Any, batch: Mapping[str, torch.Tensor]) -> torch.Tensor:
        """One loss per example."""


@runtime_checkable
class Scored(Protocol):
    """A learner with measures that say more than its loss."""

    def scores(self, output: Any, batch: Mapping[str, torch.Tensor]) -> dict[str, torch.Tensor]:
        """One value per example, NaN where it does not apply."""


@runtime_checkable
class Fitter(Trainable, Protocol):
    """A model that is fitted in one go, on one rank."""

    def fit(self, examples: Columns, seed: int) -> dict[str, np.ndarray]:
        """The model as plain arrays."""


#: Trains on examples in memory under the job's `train` keys, and gives the weights.
Fit = Callable[[Learner | Fitter, Columns], dict[str, np.ndarray]]


class Method(Protocol):
    """Raise `version` whenever a change alters results, and cached ones go stale."""

    @property
    def version(self) -> int: ...

    @property
    def record_columns(self) -> Sequence[str]:
        """Columns of records.csv beyond the standard ones."""

    @property
    def pick_columns(self) -> Sequence[str]:
        """Columns of picks.csv beyond the standard ones."""

    @property
    def learner(self) -> Learner | Fitter | None:
        """None if the job as set needs no model."""

    def prepare(self, record: Record) -> Window:
        """Raises `Rejected` for a record that it cannot use."""

    def seismograms(self, windows: Windows) -> Seismograms: ...

    def simulate(self, count: int, rng: np.random.Generator) -> list[Record]:
        """Labelled records of one new event."""

    def detector(
        self, model: Model | None, device: torch.device
    ) -> Callable[[Windows], Detections]:
        """Finds candidates. Thresholds belong in `judge`, so that they need no new scan."""

    def judge(
        self, records: pd.DataFrame, picks: pd.DataFrame
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Accept or decline the candidates of some whole records, and fill in their columns."""

    def read_picks(self, path: Path) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Records and candidates from a table made elsewhere, ready for `judge`."""

    def combine(self, results: Results | None, team: Team) -> dict[str, Columns]:
        """Work across records, such as stacking. It runs on all ranks; the first has `results`."""

    def summarise(self, results: Results) -> Summary: ...

    def check(self, model: Model | None, device: torch.device) -> str:
        """Compare the scan on `device` with its reference, and say how they agree, or raise."""

    def evaluator(self, model: Model | None, device: torch.device) -> Callable[[Windows], Columns]:
        """Measures labelled windows. The result has `row`, the window's index."""

    def assess(self, measured: pd.DataFrame, fit: Fit) -> Summary:
        """Figures and statistics of all that the evaluator measured."""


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
