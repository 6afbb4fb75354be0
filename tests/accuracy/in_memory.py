"""Scan records once, and gather them under several rules, without files and without figures.

It runs the engine's and the method's own code. Only the storage is replaced, which makes the
thousands of gathers of the null tests affordable.
"""

import io
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from seisbatch.core.columns import Columns, Tables, join_tables
from seisbatch.core.qvalues import TargetDecoy
from seisbatch.core.records import Record
from seisbatch.engine.gathering import csv_files, gather, groups
from seisbatch.engine.gathering.blocks import Block, as_frames
from seisbatch.engine.job import Job
from seisbatch.engine.parallel.ranks import World
from seisbatch.engine.scanning.batches import Batcher, detect
from seisbatch.engine.scanning.prepare import prepare_records
from seisbatch.engine.scanning.scan import detect_part
from seisbatch.methods.protocol import Detections, GatherResults, Summary, Windows
from seisbatch.methods.results import FOR_JUDGING, Computed, GatherTask


@dataclass(frozen=True)
class Judged:
    """The judged picks of a scan, and each phase's scores of targets and decoys."""

    results: GatherResults
    target_decoy: Mapping[str, TargetDecoy]


class Scan:
    """The candidate picks of some records, which are prepared and scanned at once.

    The members from `compute` on make it a method's `GatherContext`, of one rank.
    """

    def __init__(self, job: Job, records: Sequence[Record]) -> None:
        self._records = {record.id: record for record in records}
        self._batcher = Batcher(job.method.detector(job.model, torch.device("cpu")), 32)
        self.prepared = prepare_records(job, records, "memory")
        self._part = detect_part(self._batcher, self.prepared)
        self._groups = groups.measured_in_memory(job.method, records, self.detect)

    def judge(self, job: Job, columns: Columns | None = None) -> Judged:
        """Judge the picks under a job that differs from the scan's in its gather keys alone."""
        group_tables = groups.judge(job.method, self._groups)

        def block(_number: int, *, decoys: bool = False) -> Block:
            return groups.joined_to(as_frames([self._part], decoys=decoys), group_tables)

        tables = csv_files.stream_tables(
            job,
            groups.with_columns(block, columns) if columns else block,
            1,
            io.BytesIO(),
            io.BytesIO(),
            World(),
        )
        results = replace(gather.results_of(job, tables, self), groups=group_tables)
        return Judged(results, tables.target_decoy)

    def summarise(self, job: Job, results: GatherResults | None = None) -> Summary:
        """Return the method's summary of the `results`, or else of what `judge` gives.

        What the method was given to summarise is kept as `self.results`.
        """
        method = job.method
        results = results or self.judge(job).results
        combined = method.combine(results, self)
        if FOR_JUDGING in combined:
            results = self.judge(job, combined[FOR_JUDGING]).results
        results = self.results = replace(results, combined=combined)
        if job.settings.method == "ss":  # it then leaves out its galleries of waveforms
            results = replace(results, context=None)
        return method.summarise(results)

    def compute(
        self,
        name: str,
        record_ids: Sequence[str],
        function: Callable[[Sequence[GatherTask]], Iterable[Tables]],
        tasks: Sequence[GatherTask] | None = None,
        **_: Any,
    ) -> Computed:
        if tasks is None:
            tasks = [GatherTask("", np.arange(len(record_ids)))] if len(record_ids) else []
        return Computed(join_tables(list(function(tasks))), len(tasks))

    def broadcast(self, table: Columns) -> Columns:
        return {
            name: column.astype(str) if column.dtype == object else column
            for name, column in table.items()
        }

    def windows(self, record_ids: Sequence[str]) -> Iterator[Windows]:
        windows, wanted = self.prepared.windows, set(record_ids)
        if wanted:
            yield windows[np.array([name in wanted for name in windows.table["record_id"]])]

    def records(self, record_ids: Sequence[str]) -> list[Record]:
        return [self._records[name] for name in record_ids]

    def source_paths(self, record_ids: Sequence[str]) -> dict[str, list[str]]:
        return {name: [] for name in record_ids}

    def detect(self, windows: Windows) -> Detections:
        return detect(self._batcher, windows)
