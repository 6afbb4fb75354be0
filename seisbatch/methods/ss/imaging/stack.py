"""Stack the records of one cap, resample them, and scramble them."""

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from scipy import fft, ndimage, sparse

from seisbatch.core.columns import Columns
from seisbatch.earth import caps
from seisbatch.methods.ss.family import Family
from seisbatch.methods.ss.physics import crossing, moveout
from seisbatch.methods.ss.physics.depths import Depths
from seisbatch.methods.ss.physics.moveout import TIME_S

#: With fewer events than this, the resamples of a cap would be too much alike.
MIN_EVENTS = 8
#: An event's records share their coda if they bounce this close together.
SITE_DEG = 4.0
#: If there are more events than this, they are drawn in so many bundles.
_MAX_GROUPS = 128
#: Records are summed so many at a time.
_RECORDS_PER_SUM = 512
#: So many nulls at a time stay in the cache of a CPU.
_NULLS_PER_SUM = 16
#: The noise of a stack is taken to be at least this share of the main phase.
_NOISE_FLOOR = 0.0015
#: A crossing phase swells over the first of these times, and its coda decays over the second.
_RISE_S, _DECAY_S = 15.0, 30.0


@dataclass(frozen=True)
class Stack:
    """The stack of one cap. The last axis of each array but `distance_rows` is `TIME_S`.

    A ready-made stack has no records, and so lacks the last four attributes.

    Attributes:
        trace: The stack, as a share of the main phase.
        noise: One standard deviation of it. It is infinite where there are no data.
        resampled: Other stacks that the same Earth might have given.
        nulls: Stacks that hold the same noise, and no reflector.
        freedom: The degrees of freedom with which the noise was measured.
        by_event: The part of the trace that each event gives. These add up to the trace.
        by_distance: Likewise the part that each distance gives.
        distance_rows: Those distances, as indices into `crossing.DISTANCES_DEG`.
        distance_weights: The share of the weight that each of them has.
    """

    trace: np.ndarray
    noise: np.ndarray
    resampled: np.ndarray
    nulls: np.ndarray
    freedom: float = np.inf
    by_event: np.ndarray | None = None
    by_distance: np.ndarray | None = None
    distance_rows: np.ndarray | None = None
    distance_weights: np.ndarray | None = None


@cache
def crossings(family: Family, depths: Depths, source_km: float = 0) -> np.ndarray:
    """Return the largest crossing phase that is expected at each (distance, time) after moveout.

    The values are analytic signals, as shares of the main phase.
    """
    distances = crossing.DISTANCES_DEG
    place = {"distance_deg": distances, "source_depth_km": np.zeros(len(distances))}
    times_s = moveout.source_times_s(depths, place, corrected=False)
    largest, lag_s = np.zeros((2, *times_s.shape))
    for phase in crossing.with_depth_phases(family, source_km):
        after_s = np.nan_to_num(times_s - phase.offset_s[:, None], nan=1e4)
        decay_s = _RISE_S if phase.is_echo else _DECAY_S
        envelope = phase.height[:, None] * np.exp(
            np.where(after_s < 0, -0.5 * (after_s / _RISE_S) ** 2, -after_s / decay_s)
        )
        larger = np.abs(envelope) > np.abs(largest)
        largest, lag_s = np.where(larger, envelope, largest), np.where(larger, after_s, lag_s)
    pulses = largest * np.exp(2j * np.pi * lag_s / depths.period_s)
    return (pulses * (TIME_S < -25)).astype(np.complex64)


def groups(records: Columns) -> tuple[np.ndarray, str]:
    """Return the group in which each record is resampled, numbered from 0, and what groups are.

    They are "events", since an event's records share its source and much of their coda. If the
    events are few, they are "stations": each event's sites.
    """
    events = np.unique(records["event"], return_inverse=True)[1]
    if events.max() + 1 >= MIN_EVENTS:
        return events % _MAX_GROUPS, "events"
    pairs = np.column_stack([events, records["site"] if "site" in records else _sites(records)])
    return np.unique(pairs, axis=0, return_inverse=True)[1].ravel() % _MAX_GROUPS, "stations"


def _sites(records: Columns) -> np.ndarray:
    """Number the places at which each event's records bounce. An array is one such site."""
    sites = np.zeros(len(records["event"]), int)
    for event in np.unique(records["event"]):
        rows = records["event"] == event
        bounce = records["bounce_latitude"][rows], records["bounce_longitude"][rows]
        sites[rows] = caps.regions(*bounce, SITE_DEG)
    return sites


