"""Real noise, coda and pulses, cut from records so that arrivals can be planted in them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy import fft

from seisbatch.core.records import Record
from seisbatch.core.times import NS
from seisbatch.dsp import ground, spectral
from seisbatch.earth import paths, traveltimes
from seisbatch.errors import Rejected
from seisbatch.jobfile.keys import Simulate
from seisbatch.synthetic.scene import log_uniform

#: Between them, these are the first wave at every distance.
FIRST_PHASES = ("P", "PKIKP")


@dataclass(frozen=True)
class Background:
    """The parts of a real record that arrivals are planted in, or made from.

    Time is the last axis of all samples. Their rate and ground motion are the method's choice.

    Attributes:
        record: The record that they were cut from.
        stretches: Pieces of noise or coda that hold no known arrival.
        pulse: The record's own main phase, if it has a clear one.
    """

    record: Record
    stretches: Sequence[np.ndarray]
    pulse: np.ndarray | None = None

    @property
    def path(self) -> str:
        return self.record.traces[0].path

    def noise(self, rng: np.random.Generator, count: int, stretch: float = 1) -> np.ndarray:
        """Return `count` samples from a random place in a random one of the stretches.

        They are slowed or sped up at random, by up to the factor `stretch`. A piece that is too
        short is continued by its mirror image.
        """
        samples = self.stretches[int(rng.integers(len(self.stretches)))]
        taken = fft.next_fast_len(round(count / log_uniform(rng, 1 / stretch, stretch)), real=True)
        if stretch == 1:
            taken = count
        length = samples.shape[-1]
        index = rng.integers(length - taken + 1 if length >= taken else length) + np.arange(taken)
        mirrored = length - 1 - np.abs(index % (2 * length - 2) - (length - 1))
        return spectral.resized(samples[..., mirrored], count)

    def wavelet(self, rng: np.random.Generator, settings: Simulate) -> np.ndarray | None:
        """Return the record's own pulse, or None if a simulated one is to be planted."""
        share = {"simulated": 0, "both": 0.5, "own": 1}[settings.wavelet]
        return self.pulse if rng.random() < share else None


def predicted_s(record: Record, model: str, phases: Sequence[str]) -> dict[str, float]:
    """Return the travel times of those phases that exist, or none if the source is unknown."""
    event = record.event
    distance_deg = paths.path_of(record).distance_deg
    if not event.timed or math.isnan(distance_deg):
        return {}
    depth_km = 15.0 if math.isnan(event.depth_km) else event.depth_km
    return dict(_travel_times_s(model, tuple(phases), distance_deg, depth_km))


@lru_cache(maxsize=256)  # a record's window and each of its decoys ask alike
def _travel_times_s(
    model: str, phases: tuple[str, ...], distance_deg: float, depth_km: float
) -> list[tuple[str, float]]:
    times = {name: traveltimes.first_s(model, name, distance_deg, depth_km) for name in phases}
    return [(name, time_s) for name, time_s in times.items() if math.isfinite(time_s)]


def covered_s(record: Record, zero_ns: int) -> tuple[float, float]:
    """Return the times of the record's first and last sample, counted from `zero_ns`."""
    first_ns = min(trace.start_ns for trace in record.traces)
    last_ns = max(trace.end_ns for trace in record.traces)
    return (first_ns - zero_ns) / NS, (last_ns - zero_ns) / NS


def between(
    span_s: tuple[float, float], arrivals_s: Sequence[float], guard_s: tuple[float, float]
) -> list[tuple[float, float]]:
    """Return the parts of the span that stay `guard_s` (before, after) clear of each arrival.

    >>> between((0, 100), [50, 20], (5, 10))
    [(0, 15), (30, 45), (60, 100)]
    """
    starts = [span_s[0], *(max(time + guard_s[1], span_s[0]) for time in sorted(arrivals_s))]
    ends = [*(min(time - guard_s[0], span_s[1]) for time in sorted(arrivals_s)), span_s[1]]
    return [(start, end) for start, end in zip(starts, ends, strict=True) if end > start]


def excerpt(
    record: Record, component: str, zero_ns: int, span_s: tuple[float, float], like: ground.Recipe
) -> np.ndarray:
    """Return the ground motion over a span from `zero_ns`, with its largest swing at ±1.

    It is processed by the recipe `like`, with the span as its window.

    Raises:
        Rejected: The record cannot give it, or has a glitch or a filled gap there.
    """
    recipe = replace(like, window_s=span_s, needed_s=span_s, until_s=span_s[1] + like.pad_s / 10)
    motion = ground.along(
        component, record, paths.path_of(record).back_azimuth_deg, zero_ns, recipe
    )
    if motion.fault:
        raise motion.fault.rejection
    return motion.scaled().astype(float)


def excerpts(
    record: Record,
    component: str,
    zero_ns: int,
    spans_s: Sequence[tuple[float, float]],
    like: ground.Recipe,
    shortest_s: float,
) -> list[np.ndarray]:
    """Return the `excerpt` of each span that lasts at least `shortest_s`, and is not rejected.

    Raises:
        Rejected: There is no such span.
    """
    pieces = []
    last_rejection = Rejected("too short", f"it has no {shortest_s:g} s without an arrival")
    for span_s in spans_s:
        if span_s[1] - span_s[0] >= shortest_s:
            try:
                pieces.append(excerpt(record, component, zero_ns, span_s, like))
            except Rejected as rejection:
                last_rejection = rejection
    if not pieces:
        raise last_rejection
    return pieces
