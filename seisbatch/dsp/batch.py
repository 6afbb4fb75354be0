"""Ground motion of many records at once, on a CPU or a GPU.

A method prepares a record in a generator, which yields a `MotionRequest` and is sent its ground motion.
`together` runs the generators of many records in step, so that their requests share transforms.
Whatever is out of the ordinary, such as a gap, a glitch or an odd rate, is left to `ground.along`.
"""

import inspect
import math
from collections import defaultdict
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, wraps
from typing import Any, ParamSpec, TypeVar
from weakref import WeakKeyDictionary

import numpy as np
import torch

from seisbatch.core.records import Record, Response, Trace
from seisbatch.dsp import ground, spectral, suspects
from seisbatch.dsp.channels import choose
from seisbatch.dsp.cut import Segment
from seisbatch.dsp.ground import GroundMotion, Recipe
from seisbatch.errors import Rejected

P = ParamSpec("P")
T = TypeVar("T")

CPU = torch.device("cpu")
#: Absurd headers fail in numerical code.
FAULTS = (Rejected, ValueError, ArithmeticError)
#: Raw samples in one transform: what a CPU's cache holds, and what keeps a GPU busy.
_SAMPLES = {"cpu": 250_000, "cuda": 20_000_000}


@dataclass(frozen=True)
class MotionRequest:
    """The arguments of `ground.along`."""

    component: str
    record: Record
    back_azimuth_deg: float
    reference_ns: int
    recipe: Recipe

    def alone(self) -> GroundMotion:
        where = self.back_azimuth_deg, self.reference_ns
        return ground.along(self.component, self.record, *where, self.recipe)


Steps = Generator[MotionRequest, GroundMotion, T]


#: The generator function behind each function that `batchable` has made. It is no attribute of
#: that function, since `functools.wraps` would copy it to a wrapper, which would then be skipped.
_GENERATORS: WeakKeyDictionary[Callable[..., Any], Callable[..., Steps[Any]]] = WeakKeyDictionary()


def batchable(generator: Callable[P, Steps[T]]) -> Callable[P, T]:
    """Turn a generator of requests into a plain function that the engine can still run in batches.

    The generator yields a `MotionRequest` wherever it needs ground motion, and is sent that.

    >>> @batchable
    ... def peak(request):
    ...     motion = yield request
    ...     return abs(motion.samples).max()
    """

    @wraps(generator)
    def plain(*arguments: P.args, **options: P.kwargs) -> T:
        return alone(generator(*arguments, **options))

    _GENERATORS[plain] = generator
    return plain


def steps_of(function: Callable[..., T], *arguments: Any) -> Steps[T]:
    """Call any function or method from a generator, passing on its requests if it makes any."""
    unbound = getattr(function, "__func__", function)
    if inspect.isfunction(unbound) and unbound in _GENERATORS:
        instance = [function.__self__] if inspect.ismethod(function) else []
        return (yield from _GENERATORS[unbound](*instance, *arguments))
    result = function(*arguments)
    return (yield from result) if isinstance(result, Generator) else result


def alone(steps: Steps[T]) -> T:
    """The plain path: one request at a time, in 64 bits, on the CPU."""
    outcome: Any = _advance(steps, None)
    while isinstance(outcome, MotionRequest):
        outcome = _advance(steps, _plainly(outcome))
    if isinstance(outcome, Exception):
        raise outcome
    return outcome


def together(every: Sequence[Steps[T]], device: torch.device = CPU) -> list[T | Exception]:
    """For each generator what it returns, or the one of `FAULTS` that ends it."""
    outcomes = [_advance(steps, None) for steps in every]
    while rows := [row for row, own in enumerate(outcomes) if isinstance(own, MotionRequest)]:
        for row, answer in zip(rows, _answers([outcomes[r] for r in rows], device), strict=True):
            outcomes[row] = _advance(every[row], answer)
    return outcomes


def _advance(steps: Steps[Any], answer: Any) -> Any:
    try:
        return steps.throw(answer) if isinstance(answer, Exception) else steps.send(answer)
    except StopIteration as end:
        return end.value
    except FAULTS as error:
        return error


def _plainly(request: MotionRequest) -> GroundMotion | Exception:
    try:
        return request.alone()
    except FAULTS as error:
        return error


@dataclass(frozen=True)
class _Cut:
    """A request's channels, and the first trace of each."""

    recipe: Recipe
    traces: list[Trace]
    weights: np.ndarray
    segments: list[Segment]
    steps: Sequence[str]


def _answers(
    requests: Sequence[MotionRequest], device: torch.device
) -> list[GroundMotion | Exception]:
    found: dict[int, GroundMotion | None] = {}
    groups: dict[tuple[Recipe, float, str, int], dict[int, _Cut]] = defaultdict(dict)

    def finish(key: tuple[Recipe, float, str, int]) -> None:
        cuts = groups.pop(key)
        found.update(zip(cuts, _motions(list(cuts.values()), *key[:3], device), strict=True))

    for row, request in enumerate(requests):
        if cut := _cut(request):
            trace = cut.traces[0]
            have: str = "displacement" if "response" in cut.steps else trace.units
            have = have if {"response", "convert"} & set(cut.steps) else ""
            key = _unlimited(cut.recipe), trace.rate_hz, have, len(cut.traces)
            groups[key][row] = cut
            if len(groups[key]) * key[3] * len(cut.segments[0].samples) > _SAMPLES[device.type]:
                finish(key)
    for key in list(groups):
        finish(key)
    return [found.get(row) or _plainly(request) for row, request in enumerate(requests)]