def of_records(
    traces: np.ndarray,
    members: np.ndarray,
    records: Columns,
    others: np.ndarray,
    quiet: np.ndarray,
    count: int,
    rng: np.random.Generator,
) -> Stack:
    """Return the weighted stack of a cap's records, with its resamples and nulls.

    Args:
        traces: The moved-out traces (record, time) of all records.
        members: The rows of `traces` that belong to the cap.
        records: The columns of those members.
        others: The table of `crossings`, with the rows that `crossing.rows` gives.
        quiet: A mask of the times at which noise is measured, and scrambled.
        count: The number of resamples, and of nulls.
        rng: It draws both.
    """
    group = groups(records)[0]
    group_count = int(group.max()) + 1
    # `sums` and `by_distance` hold the sums of the weighted traces, and then those of the weights.
    sums = np.zeros((2, group_count, len(TIME_S)), np.float32)
    crossed = np.zeros(len(TIME_S), np.complex64)
    distance_deg = records["distance_deg"]
    source_km = records.get("source_depth_km", 0)
    paths, path = np.unique(crossing.rows(distance_deg, source_km), return_inverse=True)
    distance_rows, distance = np.unique(crossing.rows(distance_deg), return_inverse=True)
    by_distance = np.zeros((2, len(distance_rows), len(TIME_S)), np.float32)
    others = others[paths]
    loudness = np.square(others.real) + np.square(others.imag)
    variance = records["variance"].astype("f4")
    for first in range(0, len(members), _RECORDS_PER_SUM):
        rows = slice(first, first + _RECORDS_PER_SUM)
        chunk = traces[members[rows]]
        weight = loudness[path[rows]]
        weight += variance[rows, None]
        np.reciprocal(weight, out=weight)
        missing = ~np.isfinite(chunk)
        chunk[missing] = weight[missing] = 0
        weighted = weight * chunk
        sum_by_group = _summing_matrix(group[rows], group_count)
        sum_by_path = _summing_matrix(path[rows], len(paths))
        sum_by_distance = _summing_matrix(distance[rows], len(distance_rows))
        for total, summing in ((sums, sum_by_group), (by_distance, sum_by_distance)):
            total[0] += summing @ weighted
            total[1] += summing @ weight
        crossed += ((sum_by_path @ weight) * others).sum(axis=0)
    total = sums[1].sum(axis=0)
    known = (sums[1] > 0).sum(axis=0) >= min(3, group_count)
    total = np.where(known, total, np.inf)
    trace = sums[0].sum(axis=0) / total

    draws = rng.multinomial(group_count, np.full(group_count, 1 / group_count), count).astype("f4")
    resampled = known * (draws @ sums[0]) / np.maximum(draws @ sums[1], 1e-9)
    nulls = _scrambled(sums[0] / np.sqrt(total), quiet & known, count, rng)
    level = np.square(nulls[:, quiet & known]).mean() if (quiet & known).any() else np.inf
    shares = sums[1][:, quiet].sum(axis=1, dtype=float) + 1e-30
    freedom = shares.sum() ** 2 / np.square(shares).sum() - 1
    # Noise that comes and goes shows in the resamples, and a crossing phase may not cancel at all.
    scatter = ndimage.gaussian_filter1d(resampled.var(axis=0) * (TIME_S < -50), 10)
    random_variance = (level / total + scatter * (1 + 1 / max(freedom, 1))) / 2
    variance = random_variance + np.abs(crossed / total) ** 2
    noise = np.where(known & (group_count > 2), np.sqrt(variance + _NOISE_FLOOR**2), np.inf)
    nulls *= np.where(np.isfinite(noise), noise, 0) / np.sqrt(level + 1e-30)
    event_of_group = np.zeros(group_count, int)
    event_of_group[group] = records["event"]
    events = np.unique(event_of_group, return_inverse=True)[1]
    return Stack(
        np.where(known, trace, np.nan),
        noise.astype("f4"),
        resampled,
        nulls,
        freedom,
        by_event=_summing_matrix(events, events.max() + 1) @ sums[0] / total,
        by_distance=by_distance[0] / total,
        distance_rows=distance_rows,
        distance_weights=by_distance[1] / total,
    )


def _summing_matrix(groups: np.ndarray, count: int) -> Any:
    """Return the matrix (`count`, row) that sums rows by their group. A large one is sparse."""
    if len(groups) * count < 5000:
        return (np.arange(count)[:, None] == groups).astype("f4")
    return sparse.csc_array(
        (np.ones(len(groups), "f4"), groups, np.arange(len(groups) + 1)), (count, len(groups))
    )


def _scrambled(
    parts: np.ndarray, where: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Return sums (count, time) of the parts, each rolled by a random time within `where`."""
    nulls = np.zeros((count, len(where)), np.float32)
    size = int(where.sum())
    if size:
        # Down to a period of 6 s.
        spectra = fft.rfft(parts[:, where])[:, : size // 6 + 1].astype(np.complex64)
        shifts = rng.integers(size, size=(count, len(parts)))
        summed = np.empty((count, spectra.shape[1]), np.complex64)
        for first in range(0, count, _NULLS_PER_SUM):
            shifted = _shift_spectra(size).take(shifts[first : first + _NULLS_PER_SUM], axis=0)
            shifted *= spectra
            sums = np.ones(len(parts), "f4") @ shifted.view("f4")
            summed[first : first + _NULLS_PER_SUM] = sums.view("c8")
        nulls[:, where] = fft.irfft(summed, size)
    return nulls


@cache
def _shift_spectra(size: int) -> np.ndarray:
    """Return the spectrum (shift, frequency) of each circular shift of `size` samples."""
    steps = np.outer(np.arange(size), np.arange(size // 6 + 1))
    return np.exp(-2j * np.pi * steps / size).astype(np.complex64)
