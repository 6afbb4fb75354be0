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


@dataclass(frozen=True)
class GatherTask:
    """A piece of a method's work across records, such as the stack of one cap.

    Attributes:
        name: All that sets the task apart from another one on the same records.
        rows: The indices of its records among those that were given to `GatherContext.compute`.
    """

    name: str
    rows: np.ndarray


@dataclass(frozen=True)
class Computed:
    """The `tables` of all tasks, end to end, and the `count` of those that were not cached."""

    tables: Tables
    count: int


class GatherContext(Protocol):
    """What a method may use during a gather, without knowing of MPI or of files."""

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
    """The name and the prepared samples of each of these records."""
    for windows in context.windows(list(record_ids)):
        yield from zip(windows.table["record_id"], windows.samples, strict=True)


@dataclass(frozen=True, kw_only=True)
class GatherResults:
    """All of a job's records, and the picks that are accepted or the first of their phase.

    `combined` is what `combine` returned. Picks from elsewhere have no windows, and so no `team`.
    `beats_decoys` says, for each phase that has decoys, whether its picks are better than they.
    `false_shares` has the share of each phase's accepted picks that is false, or NaN if unknown.
    `groups` is what `judge_groups` returned. Put each trend, map, median or depth to
    `controls.test` before you give it.
    """

    records: pd.DataFrame
    picks: pd.DataFrame
    context: GatherContext | None = None
    combined: Mapping[str, Columns] = field(default_factory=dict)
    beats_decoys: Mapping[str, bool] = field(default_factory=dict)
    groups: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    false_shares: Mapping[str, float] = field(default_factory=dict)
    controls: Controls = field(default_factory=Controls)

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
