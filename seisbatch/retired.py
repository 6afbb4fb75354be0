"""Released functions and constants that seisbatch no longer uses, kept for programs that do.

Nothing imports this module. `seisbatch.moved` finds them here when their old names are used.
"""

import math
from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from seisbatch.core.columns import Columns
from seisbatch.core.records import Record
from seisbatch.dsp import batch, ground
from seisbatch.earth import paths
from seisbatch.earth.traveltimes import speed_km_s
from seisbatch.methods.onset import other_phases
from seisbatch.methods.onset.prepare import cutting
from seisbatch.methods.protocol import GatherContext, Window
from seisbatch.methods.ss.family import Family
from seisbatch.methods.ss.imaging import judge, peaks
from seisbatch.methods.ss.physics.moveout import TIME_S
from seisbatch.methods.ss.picking.candidates import PULSE_S, PickerInput, pulse_periods_s
from seisbatch.methods.ss.picking.phase_names import record_moveouts_s
from seisbatch.methods.ss.prepare import checked_motion
from seisbatch.methods.ss.report.stacks import JudgedStacks, _job_stacks
from seisbatch.methods.ss.report.trends import lining_up
from seisbatch.methods.ss.settings import JobSettings, Scan
from seisbatch.methods.surface.review import waveforms
from seisbatch.report.review import review_page
from seisbatch.report.views import View, Waveform
from seisbatch.storage.files import digest

#: `seisbatch.earth.reflectors.model_depth_km` gives these depths for any model.
DEPTHS_KM = {
    "iasp91": {"S410S": 410, "S660S": 660},
    "ak135": {"S410S": 410, "S660S": 660},
    "prem": {"S410S": 400, "S660S": 670},
}


AS_520 = "other phase: S520S"


def onset_window_at(record: Record, path: paths.Path, centre_ns: int, settings: Any) -> Window:
    """Return the window centred on `centre_ns`. This is `cutting` for one record by itself."""
    return batch.alone(cutting(record, path, centre_ns, settings))


def onset_better_phase(
    phase: str,
    time_s: float,
    interfering_phases: str = "",
    magnitude: float = math.nan,
    *,
    rivals: str = "",
) -> str:
    """Return the phase that explains an onset better than `phase` does, from a list as text."""
    others = other_phases.parsed(interfering_phases or rivals)
    return other_phases.explaining(phase, time_s, others, magnitude)


def shear_velocity_km_s(model: str, depth_km: ArrayLike) -> np.ndarray:
    """Return the model's S velocity just below each depth."""
    return speed_km_s(model, "S", depth_km)


def transverse(
    record: Record,
    path: paths.Path,
    reference_ns: int,
    motion_recipe: ground.Recipe,
    settings: Any,
) -> ground.GroundMotion:
    """Return the result of `checked_motion` for one record, outside any batch."""
    return batch.alone(checked_motion(record, path, reference_ns, motion_recipe, settings))


def period_s(trace: PickerInput, peak_s: float) -> float:
    """Return the period of the pulse whose swing peaks at this time."""
    return float(pulse_periods_s(trace.height(peak_s + PULSE_S)))


def moveouts_s(distance_deg: float, family: Family) -> list[float]:
    """Return how much later than at 125° the two named precursors come; 0 without a distance."""
    return record_moveouts_s(np.array([distance_deg]), family).ravel().tolist()


def decoy_spans_s(phase: str, settings: Scan, count: int) -> list[tuple[float, float]]:
    """Return the ranges before S660S in which release 0.2.0 sought decoys."""
    low, high = settings.phase_windows_s[phase]
    edges = [settings.s660s_s[0] - number * (high - low) for number in range(count + 1)]
    return [(early, late) for late, early in pairwise(edges) if early >= settings.precursors_s[0]]


def judged(combined: Mapping[str, Columns], settings: JobSettings) -> JudgedStacks:
    """Return the job's own stacks and their candidates, shaped like records and their picks."""
    return _job_stacks(judge.judged(combined, settings), combined, settings)


def shuffled_p_value(distance_deg: np.ndarray, offset_s: np.ndarray) -> float:
    """Return how often the times line up as well if they are given to the distances at random."""
    return lining_up(distance_deg, offset_s, None).run().p_value


def bootstrap_error_s(resampled: np.ndarray, times_s: np.ndarray) -> np.ndarray:
    """Return the scatter of the peak within 8 s of each time, over resampled stacks (draw, time).

    It does not show whether that peak is the right one; `imaging.measure.repick` does.
    """
    spans = ((position - 8, position + 8) for position in times_s - TIME_S[0])
    samples, noise = np.nan_to_num(resampled), np.ones(len(TIME_S))
    return np.array([np.nanstd(peaks.highest(samples, noise, span)[0]) for span in spans])


def surface_review_page(context: GatherContext, marginal: pd.DataFrame, total: int) -> bytes:
    """Return review.html for these marginal picks, which are chosen from `total` such picks."""
    items = [
        {
            "name": {"record_id": pick["record_id"], "phase": pick["phase"]},
            "title": f"{pick['record_id']}, {pick['phase']}",
            "caption": f"{pick['distance_deg']:.0f}°, probability {pick['probability']:.2f}",
            "position": None,
            "view": View(
                waveform=Waveform(trace, 0, 1 / len(trace)),
                axis="Share of the time from the origin to 2.5 km/s",
                focus=(0, 1),
            ).packed(),
        }
        for pick, trace in waveforms(context, marginal)
    ]
    note = f"This page holds {len(items):,} of {total:,} marginal waveforms."
    key = f"seisbatch-review-{digest([item['title'] for item in items])}"
    return review_page(items, title="Review of marginal waveforms", note=note, storage_key=key)
