"""Move records to the reference distance along the precursors' moveout, and make vespagrams."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from seisbatch.core.columns import Columns
from seisbatch.earth import undersides
from seisbatch.methods.ss.physics.depths import Depths
from seisbatch.methods.ss.prepare import RATE_HZ, REFERENCE_DEG

#: Stacks are summed at 1 Hz, at these times from SS.
TIME_S = np.arange(-380.0, 81)
#: Vespagrams try these slownesses relative to SS, on records summed in these bins of distance.
SLOWNESS_S_PER_DEG = np.linspace(-1.0, 0.3, 66)
BIN_DEG = 0.5
BINS = round(180 / BIN_DEG) + 1

#: Moveout is exact for reflectors at these depths, and linear in time between them.
_NODES_KM = np.array([1400, 1300, 1200, 1100, 1000, 900, 800, 660, 530, 410, 300, 200, 100.0])


def reference_s(model: str | Depths) -> np.ndarray:
    """Return the times of S660S and S410S from SS, in that order, at the reference distance."""
    depths = Depths.coerce(model)
    return depths.time_s(undersides.named_depths_km(depths.model)[::-1])


@cache
def _between_nodes(depths: Depths) -> tuple[np.ndarray, np.ndarray]:
    """Return the nodes' times, and the weights (node, time) that interpolate between them."""
    times_s = depths.time_s(_NODES_KM)
    weights = [np.interp(TIME_S, [*times_s, 0], [*unit, 0]) for unit in np.eye(len(times_s))]
    return times_s, np.array(weights)


def source_times_s(model: str | Depths, records: Columns, *, corrected: bool) -> np.ndarray:
    """Return the times from each record's SS (record, time) that move out to `TIME_S`.

    A stack of these is the vespagram's cross-section along the predicted slowness, with the model's
    curves in place of straight lines. They are NaN for depths that the rays do not reach. If
    `corrected`, the records' corrections for the crust and mantle are included.
    """
    depths = Depths.coerce(model)
    distance_deg = records["distance_deg"][:, None]
    source_km = np.nan_to_num(records["source_depth_km"])[:, None]
    nodes_s, weights = _between_nodes(depths)
    shifts = depths.time_s(_NODES_KM, distance_deg, source_km) - nodes_s
    if corrected:
        lower, upper = (records[f"correction_{km}_s"][:, None] for km in (660, 410))
        shifts -= upper + (lower - upper) * np.interp(_NODES_KM, (410, 660), (0, 1))
        shifts -= records.get("resonance_s", np.zeros(1))[:, None]
    return np.where(
        np.isnan(shifts) @ weights > 0, np.nan, TIME_S + np.nan_to_num(shifts) @ weights
    )


def predicted_slowness(model: str | Depths) -> np.ndarray:
    """Return the slowness from SS, in s/° at 125°, of a precursor at each of `TIME_S`."""
    near = {"distance_deg": REFERENCE_DEG + np.array([-5, 5]), "source_depth_km": np.zeros(2)}
    return np.diff(source_times_s(model, near, corrected=False), axis=0)[0] / 10


def interpolate_traces(traces: np.ndarray, times_s: np.ndarray) -> np.ndarray:
    """Return traces that are sampled at `TIME_S`, each interpolated at its row of `times_s`."""
    pairs = zip(times_s, traces, strict=True)
    return np.array([np.interp(at, TIME_S, trace, np.nan, np.nan) for at, trace in pairs])


def sample(samples: np.ndarray, records: Columns, times_s: np.ndarray) -> np.ndarray:
    """Return windows at times from their SS pick, as shares of SS; NaN where they have no data.

    Args:
        samples: The windows, as (record, sample).
        records: Their columns `start_s`, `first_s` and `last_s`, and the pick's time `ss_s`.
        times_s: The times from the pick, as (time,) or (record, time).
    """

    def at(times: np.ndarray) -> np.ndarray:
        position = (times - records["start_s"][:, None]) * RATE_HZ
        position = position.clip(0, samples.shape[1] - 1.001)
        left = position.astype(int)
        before, after = (np.take_along_axis(samples, left + i, axis=1) for i in (0, 1))
        return before + (after - before) * (position - left)

    ss_s = records["ss_s"][:, None]
    times_s = ss_s + times_s
    valid = (times_s >= records["first_s"][:, None]) & (times_s <= records["last_s"][:, None])
    return np.where(valid, at(times_s) / at(ss_s), np.nan).astype(np.float32)


@dataclass(frozen=True)
class Vespagram:
    """A slant stack. `amplitude` is a share of SS, over (`SLOWNESS_S_PER_DEG`, `TIME_S`)."""

    title: str
    amplitude: np.ndarray

    def cross_section(self, slowness: np.ndarray) -> np.ndarray:
        """Return the amplitude along a curve, which has one slowness for each of `TIME_S`."""
        columns = zip(slowness, self.amplitude.T, strict=True)
        return np.array([np.interp(at, SLOWNESS_S_PER_DEG, column) for at, column in columns])


def slant_stack(sums: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the vespagram (slowness, time) of traces that are summed in bins of distance.

    `sums` are the sums of the weighted traces, and `weights` those of their weights. Both are
    (`BINS`, time).
    """
    total = np.zeros((2, len(SLOWNESS_S_PER_DEG), len(TIME_S)))
    for distance_bin in np.flatnonzero(weights.any(axis=1)):
        times = TIME_S + SLOWNESS_S_PER_DEG[:, None] * (distance_bin * BIN_DEG - REFERENCE_DEG)
        total += [
            np.interp(times, TIME_S, binned[distance_bin], left=0, right=0)
            for binned in (sums, weights)
        ]
    return total[0] / np.maximum(total[1], 0.5 * total[1].max())
