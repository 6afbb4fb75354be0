"""The onset method as the engine sees it."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch

from seisbatch.core.columns import Columns, Tables
from seisbatch.core.records import Record
from seisbatch.core.times import NS, iso
from seisbatch.dsp.batch import Steps, batchable, steps_of
from seisbatch.earth import traveltimes
from seisbatch.methods.common import check_against_cpu, decide, from_records
from seisbatch.methods.onset import (
    background,
    boundaries,
    decoys,
    differential,
    evaluate,
    pairs,
    prepare,
    report,
    screen,
    simulate,
    timing,
)
from seisbatch.methods.onset.arrays import grouping, judge, measure
from seisbatch.methods.onset.learner import OnsetLearner
from seisbatch.methods.onset.picker import Picker
from seisbatch.methods.onset.seisbench_picker.method import SeisBenchOnset
from seisbatch.methods.onset.settings import JobSettings
from seisbatch.methods.onset.viewer import OnsetViewer
from seisbatch.methods.protocol import (
    BaseMethod,
    Detections,
    Fit,
    GatherContext,
    GatherResults,
    GatherTask,
    Learner,
    Seismograms,
    Summary,
    Window,
    Windows,
)
from seisbatch.methods.verdicts import apply_verdicts
from seisbatch.networks.weights import Model
from seisbatch.synthetic.backgrounds import Background

_BOUNCE = ["bounce_latitude", "bounce_longitude"]
#: TauP is known to have these phases. Asking it about any other takes a while.
_KNOWN_PHASES = (
    *("P", "pP", "sP", "PP", "PPP", "S", "sS", "SS", "SKS"),
    *("PcP", "PcS", "ScP", "ScS", "PKiKP"),
)
#: A record gets these columns from its group of stations.
_FROM_GROUP = ["beam_id", *judge.ALIGNED, "station_flag"]


@dataclass(frozen=True)
class Onset(BaseMethod):
    """This method grades a window of one short-period phase, and picks its first break and peak.

    `BaseMethod` describes the members. Use `build` to have the settings checked first.

    Args:
        settings: The job's keys.
        named_groups: The name of each station's group, as `arrays.grouping.read_groups` returns
            them. If it is None, any groups are formed by radius.

    >>> Onset(JobSettings(method="onset")).learner.name
    'onset-teleseismic'
    """

    settings: JobSettings
    named_groups: Mapping[str, str] | None = None
    version = 3
    record_columns = (
        "grade",
        "probability",
        "distance_deg",
        *_BOUNCE,
        "snr",
        "overlap",
        "clipped",
        "steps",
        "fault",
        "reference_residual_s",
    )
    pick_columns = (
        *("grade", "peak_time", "peak_offset_s", *_BOUNCE, "overlap"),
        *("ellipticity_s", "elevation_s", "residual_s", *_FROM_GROUP),
        *("timed_by", "picked_offset_s"),
    )

    @property
    def learner(self) -> Learner | None:
        return OnsetLearner(self.settings) if self.settings.picker == "network" else None

    @batchable
    def prepare(self, record: Record) -> Steps[Window]:
        return steps_of(prepare.prepare, record, self.settings.prepare, self.settings.reference)

    @batchable
    def decoys(self, record: Record, window: Window) -> Steps[list[Window]]:
        return steps_of(decoys.decoys, record, window, self.settings)

    def seismograms(self, windows: Windows) -> Seismograms:
        return Seismograms(
            samples=windows.samples[:, None],
            components=self.settings.prepare.component,
            start_s=prepare.TIME_S[0],
            rate_hz=prepare.RATE_HZ,
        )

    def viewer(self) -> OnsetViewer:
        return OnsetViewer(self.settings)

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

    def screen(self, records: pd.DataFrame, picks: pd.DataFrame) -> pd.DataFrame:
        return screen.screen(records, picks, self.settings)

    def detector(self, model: Model | None, device: torch.device) -> Picker:
        return Picker(model, device, self.settings)

    def judge(
        self, records: pd.DataFrame, picks: pd.DataFrame
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        gather = self.settings.gather
        picks = decide(self.screen(records, picks), gather)
        # A clear arrival beyond the search has a low score only because it lies there.
        outside_search = picks.reindex(columns=["outside_s"])["outside_s"].notna()
        picks["declined"] = picks["declined"].mask(outside_search, picks["veto"])
        grade = evaluate.grade_names(picks, gather.min_probability)
        picks = from_records(
            _after_review(timing.retimed(picks, records).assign(grade=grade)),
            records,
            ["source_file", *_BOUNCE, *boundaries.PATH, "overlap", *_FROM_GROUP],
        )
        picks["aligned_polarity"] = picks["aligned_polarity"].astype("Int64")
        if self.settings.predicted:
            picks = boundaries.corrected(
                picks, self.settings.prepare.phase, self.settings.prepare.model
            )
        peak_lag_ns = np.rint((picks["peak_offset_s"] - picks["offset_s"]) * NS).astype(np.int64)
        picks = picks.assign(peak_time=iso(picks["time_ns"] + peak_lag_ns))
        per_record = picks.set_index("record_id")[["grade", "probability", *_BOUNCE]]
        return records.drop(columns=_BOUNCE).join(per_record, on="record_id"), picks

    @property
    def group_key(self) -> Any:
        settings = self.settings
        if not settings.beamed:
            return None
        arrays = settings.arrays.model_dump(mode="json", exclude={"table"})
        return [settings.prepare_key(), settings.scan_key(), arrays, settings.partner]

    def groups(self, records: Sequence[Record]) -> Mapping[str, Sequence[int]]:
        return grouping.group(records, self.settings, self.named_groups)

    def measure_group(
        self, name: str, records: Sequence[Record], detect: Callable[[Windows], Detections]
    ) -> dict[str, Columns]:
        return measure.measure(name, records, self.settings, detect)

    def judge_groups(self, measured: Mapping[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
        return judge.judge(measured, self.settings)

    def combine(self, results: GatherResults | None, context: GatherContext) -> dict[str, Columns]:
        """Measure the second phase of the differential times, only where the first is accepted."""
        if not self.settings.partner:
            return {}
        wanted = []
        if results:
            untimed = ~differential.timed_against_partner(results, self.settings)
            wanted = differential.usable(results).loc[untimed, "record_id"].tolist()
        record_ids = context.broadcast({"record_id": np.array(wanted, str)})["record_id"].tolist()

        def measure_pairs(tasks: Sequence[GatherTask]) -> Iterator[Tables]:
            for task in tasks:
                records = context.records([record_ids[row] for row in task.rows])
                yield pairs.measure(records, job=self.settings, detect=context.detect)

        settings = self.settings.partner, self.settings.gather.reject_overlaps
        return context.compute(
            "pairs", record_ids, measure_pairs, settings=settings, show_progress=True
        ).tables

    def summarise(self, results: GatherResults) -> Summary:
        summary = report.summarise(results, self.settings)
        missing = grouping.unmatched(self.named_groups or {}, results.records["record_id"])
        if not missing:
            return summary
        line = f"{self.settings.arrays.table}: no record for {len(missing):,} of its stations"
        return replace(summary, lines=[*summary.lines, f"{line}, such as {', '.join(missing[:3])}"])

    def check(self, model: Model | None, device: torch.device) -> str:
        return check_against_cpu(self, model, device) if model else "STA/LTA runs on the CPU"

    def evaluator(self, model: Model | None, device: torch.device) -> Callable[[Windows], Columns]:
        return partial(evaluate.measure, Picker(model, device, self.settings))

    def assess(self, measured: pd.DataFrame, fit: Fit) -> Summary:
        return evaluate.assess(measured, self.settings)


def _after_review(picks: pd.DataFrame) -> pd.DataFrame:
    """Return the picks as a reviewer has left them, with grades that agree with the verdicts."""
    if "verdict" not in picks:
        return picks
    picks = apply_verdicts(picks)
    agreeing = picks["grade"].replace("poor", "fair").where(picks["accepted"], "poor")
    by_eye = picks["verdict_grade"].where(picks["verdict_grade"] != "", agreeing)
    return picks.assign(
        grade=picks["grade"].mask(picks["reviewed"], by_eye),
        timed_by=picks["timed_by"].mask(picks["moved_s"] != 0, timing.BY_REVIEWER),
    )


def build(settings: JobSettings) -> Onset | SeisBenchOnset:
    """Return the method for a job, once its phases and the files that it names are checked.

    Args:
        settings: The job's keys.

    Returns:
        The method, with the groups of `arrays.table` if that is set.

    Raises:
        SeisbatchError: A phase is unknown, or the picks of `gather.differential_with` are missing.

    >>> build(JobSettings(method="onset", picker="stalta")).learner is None
    True
    """
    if settings.picker == "seisbench":
        return SeisBenchOnset(settings)
    phases = list(settings.prepare.other_phases)
    if not settings.prepare.marker:
        phases.append(settings.prepare.phase)
    if settings.beamed:
        phases.append(settings.arrays.reference)
    if settings.partner:
        phases.append(settings.partner)
    for phase in phases:
        if phase not in _KNOWN_PHASES:
            traveltimes.check_phase(settings.prepare.model, phase)
    if settings.gather.differential_with:
        differential.picks_path(settings.gather.differential_with)
    table = settings.arrays.table
    return Onset(settings, grouping.read_groups(table.expanduser()) if table else None)
