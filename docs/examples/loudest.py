"""The smallest method: the time of the largest swing of the vertical after a marker."""

from collections.abc import Callable

import numpy as np
import pandas as pd
import torch

from seisbatch.core.records import Record
from seisbatch.dsp import ground
from seisbatch.errors import Rejected
from seisbatch.jobfile import keys
from seisbatch.methods.common import from_records
from seisbatch.methods.protocol import BaseMethod, Detections, Window, Windows
from seisbatch.networks.weights import Model

RATE_HZ, NOISE_S = 50.0, 10.0


class Prepare(keys.KeyGroup):
    marker: str = "t0"
    """The search begins at this SAC marker or label."""
    length_s: keys.Positive = 10
    """The search lasts this many seconds."""


class Gather(keys.KeyGroup):
    min_snr: keys.Positive = 8
    """A swing is accepted if it is this many times the RMS noise before the marker."""


class JobSettings(keys.Settings):
    prepare: Prepare = Prepare()
    gather: Gather = Gather()


class Loudest(BaseMethod):
    settings: JobSettings
    version = 1

    def prepare(self, record: Record) -> Window:
        prepare = self.settings.prepare
        if prepare.marker not in record.marks:
            raise Rejected("no marker", f"there is no {prepare.marker}; set prepare.marker")
        span_s, marker_ns = (-NOISE_S, prepare.length_s), record.marks[prepare.marker]
        recipe = ground.Recipe(
            window_s=span_s,
            needed_s=span_s,
            pad_s=5,
            rate_hz=RATE_HZ,
            band_hz=(1, 10),
            corners=2,
            motion="velocity",
            response="optional",
            max_gap_s=0.1,
            max_constant_s=2,
        )
        back_azimuth_deg = 0  # the vertical needs none
        motion = ground.along("Z", record, back_azimuth_deg, marker_ns, recipe)
        return Window(samples=motion.scaled(), reference_ns=marker_ns, values={})

    def detector(
        self, model: Model | None, device: torch.device
    ) -> Callable[[Windows], Detections]:
        return detect

    def judge(
        self, records: pd.DataFrame, picks: pd.DataFrame
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        accepted = picks["quality"] >= self.settings.gather.min_snr
        picks = picks.assign(accepted=accepted, declined=np.where(accepted, "", "low quality"))
        return records, from_records(picks, records, ["source_file"])


def detect(windows: Windows) -> Detections:
    noise, signal = np.split(windows.samples, [round(NOISE_S * RATE_HZ)], axis=1)
    rows, peaks = np.arange(len(windows)), np.abs(signal).argmax(axis=1)
    return Detections(
        {
            "row": rows,
            "phase": np.full(len(rows), "loudest", object),
            "time_s": peaks / RATE_HZ,
            "offset_s": peaks / RATE_HZ,
            "quality": np.abs(signal[rows, peaks]) / noise.std(axis=1),
            "polarity": np.where(signal[rows, peaks] < 0, -1, 1),
        }
    )


def build(settings: JobSettings) -> Loudest:
    return Loudest(settings)
