"""Bring records to the reference distance along the precursors' moveout; and vespagrams."""

from dataclasses import dataclass

import numpy as np

from seisbatch.columns import Columns
from seisbatch.earth import reflectors
from seisbatch.methods.ss.prepare import RATE_HZ, REFERENCE_DEG

#: Stacks are summed at 1 Hz, at these times from SS.
TIME_S = np.arange(-380.0, 81)
#: Vespagrams try these slownesses relative to SS, on records summed in these bins of distance.
SLOWNESS_S_PER_DEG = np.linspace(-1.0, 0.3, 66)
BIN_DEG = 0.5
BINS = round(180 / BIN_DEG) + 1

_PHASES = ("S660S", "S410S")


def reference_s(model: str) -> np.ndarray:
    """S660S and S410S at the reference distance."""
    return np.array([reflectors.model_offset_s(model, phase, REFERENCE_DEG) for phase in _PHASES])


def _between_anchors(model: str) -> np.ndarray:
    """Weights (2, time) that spread shifts known at S660S and S410S over all times.

    The shift is linear between the two, falls to zero at SS, and grows in proportion before S660S.
    """
    lower, upper = reference_s(model)
    anchors = [TIME_S[0], lower, upper, 0]
    return np.array(
        [np.interp(TIME_S, anchors, w) for w in ([TIME_S[0] / lower, 1, 0, 0], [0, 0, 1, 0])]
    )


def source_times_s(model: str, records: Columns, *, corrected: bool) -> np.ndarray:
    """For each record, the times from its SS (records, time) that belong at `TIME_S`.

    A stack of these is the vespagram's cross-section along the predicted slowness, with the
    model's curves in place of straight lines.
    """
    place = records["distance_deg"], np.nan_to_num(records["source_depth_km"])
    shifts = np.column_stack(
        [reflectors.model_offset_s(model, p, *place) for p in _PHASES]
    ) - reference_s(model)
    if corrected:
        shifts -= np.column_stack([records["correction_660_s"], records["correction_410_s"]])
    return TIME_S + shifts @ _between_anchors(model)


def predicted_slowness(model: str) -> np.ndarray:
    """Of precursors relative to SS at the reference distance, at each of `TIME_S`."""
    near = [REFERENCE_DEG - 5, REFERENCE_DEG + 5]
    slopes = [np.diff(reflectors.model_offset_s(model, phase, near))[0] / 10 for phase in _PHASES]
    return slopes @ _between_anchors(model)


def sample(samples: np.ndarray, records: Columns, times_s: np.ndarray) -> np.ndarray:
    """Windows at times from their SS pick, divided by SS itself; NaN where they have no data."""

    def at(times: np.ndarray) -> np.ndarray:
        position = ((times - records["start_s"][:, None]) * RATE_HZ).clip(
            0, samples.shape[1] - 1.001
        )
        left = position.astype(int)
        before, after = (np.take_along_axis(samples, left + i, axis=1) for i in (0, 1))
        return before + (after - before) * (position - left)

    ss_s = records["ss_s"][:, None]
    times_s = ss_s + times_s
    valid = (times_s >= records["first_s"][:, None]) & (times_s <= records["last_s"][:, None])
    return np.where(valid, at(times_s) / at(ss_s), np.nan).astype(np.float32)


@dataclass(frozen=True)
class Vespagram:
    """`amplitude` is (slowness, time), as a share of SS."""

    title: str
    amplitude: np.ndarray

    def cross_section(self, slowness: np.ndarray) -> np.ndarray:
        columns = zip(slowness, self.amplitude.T, strict=True)
        return np.array([np.interp(own, SLOWNESS_S_PER_DEG, column) for own, column in columns])


def slant_stack(sums: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(slowness, time) from the weighted sums of traces and of their weights, each (bin, time)."""
    total = np.zeros((2, len(SLOWNESS_S_PER_DEG), len(TIME_S)))
    for number in np.flatnonzero(weights.any(axis=1)):
        times = TIME_S + SLOWNESS_S_PER_DEG[:, None] * (number * BIN_DEG - REFERENCE_DEG)
        total += [np.interp(times, TIME_S, own[number], left=0, right=0) for own in (sums, weights)]
    return total[0] / np.maximum(total[1], 0.5 * total[1].max())
