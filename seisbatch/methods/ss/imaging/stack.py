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
#: More events than this are drawn in bundles, and records are summed so many at a time.
_MAX_GROUPS, _CHUNK = 128, 512
#: So many nulls at a time stay in the cache of a CPU.
_NULLS = 16
#: However many records there are, a stack is no truer than this share of the main phase.
_FLOOR = 0.0015
#: A crossing phase swells over this time, and its coda decays over that.
_RISE_S, _DECAY_S = 15.0, 30.0


@dataclass(frozen=True)
class Stack:
    """All are over `TIME_S`. `noise` is one standard deviation, and infinite without data.

    `resampled` are other stacks that the same Earth might have given. `nulls` hold the same noise,
    and no reflector. `by_event` and `by_distance` are parts that add up to the trace. The second
    and its `distance_weights` belong to the `distance_rows` of `crossing.DISTANCES_DEG`. A
    ready-made stack has no parts.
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
    """The expected pulses of other phases after moveout, as analytic signals (distance, time)."""
    distances = crossing.DISTANCES_DEG
    place = {"distance_deg": distances, "source_depth_km": np.zeros(len(distances))}
    times_s = moveout.source_times_s(depths, place, corrected=False)
    found = np.zeros(times_s.shape, complex)
    for phase in crossing.with_depth_phases(family, source_km):
        after_s = np.nan_to_num(times_s - phase.offset_s[:, None], nan=1e4)
        decay_s = _RISE_S if phase.is_echo else _DECAY_S
        envelope = np.exp(
            np.where(after_s < 0, -0.5 * (after_s / _RISE_S) ** 2, -after_s / decay_s)
        )
        own = phase.height[:, None] * envelope * np.exp(2j * np.pi * after_s / depths.period_s)
        found = np.where(np.abs(own) > np.abs(found), own, found)
    return (found * (TIME_S < -25)).astype(np.complex64)


def groups(records: Columns) -> tuple[np.ndarray, str]:
    """What is drawn together, numbered from 0: events or, if they are few, their sites.

    An event's records share its source and much of their coda, so they are not independent.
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
    """`records` are the members' own columns, and `others` is the table of `crossings`.

    Noise is measured, and scrambled, at the times that are `quiet`.
    """
    number = groups(records)[0]
    sums = np.zeros((2, number.max() + 1, len(TIME_S)), np.float32)
    crossed, seen = np.zeros(len(TIME_S), np.complex64), np.zeros(sums.shape[1:], np.float32)
    path = records["distance_deg"], records.get("source_depth_km", 0)
    steps, step = np.unique(crossing.rows(*path), return_inverse=True)
    distance_rows, distance = np.unique(crossing.rows(path[0]), return_inverse=True)
    by_distance = np.zeros((2, len(distance_rows), len(TIME_S)), np.float32)
    others = others[steps]
    loudness, variance = (
        np.square(others.real) + np.square(others.imag),
        records["variance"].astype("f4"),
    )
    for first in range(0, len(members), _CHUNK):
        rows = slice(first, first + _CHUNK)
        own, weight = traces[members[rows]], loudness[step[rows]]
        weight += variance[rows, None]
        np.reciprocal(weight, out=weight)
        missing = ~np.isfinite(own)
        own[missing] = weight[missing] = 0
        into, by_step = (_adding(number[rows], len(seen)), _adding(step[rows], len(steps)))
        at_distance, weighted = _adding(distance[rows], len(distance_rows)), weight * own
        for total, adding in ((sums, into), (by_distance, at_distance)):
            total[0] += adding @ weighted
            total[1] += adding @ weight
        crossed += ((by_step @ weight) * others).sum(axis=0)
    total = sums[1].sum(axis=0)
    known = (sums[1] > 0).sum(axis=0) >= min(3, len(seen))
    total = np.where(known, total, np.inf)
    trace = sums[0].sum(axis=0) / total

    draws = rng.multinomial(len(seen), np.full(len(seen), 1 / len(seen)), count).astype("f4")
    resampled = known * (draws @ sums[0]) / np.maximum(draws @ sums[1], 1e-9)
    nulls = _scrambled(sums[0] / np.sqrt(total), quiet & known, count, rng)
    level = np.square(nulls[:, quiet & known]).mean() if (quiet & known).any() else np.inf
    shares = sums[1][:, quiet].sum(axis=1, dtype=float) + 1e-30
    freedom = shares.sum() ** 2 / np.square(shares).sum() - 1
    # Noise that comes and goes shows in the resamples, and a crossing phase may not cancel at all.
    scatter = ndimage.gaussian_filter1d(resampled.var(axis=0) * (TIME_S < -50), 10)
    variance = (level / total + scatter * (1 + 1 / max(freedom, 1))) / 2 + np.abs(
        crossed / total
    ) ** 2
    noise = np.where(known & (len(seen) > 2), np.sqrt(variance + _FLOOR**2), np.inf)
    nulls *= np.where(np.isfinite(noise), noise, 0) / np.sqrt(level + 1e-30)
    event_of_group = np.zeros(len(seen), int)
    event_of_group[number] = records["event"]
    events = np.unique(event_of_group, return_inverse=True)[1]
    return Stack(
        np.where(known, trace, np.nan),
        noise.astype("f4"),
        resampled,
        nulls,
        freedom,
        by_event=_adding(events, events.max() + 1) @ sums[0] / total,
        by_distance=by_distance[0] / total,
        distance_rows=distance_rows,
        distance_weights=by_distance[1] / total,
    )


def _adding(groups: np.ndarray, count: int) -> Any:
    """The matrix that sums rows by group."""
    if len(groups) * count < 5000:
        return (np.arange(count)[:, None] == groups).astype("f4")
    return sparse.csc_array(
        (np.ones(len(groups), "f4"), groups, np.arange(len(groups) + 1)), (count, len(groups))
    )


def _scrambled(
    parts: np.ndarray, where: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Sums (count, time) of the parts, each turned round by its own random time within `where`."""
    found, size = np.zeros((count, len(where)), np.float32), int(where.sum())
    if size:
        # Down to a period of 6 s.
        spectra = fft.rfft(parts[:, where])[:, : size // 6 + 1].astype(np.complex64)
        steps = rng.integers(size, size=(count, len(parts)))
        summed = np.empty((count, spectra.shape[1]), np.complex64)
        for first in range(0, count, _NULLS):
            turns = _turns(size).take(steps[first : first + _NULLS], axis=0)
            turns *= spectra
            summed[first : first + _NULLS] = (np.ones(len(parts), "f4") @ turns.view("f4")).view(
                "c8"
            )
        found[:, where] = fft.irfft(summed, size)
    return found


@cache
def _turns(size: int) -> np.ndarray:
    steps = np.outer(np.arange(size), np.arange(size // 6 + 1))
    return np.exp(-2j * np.pi * steps / size).astype(np.complex64)
