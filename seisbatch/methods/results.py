"""What passes between the engine and a method during a gather."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
import pandas as pd

from seisbatch.core.columns import Columns, Tables
from seisbatch.core.controls import Controls
from seisbatch.core.records import Record
from seisbatch.methods.windows import Detections, Windows
from seisbatch.report.page import Section
from seisbatch.report.views import Group

#: If `combine` returns a table of this name, its columns are joined to the records by `record_id`,
#: and the picks are judged and written once more.
FOR_JUDGING = "for_judging"


@dataclass(frozen=True)
class GatherTask:
    """A piece of a method's work across records, such as the stack of one cap.

    Args:
        name: All that sets the task apart from another one on the same records.
        rows: The indices of its records among those that were given to `GatherContext.compute`.

    >>> GatherTask("cap at 10N 20E", np.array([0, 3])).rows.tolist()
    [0, 3]
    """

    name: str
    rows: np.ndarray


@dataclass(frozen=True)
class Computed:
    """What `GatherContext.compute` returns.

    Attributes:
        tables: The tables of all tasks, joined end to end.
        count: How many tasks were computed, and not taken from the cache.
    """

    tables: Tables
    count: int


class GatherContext(Protocol):
    """What a method may use during a gather, without knowing of MPI or of files.

    The engine passes one to `combine`, and as `GatherResults.context`.

    >>> def combine(self, results, context):
    ...     accepted = {}
    ...     if results is not None:  # only the first rank has them
    ...         accepted = {"record_id": results.trusted(results.picks)["record_id"].to_numpy()}
    ...     record_ids = list(context.broadcast(accepted)["record_id"])
    ...
    ...     def peaks(tasks):
    ...         for task in tasks:
    ...             pairs = samples_of(context, [record_ids[row] for row in task.rows])
    ...             peak = np.array([abs(samples).max() for _, samples in pairs])
    ...             yield {"peaks": {"peak": peak}}
    ...
    ...     return context.compute("peaks", record_ids, peaks).tables
    """

    def compute(
        self,
        name: str,
        record_ids: Sequence[str],
        function: Callable[[Sequence[GatherTask]], Iterable[Tables]],
        tasks: Sequence[GatherTask] | None = None,
        *,
        batch_size: int = 1,
        settings: Any = None,
        show_progress: bool = False,
    ) -> Computed:
        """Compute over the ranks those tasks whose results are not cached. All ranks call it.

        Args:
            name: The name of the work, which is also that of its folder under `OUT/work`.
            record_ids: All records that the tasks use. They must be the same on every rank.
            function: Given some tasks, it yields the tables of each in turn.
            tasks: By default there is one for each unit of the scan, in the archive's order.
            batch_size: The function is given up to so many tasks at a time.
            settings: The gather's keys that the function reads, as plain JSON values. By default a
                change of any key makes the results stale.
            show_progress: Whether to report the records that are done.

        Returns:
            The tables in the order of the tasks. Every rank gets them, and must not change them.
        """

    def broadcast(self, table: Columns) -> Columns:
        """Return the first rank's table on every rank, read-only. All ranks call it."""

    def windows(self, record_ids: Sequence[str]) -> Iterator[Windows]:
        """Yield the prepared windows of these records, one unit of the scan at a time."""

    def records(self, record_ids: Sequence[str]) -> list[Record]:
        """Return these records as the archive holds them."""

    def source_paths(self, record_ids: Sequence[str]) -> dict[str, list[str]]:
        """Return the paths that each record's files had when they were ingested."""

    def detect(self, windows: Windows) -> Detections:
        """Run the job's own detector on some windows."""


def samples_of(
    context: GatherContext, record_ids: Iterable[str]
) -> Iterator[tuple[str, np.ndarray]]:
    """Yield the prepared samples of some records.

    Args:
        context: The gather's context.
        record_ids: The records that are wanted.

    Yields:
        Each record's id and its window's samples, in the order of `context.windows`.

    >>> class OneWindow:
    ...     def windows(self, record_ids):
    ...         yield Windows({"record_id": np.array(record_ids, object)}, np.zeros((1, 3)))
    >>> dict(samples_of(OneWindow(), ["a"]))
    {'a': array([0., 0., 0.])}
    """
    for windows in context.windows(list(record_ids)):
        yield from zip(windows.table["record_id"], windows.samples, strict=True)