@lru_cache(maxsize=64)
def _unlimited(recipe: Recipe) -> Recipe:
    return replace(recipe, until_s=math.inf)


def _cut(request: MotionRequest) -> _Cut | None:
    recipe = request.recipe
    try:
        channels, weights = choose(
            request.record, request.component, request.back_azimuth_deg, lone=recipe.lone_channel
        )
        if any(len({trace.source_file for trace in own}) > 1 for own in channels):
            return None
        traces = [channel[0] for channel in channels]
        kinds = {(t.rate_hz, t.units, tuple(ground.steps_for(t, recipe))) for t in traces}
        rate_hz, _, steps = kinds.pop()
        if kinds or not steps or not _grid(_unlimited(recipe), rate_hz)[1]:
            return None
        segments = [ground.segment_of(own, request.reference_ns, recipe) for own in channels]
    except FAULTS:
        return None
    return _Cut(recipe, traces, weights, segments, steps)


@lru_cache(maxsize=64)
def _grid(recipe: Recipe, rate_hz: float) -> tuple[int, int, np.ndarray]:
    """Samples into and out of the transforms (0 if that is no whole number), and the
    frequencies."""
    extent_s = recipe.window_s[1] - recipe.window_s[0] + 2 * recipe.pad_s + 1 / rate_hz
    size, frequency = spectral.grid(extent_s, rate_hz, recipe.rate_hz, recipe.highest_hz)
    cycle = size / rate_hz * recipe.rate_hz
    whole = abs(cycle - round(cycle)) < spectral.MAX_STRETCH_SAMPLES
    return size, whole * round(cycle), frequency


@lru_cache(maxsize=256)
def _transfer(recipe: Recipe, rate_hz: float, have: Any, response: "_Keyed | None") -> np.ndarray:
    size, _, frequency = _grid(recipe, rate_hz)
    gain = ground.shaping(recipe, have, len(frequency), frequency[1]) / size
    gain = spectral.rolled_off(gain.astype(complex))
    with np.errstate(all="ignore"):
        return gain / spectral.response_at(response.value, frequency) if response else gain


class _Keyed:
    """Stands for a response in a cache, where equal ones must meet."""

    def __init__(self, value: Response) -> None:
        self.value = value

    def __hash__(self) -> int:
        return hash(self.value.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Keyed) and other.value.key == self.value.key


def _motions(
    cuts: Sequence[_Cut], recipe: Recipe, rate_hz: float, have: str, device: torch.device
) -> list[GroundMotion | None]:
    """None for a request whose samples may be faulty."""
    size, cycle, frequency = _grid(recipe, rate_hz)
    rows = [(cut, *own) for cut in cuts for own in zip(cut.traces, cut.segments, strict=True)]
    doubted = suspects.among([segment for *_, segment in rows], recipe)
    raw = np.zeros((len(rows), size), np.float32)
    gains, lags_s = np.empty((len(rows), len(frequency)), complex), np.empty(len(rows))
    scales = np.concatenate([cut.weights for cut in cuts]).astype(float)
    for row, (cut, trace, segment) in enumerate(rows):
        samples = ground.tapered(segment, recipe).samples
        # In units of its largest, since neither counts nor metres need fit into 32 bits.
        scales[row] *= (largest := max(samples.max(), -samples.min()) or 1.0)
        np.multiply(samples, 1 / largest, out=raw[row, : len(samples)], casting="same_kind")
        response = _Keyed(trace.response) if trace.response and "response" in cut.steps else None
        gains[row] = _transfer(recipe, rate_hz, have, response)
        lags_s[row] = recipe.window_s[0] - segment.start_s
    gains = (gains * scales[:, None]).reshape(len(cuts), -1, len(frequency))
    units = np.abs(gains.view(float)).max(axis=(1, 2)) + 1e-300
    with np.errstate(all="ignore"):
        gains = (gains * (1 / units)[:, None, None]).astype(np.complex64)
    arrays = (torch.from_numpy(own).to(device) for own in (raw, gains, lags_s, frequency))
    samples = filtered(*arrays, cycle=cycle)[:, : recipe.count].cpu().numpy()
    sound = ~doubted.reshape(len(cuts), -1).any(axis=1) & np.isfinite(units)
    return [
        ground.motion_of(
            np.multiply(own, unit, dtype=float),
            recipe,
            cut.segments,
            [*cut.steps, "resample"],
            cut.traces,
        )
        if ok
        else None
        for cut, own, unit, ok in zip(cuts, samples, units, sound, strict=True)
    ]


def filtered(
    raw: torch.Tensor,
    gains: torch.Tensor,
    lags_s: torch.Tensor,
    frequency_hz: torch.Tensor,
    *,
    cycle: int,
) -> torch.Tensor:
    """Deconvolve, filter, rotate and resample, all in one pass through the spectrum.

    `gains` is (records, channels, frequency), and `raw` and `lags_s` have a row for each channel.
    """
    turns = (2 * math.pi * torch.outer(lags_s, frequency_hz).frac()).float()
    spectra = torch.fft.rfft(raw)[:, : len(frequency_hz)] * torch.complex(turns.cos(), turns.sin())
    return torch.fft.irfft((spectra.view(gains.shape) * gains).sum(1), cycle, norm="forward")
