"""The base class of all methods, which is all that the engine knows of one."""

from collections.abc import Callable, Mapping, Sequence
from difflib import get_close_matches
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
import pandas as pd
import torch

from seisbatch.core.columns import Columns, Tables
from seisbatch.core.records import Record
from seisbatch.errors import SeisbatchError
from seisbatch.methods.learning import Fit
from seisbatch.methods.results import GatherContext, GatherResults, Summary
from seisbatch.methods.viewer import Viewer
from seisbatch.methods.windows import Detections, Seismograms, Window, Windows
from seisbatch.networks.weights import Model
from seisbatch.synthetic.backgrounds import Background

#: Every method defines these.
REQUIRED = ("version", "prepare", "detector", "judge")
#: A method defines either all members of each of these sets, or none.
TOGETHER = (
    ("decoys", "screen"),
    ("background", "plant", "on_planted"),
    ("evaluator", "assess"),
    ("group_key", "groups", "measure_group", "judge_groups"),
)


class BaseMethod:
    """A way to cut a window from a record, find candidate picks in it, and judge them.

    A subclass defines `version`, `prepare`, `detector` and `judge`. Every other member has a
    default, which its docstring states. The engine always calls the members of your own class, so
    you may also subclass a bundled method and override any of them.

    Args:
        settings: The job's keys, as an instance of the method's `JobSettings`.

    >>> class Unfinished(BaseMethod):
    ...     version = 1
    ...     def prepare(self, record): ...
    ...     def detector(self, model, device): ...
    ...     def judge(self, records, picks): ...
    ...     def decoys(self, record, window): ...
    >>> Unfinished(settings=None).missing_members()
    ['it defines decoys, but not screen']
    """

    #: Raise this number whenever a change alters results. The stored ones are then made anew.
    version: int | None = None
    #: These columns of the table that `judge` returns are added to records.csv.
    record_columns: Sequence[str] = ()
    #: And these are added to picks.csv.
    pick_columns: Sequence[str] = ()
    #: This `Learner` or `Fitter` trains the method's model. It is None if the job needs no model.
    learner: Any = None
    #: This holds all settings that can change what `measure_group` returns, as plain JSON values.
    #: It is None if the job forms no groups.
    group_key: Any = None

    def __init__(self, settings: Any) -> None:
        self.settings = settings

    # The scan

    def prepare(self, record: Record) -> Window:
        """Cut, filter and scale one record.

        To have many records filtered together, write it as a generator under
        `seisbatch.dsp.batch.batchable`.

        Returns:
            A window. All windows of a job have the same shape and the same names in `values`.

        Raises:
            Rejected: The record cannot be used. It is listed with that reason, and the job goes on.
        """
        self._refuse("prepare records", "prepare")

    def decoys(self, record: Record, window: Window) -> list[Window]:
        """Return windows that are like the record's own `window`, but cannot hold the phase.

        The engine searches them with the same detector, and so learns how many picks are false. It
        may be a generator, as `prepare` may. By default there are none, and no pick has a q-value.
        """
        return []

    def load_foreign_model(self, path: Path | None) -> Model | None:
        """Load weights that another program has trained, for a method without a `learner`.

        `path` is what the settings' `locate_model` makes of `--model`, or None if that is not
        given. By default the result is None, and `--model` is refused.
        """
        return None

    def detector(
        self, model: Model | None, device: torch.device
    ) -> Callable[[Windows], Detections]:
        """Return a function that finds the candidate picks in a batch of windows.

        Keep thresholds out of it. They belong in `judge`, where changing one needs no new scan.

        Args:
            model: The weights that the job uses, or None if it needs none.
            device: The CPU or GPU of this rank.
        """
        self._refuse("scan records", "detector")

    # The gather

    def screen(self, records: pd.DataFrame, picks: pd.DataFrame) -> pd.DataFrame:
        """Return the candidates with the columns `score`, `veto` and `weak`.

        See `seisbatch.methods.common.decide` for their meaning. The engine first calls it with
        the decoys' candidates among the others, and a column `decoy` that tells them apart. It
        then calls it without either. Only a method with `decoys` needs this.
        """
        self._refuse("score its decoys", "screen")

    def judge(
        self, records: pd.DataFrame, picks: pd.DataFrame
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Accept or decline the candidates of some whole records.

        Args:
            records: One row for each record, with its window's `values`.
            picks: One row for each candidate, with `record_id` and all that the detector found.

        Returns:
            Both tables, with the method's own columns. The picks also have `accepted`, and the
            reason in `declined` where that is false. A reviewer's verdicts overrule them
            afterwards; see `seisbatch.methods.verdicts.apply_verdicts`.
        """
        self._refuse("judge picks", "judge")

    def combine(self, results: GatherResults | None, context: GatherContext) -> Tables:
        """Do work across records, such as stacking. By default there is none.

        All ranks call it, but only the first is given the `results`. The tables that the first
        returns reach `summarise` as `results.combined`. If one is named `for_judging`, its columns
        are joined to the records by `record_id`, and `screen` and `judge` see the picks again.
        """
        return {}

    def summarise(self, results: GatherResults) -> Summary:
        """Return the method's own statistics, tables and figures. By default there are none."""
        return Summary()

    def read_picks(self, path: Path) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Read picks that were made elsewhere, as the records and candidates that `judge` takes.

        By default `gather --picks` is refused.
        """
        self._refuse(f"gather {path}: it gathers its own scans only", "read_picks")

    # Groups of stations, such as arrays. They are measured only if `group_key` is not None.

    def groups(self, records: Sequence[Record]) -> Mapping[str, Sequence[int]]:
        """Sort one event's records into named groups, without reading their samples.

        `run` does not call it for an event with fewer than three records.

        Returns:
            The indices into `records` of each group's members. No record is in two groups.
        """
        return {}

    def measure_group(
        self, name: str, records: Sequence[Record], detect: Callable[[Windows], Detections]
    ) -> Tables:
        """Return any tables that are measured on one group. `detect` is the job's own detector."""
        return {}

    def judge_groups(self, measured: Mapping[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
        """Judge the tables of all groups together.

        A table with `event_id` also has `other_events`, if the catalogue has any near in time.

        Returns:
            Tables that reach `summarise` as `results.groups`. If one is named `records`, its
            columns are joined to the records by `record_id` before their picks are judged. So are
            those of one named `events`, by `event_id`.
        """
        return {}

    # Simulation and evaluation. By default each of these commands is refused.

    def simulate(self, count: int, rng: np.random.Generator) -> list[Record]:
        """Return `count` labelled records of one new event, for the command `simulate`."""
        self._refuse("simulate records", "simulate")

    def background(self, record: Record) -> Background:
        """Return the noise and coda of a real record, for `simulate --background`.

        Raises:
            Rejected: The record has nothing to plant in.
        """
        self._refuse("plant arrivals", "background")

    def plant(
        self, backgrounds: Sequence[Background], count: int, rng: np.random.Generator
    ) -> list[Record]:
        """Return `count` labelled records of one new event, built on these backgrounds.

        Each has a header that begins with `PLANTED_SNR` for each phase.
        """
        self._refuse("plant arrivals", "plant")

    def on_planted(self, phase: str, picks: pd.DataFrame, windows: Windows) -> np.ndarray:
        """Return whether each window's one pick lies on the arrival that was planted there.

        The picks have `time_s` and `offset_s`, and are in the order of the windows.
        """
        self._refuse("plant arrivals", "on_planted")

    def evaluator(self, model: Model | None, device: torch.device) -> Callable[[Windows], Columns]:
        """Return a function that measures labelled windows, for the command `evaluate`.

        Its table has the column `row`, which is the window's index in the batch.
        """
        self._refuse("be evaluated", "evaluator")

    def assess(self, measured: pd.DataFrame, fit: Fit) -> Summary:
        """Return statistics and figures of all that the evaluator `measured`.

        `fit` trains a further model on examples in memory, for comparisons.
        """
        self._refuse("be evaluated", "assess")

    # Other commands

    def seismograms(self, windows: Windows) -> Seismograms:
        """Return the windows as plain time series. By default export to SeisBench is refused."""
        self._refuse("export its windows", "seismograms")

    def viewer(self) -> Viewer | None:
        """Return what shows a pick on the review page.

        By default the page shows the whole of `seismograms`. Without those there is no page.
        """
        return Viewer(self.seismograms) if self.defines("seismograms") else None

    def check(self, model: Model | None, device: torch.device) -> str:
        """Compare a scan on `device` with its reference, for the command `doctor`.

        Returns:
            A phrase that says how well they agree. If they do not, raise `SeisbatchError`.
        """
        return "the method has no check of its own"

    # What the engine asks about the class. A method does not override these.

    def defines(self, member: str) -> bool:
        """Return whether the method has this member of its own, and not just the default."""
        return member in vars(self) or getattr(type(self), member) is not vars(BaseMethod)[member]

    def missing_members(self) -> list[str]:
        """Return a phrase for each way in which the method is half defined."""
        faults = [f"it lacks {name}" for name in REQUIRED if not self.defines(name)]
        for members in TOGETHER:
            present = [name for name in members if self.defines(name)]
            absent = [name for name in members if name not in present]
            if present and absent:
                faults.append(f"it defines {', '.join(present)}, but not {', '.join(absent)}")
        for name in ("record_columns", "pick_columns"):
            if isinstance(getattr(self, name), str):
                faults.append(f"its {name} is one text, and not a tuple of names")
        for name in {"status", "reason"} & set(self.record_columns):
            faults.append(f"its record_columns has {name}, which the engine fills")
        return faults

    def misspelt_members(self) -> list[str]:
        """Return a phrase for each member that is nearly named as one that the method lacks."""
        unused = [name for name in MEMBERS if not self.defines(name)]
        return [
            f"it has {name}, which is never called; {meant} may be meant"
            for name in dir(self)
            if name not in MEMBERS and not name.startswith("_")
            for meant in get_close_matches(name, unused, n=1, cutoff=0.88)
        ]

    def _refuse(self, task: str, member: str) -> NoReturn:
        raise SeisbatchError(
            f"This job cannot {task}", f"Its method does not define `{member}`; choose another job."
        )


#: These are all the members that a method may define.
MEMBERS = tuple(
    name
    for name in vars(BaseMethod)
    if not name.startswith("_") and name not in ("defines", "missing_members", "misspelt_members")
)