def rows_of(names: pd.Series, among: pd.Series) -> np.ndarray:
    """Return the position in `among` of each name's first occurrence, or -1 if it has none.

    A join or an index would make a Python object of each name, which takes far more memory.

    >>> rows_of(pd.Series(["b", "x", "a"]), pd.Series(["a", "b", "b"])).tolist()
    [1, -1, 0]
    """
    if not len(names) or not len(among):
        return np.full(len(names), -1)
    both = pd.concat([among, names], ignore_index=True)
    codes, distinct = pd.factorize(both, use_na_sentinel=False)
    known, first_rows = np.unique(codes[: len(among)], return_index=True)
    row_of_code = np.full(len(distinct), -1)
    row_of_code[known] = first_rows
    return row_of_code[codes[len(among) :]]


@dataclass(frozen=True, kw_only=True)
class GatherResults:
    """The judged results of a whole job, which `combine` and `summarise` are given.

    Large tables are mapped from files, but what is changed or copied stays in memory. So choose
    the columns that you need before you choose rows, sort or join.

    Args:
        records: One row for each of the job's records.
        picks: The picks that are accepted, or are the first of their phase in their record.
        context: What gives access to the windows. It is None for picks that were made elsewhere,
            since they have none.
        combined: What `combine` returned.
        beats_decoys: For each phase that has decoys, whether its picks are better than they are.
        groups: What `judge_groups` returned.
        false_shares: The share of each phase's accepted picks that is false, or NaN if unknown.
        controls: The controls of this gather. Put each trend, map, median or depth to
            `controls.test` before you report it.
        group_verdicts: A reviewer's verdicts on beams and stacks, for `apply_group_verdicts`.

    >>> picks = pd.DataFrame({"phase": ["P", "P", "S"], "accepted": [True, False, True]})
    >>> results = GatherResults(records=pd.DataFrame(), picks=picks, beats_decoys={"S": False})
    >>> results.trusted(picks).index.tolist()
    [0]
    """

    records: pd.DataFrame
    picks: pd.DataFrame
    context: GatherContext | None = None
    combined: Mapping[str, Columns] = field(default_factory=dict)
    beats_decoys: Mapping[str, bool] = field(default_factory=dict)
    groups: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    false_shares: Mapping[str, float] = field(default_factory=dict)
    controls: Controls = field(default_factory=Controls)
    group_verdicts: pd.DataFrame | None = None

    def trusted(self, picks: pd.DataFrame) -> pd.DataFrame:
        """Return those of the picks that may go into a trend, a map or a median.

        They are accepted, and are not of a phase that fails to beat its decoys.
        """
        doubtful_phases = [phase for phase, better in self.beats_decoys.items() if not better]
        return picks[picks["accepted"] & ~picks["phase"].isin(doubtful_phases)]


@dataclass(frozen=True, kw_only=True)
class Summary:
    """What a method reports of a gather or an evaluation.

    Args:
        title: The title of the HTML report.
        values: Statistics for the JSON summary.
        lines: Sentences for the terminal.
        tables: Tables by name, each of which is written as a CSV file.
        files: The contents of any other files, by their names.
        sections: The sections of the HTML report.
        groups: The caps, cells or beams, which can be clicked in the report, and reviewed.
        details: What the report shows of those. The engine fills it.

    >>> parts = [Summary(values={"count": 3}), Summary(values={"median_s": 1.5})]
    >>> Summary.join("PcP", parts).values
    {'count': 3, 'median_s': 1.5}
    """

    title: str = ""
    values: dict[str, Any] = field(default_factory=dict)
    lines: list[str] = field(default_factory=list)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    files: dict[str, bytes] = field(default_factory=dict)
    sections: list[Section] = field(default_factory=list)
    groups: list[Group] = field(default_factory=list)
    details: list[dict[str, Any]] = field(default_factory=list)

    @staticmethod
    def join(title: str, parts: Sequence["Summary"]) -> "Summary":
        """Return several summaries as one with this title. Of equal names the last is kept."""
        return Summary(
            title=title,
            values={key: value for part in parts for key, value in part.values.items()},
            lines=[line for part in parts for line in part.lines],
            tables={name: table for part in parts for name, table in part.tables.items()},
            files={name: content for part in parts for name, content in part.files.items()},
            sections=[section for part in parts for section in part.sections],
            groups=[group for part in parts for group in part.groups],
            details=[detail for part in parts for detail in part.details],
        )
