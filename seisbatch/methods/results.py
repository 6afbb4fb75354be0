"""What passes between the engine and a method during a gather."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeVar

import numpy as np
import pandas as pd

from seisbatch.core.columns import Columns
from seisbatch.core.controls import Controls
from seisbatch.core.records import Record
from seisbatch.methods.windows import Detections, Windows
from seisbatch.report.page import Section

T = TypeVar("T")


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


def samples_of(team: Team, record_ids: Iterable[str]) -> Iterator[tuple[str, np.ndarray]]:
    """The name and the prepared samples of each of these records."""
    for windows in team.windows(list(record_ids)):
        yield from zip(windows.table["record_id"], windows.samples, strict=True)


@dataclass(frozen=True, kw_only=True)
class Results:
    """All of a job's records, and the picks that are accepted or the first of their phase.

    `combined` is what `combine` returned. Picks from elsewhere have no windows, and so no `team`.
    `beats_decoys` says, for each phase that has decoys, whether its picks are better than they.
    `false_shares` has the share of each phase's accepted picks that is false, or NaN if unknown.
    `groups` is what `judge_groups` returned. Put each trend, map, median or depth to
    `controls.test` before you give it.
    """

    records: pd.DataFrame
    picks: pd.DataFrame
    team: Team | None = None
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
