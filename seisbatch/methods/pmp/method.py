"""The PmP method as the engine sees it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
import torch

from seisbatch.core.columns import Columns, Tables
from seisbatch.core.records import Record
from seisbatch.core.times import iso
from seisbatch.dsp.batch import Steps, batchable, steps_of
from seisbatch.earth.crust import read_crust
from seisbatch.earth.layered import Layers
from seisbatch.methods.common import check_against_cpu, decide, from_records
from seisbatch.methods.pmp import (
    background,
    decoys,
    evaluate,
    full_waveforms,
    prepare,
    report,
    screen,
    simulate,
)
from seisbatch.methods.pmp.imaging import stacking
from seisbatch.methods.pmp.learner import PmPLearner
from seisbatch.methods.pmp.pick_depths import with_depths
from seisbatch.methods.pmp.picker import Picker
from seisbatch.methods.pmp.settings import JobSettings
from seisbatch.methods.pmp.viewer import EnvelopeViewer
from seisbatch.methods.protocol import (
    BaseMethod,
    Fit,
    GatherContext,
    GatherResults,
    Learner,
    Seismograms,
    Summary,
    Window,
    Windows,
)
from seisbatch.methods.verdicts import apply_verdicts
from seisbatch.networks.weights import Model
from seisbatch.synthetic.backgrounds import Background
from seisbatch.text.labels import Labels, read_labels

_PATH = ["distance_deg", "distance_km", "source_depth_km"]
_STATION = ["station_latitude_deg", "station_longitude_deg", "back_azimuth_deg"]


@dataclass(frozen=True)
class PmP(BaseMethod):
    """This method picks PmP behind the observed P, and stacks the records for the Moho's depth.

    `BaseMethod` describes the members. `build` makes the last two arguments from the settings.

    Args:
        settings: The job's keys.
        crust: The layered model, in km and km/s.
        p_tables: Tables with times of P. They are searched in order for records without a marker.
    """

    settings: JobSettings
    crust: Layers
    p_tables: Sequence[Labels]
    version = 4
    record_columns = (
        *("probability", *_PATH, "p_from", "clipped", "steps", "p_shift_s", "p_snr"),
        "p_residual_s",
    )
    pick_columns = (
        *(*_PATH[1:], "moho_km", "bounce_latitude", "bounce_longitude"),
        *("moho_other_km", "moho_ambiguous", "standout"),
        *("cell_moho_km", "curve_residual_s", "on_curve"),
    )

    @property
    def learner(self) -> Learner:
        return PmPLearner(self.settings, self.crust)

    @batchable
    def prepare(self, record: Record) -> Steps[Window]:
        return steps_of(prepare.prepare, record, self.settings.prepare, self.p_tables, self.crust)

    def seismograms(self, windows: Windows) -> Seismograms:
        return Seismograms(
            samples=windows.samples[:, None, : len(prepare.TIME_S)],
            components="Z",
            start_s=prepare.TIME_S[0],
            rate_hz=prepare.RATE_HZ,
        )

    def viewer(self) -> EnvelopeViewer:
        return EnvelopeViewer(self.settings.prepare, self.crust)

    def simulate(self, count: int, rng: np.random.Generator) -> list[Record]:
        if self.settings.simulate.draws_full_waveforms(rng):
            return full_waveforms.simulate_event([], count, rng, self.settings, self.crust)
        return simulate.simulate(count, rng, self.settings, self.crust)

    def background(self, record: Record) -> Background:
        return background.background(record, self.prepare(record), self.settings, self.crust)

    def plant(
        self, backgrounds: Sequence[Background], count: int, rng: np.random.Generator
    ) -> list[Record]:
        if self.settings.simulate.draws_full_waveforms(rng):
            return full_waveforms.simulate_event(backgrounds, count, rng, self.settings, self.crust)
        return background.plant(backgrounds, count, rng, self.settings, self.crust)

    def on_planted(self, phase: str, picks: pd.DataFrame, windows: Windows) -> np.ndarray:
        return windows.near(phase, picks["time_s"], 0.5)

    def decoys(self, record: Record, window: Window) -> list[Window]:
        return decoys.decoys(record, window, self.settings.prepare, self.crust)

    def screen(self, records: pd.DataFrame, picks: pd.DataFrame) -> pd.DataFrame:
        return screen.screen(records, picks, self.settings, self.crust)

    def detector(self, model: Model | None, device: torch.device) -> Picker:
        assert model is not None
        return Picker(model, device)

    def judge(
        self, records: pd.DataFrame, picks: pd.DataFrame
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        gather = self.settings.gather
        picks = apply_verdicts(decide(self.screen(records, picks), gather))
        picks = from_records(picks, records, ["source_file", *_PATH, *_STATION])
        picks = with_depths(picks, records, self.crust, gather.moho_km)
        picks = picks.assign(year=[int(time[:4]) for time in iso(picks["time_ns"])])
        return records.join(picks.set_index("record_id")["probability"], on="record_id"), picks

    def combine(self, results: GatherResults | None, context: GatherContext) -> Tables:
        return stacking.combine(results, context, self.crust, self.settings)

    def summarise(self, results: GatherResults) -> Summary:
        summary = report.summarise(results, self.crust, self.settings)
        if not self.settings.prepare.p_table:
            return summary
        records = results.records
        files = records["source_files"].astype(str).str.split(";").explode()
        warnings = self.p_tables[0].warnings([*records["record_id"], *files])
        return replace(summary, lines=[*summary.lines, *(f"warning: {text}" for text in warnings)])

    def check(self, model: Model | None, device: torch.device) -> str:
        return check_against_cpu(self, model, device)

    def evaluator(self, model: Model | None, device: torch.device) -> Callable[[Windows], Columns]:
        return partial(evaluate.measure, self.detector(model, device), self.crust)

    def assess(self, measured: pd.DataFrame, fit: Fit) -> Summary:
        return evaluate.assess(measured, self.settings)


def build(settings: JobSettings) -> PmP:
    """Return the method for a job, with its layered model and its tables of P read.

    Args:
        settings: The job's keys.

    Returns:
        The method, ready to prepare records.

    >>> float(build(JobSettings(method="pmp")).crust.moho_km)
    32.0
    """
    crust = Layers(settings.crust.tops_km, settings.crust.vp_km_s)
    if settings.crust.model and settings.crust.at:
        crust = read_crust(settings.crust.model.expanduser(), "P").layers_at(*settings.crust.at)
    return PmP(settings, crust, [read_labels(path) for path in settings.prepare.p_files])
