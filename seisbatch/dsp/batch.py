"""Ground motion of many records at once, on a CPU or a GPU.

A method prepares a record in a generator, which yields a `MotionRequest` and is sent the ground
motion. `together` runs the generators of many records in step, so that their requests share
transforms. Anything unusual, such as a gap, a glitch or an odd rate, is left to `ground.along`.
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
#: These errors end one record and not the job. Absurd headers raise the last two in numerical code.
RECORD_ERRORS = (Rejected, ValueError, ArithmeticError)
#: Raw samples in one transform: what a CPU's cache holds, and what keeps a GPU busy.
_BATCH_SAMPLES = {"cpu": 250_000, "cuda": 20_000_000}


@dataclass(frozen=True)
class MotionRequest:
    """A request for ground motion, which a `batchable` generator yields.

    It holds the arguments of `ground.along`. The example of `batchable` filters a record with one.

    Args:
        component: "Z" (up), "R" or "T".
        record: The record whose channels are processed.
        back_azimuth_deg: The direction from the station to the event, clockwise from north. It is
            needed only to rotate.
        reference_ns: The time from which the recipe's times count, in nanoseconds since 1970.
        recipe: How to cut, filter and resample.

    >>> def three_components(record, back_azimuth_deg, recipe):
    ...     for component in "ZRT":
    ...         yield MotionRequest(component, record, back_azimuth_deg, 0, recipe)
    >>> [request.component for request in three_components(None, 30.0, None)]
    ['Z', 'R', 'T']
    """

    component: str
    record: Record
    back_azimuth_deg: float
    reference_ns: int
    recipe: Recipe

    def alone(self) -> GroundMotion:
        """Return the ground motion for this one request, without batching."""
        return ground.along(
            self.component, self.record, self.back_azimuth_deg, self.reference_ns, self.recipe
        )


#: A generator that yields requests, is sent their ground motion, and returns a result.
Steps = Generator[MotionRequest, GroundMotion, T]


#: The generator function behind each function that `batchable` has made. It is no attribute of
#: that function, since `functools.wraps` would copy it to a wrapper, which would then be skipped.
_GENERATORS: WeakKeyDictionary[Callable[..., Any], Callable[..., Steps[Any]]] = WeakKeyDictionary()


def batchable(generator: Callable[P, Steps[T]]) -> Callable[P, T]:
    """Turn a generator of requests into a plain function that the engine can still run in batches.

    Args:
        generator: A generator function or method. It yields a `MotionRequest` wherever it needs
            ground motion, and is sent the `GroundMotion`. If the record cannot give that, the
            `yield` raises `Rejected`.

    Returns:
        A function that takes the same arguments, and returns what the generator returns.

    Here a band-pass recovers a wave of 1 Hz from under a swell that is 50 times as large:

    >>> time_s = np.arange(2000) / 20
    >>> samples = np.sin(2 * np.pi * time_s) + 50 * np.sin(2 * np.pi * time_s / 30)
    >>> trace = Trace(
    ...     network="XX", station="A", location="", channel="BHZ",
    ...     start_ns=0, rate_hz=20.0, samples=samples,
    ... )
    >>> record = Record(id="example", traces=(trace,))
    >>> recipe = Recipe(
    ...     window_s=(40, 60), needed_s=(40, 60), pad_s=20, rate_hz=20, band_hz=(0.5, 2),
    ...     corners=4, motion="velocity", response="none", max_gap_s=0, max_constant_s=1,
    ... )
    >>> @batchable
    ... def amplitude(record):
    ...     motion = yield MotionRequest("Z", record, 0.0, 0, recipe)
    ...     return round(float(abs(motion.samples).max()), 2)
    >>> amplitude(record)
    1.0

    The engine runs the same code on many records at once:

    >>> together([steps_of(amplitude, record), steps_of(amplitude, record)])
    [1.0, 1.0]
    """

    @wraps(generator)
    def plain(*arguments: P.args, **options: P.kwargs) -> T:
        return alone(generator(*arguments, **options))

    _GENERATORS[plain] = generator
    return plain


def steps_of(function: Callable[..., T], *arguments: Any) -> Steps[T]:
    """Call any function from a generator, and pass on its requests if it makes any.

    Use it with `yield from`. A `batchable` function that is called directly also works, but its
    requests are then answered one at a time.

    Args:
        function: A `batchable` function, a generator function or a plain one. It may be a method.
        *arguments: The function's arguments.

    Returns:
        A generator that yields the function's requests, and returns its result.

    >>> @batchable
    ... def largest(values):
    ...     return (yield from steps_of(max, values))
    >>> largest([1, 3, 2])
    3
    """
    unbound = getattr(function, "__func__", function)
    if inspect.isfunction(unbound) and unbound in _GENERATORS:
        instance = [function.__self__] if inspect.ismethod(function) else []
        return (yield from _GENERATORS[unbound](*instance, *arguments))
    result = function(*arguments)
    return (yield from result) if isinstance(result, Generator) else result


def alone(steps: Steps[T]) -> T:
    """Run one generator to its end, and return its result.

    Its requests are answered one at a time, in 64 bits, on the CPU.
    """
    outcome: Any = _advance(steps, None)
    while isinstance(outcome, MotionRequest):
        outcome = _advance(steps, _answer_alone(outcome))
    if isinstance(outcome, Exception):
        raise outcome
    return outcome


def together(generators: Sequence[Steps[T]], device: torch.device = CPU) -> list[T | Exception]:
    """Run many generators in step, and answer their requests in batches on `device`.

    Returns:
        For each generator its result, or the error of a type in `RECORD_ERRORS` that ended it.
    """
    outcomes = [_advance(steps, None) for steps in generators]
    while True:
        waiting = [
            row for row, outcome in enumerate(outcomes) if isinstance(outcome, MotionRequest)
        ]
        if not waiting:
            return outcomes
        answers = _answers([outcomes[row] for row in waiting], device)
        for row, answer in zip(waiting, answers, strict=True):
            outcomes[row] = _advance(generators[row], answer)


def _advance(steps: Steps[Any], answer: Any) -> Any:
    """Send or throw an answer into a generator, and return its next request, result or error."""
    try:
        return steps.throw(answer) if isinstance(answer, Exception) else steps.send(answer)
    except StopIteration as end:
        return end.value
    except RECORD_ERRORS as error:
        return error


def _answer_alone(request: MotionRequest) -> GroundMotion | Exception:
    try:
        return request.alone()
    except RECORD_ERRORS as error:
        return error


@dataclass(frozen=True)
class _CutChannels:
    """A request's channels, cut but not yet filtered. `traces` has the first trace of each."""

    recipe: Recipe
    traces: list[Trace]
    weights: np.ndarray
    segments: list[Segment]
    steps: Sequence[str]


def _answers(
    requests: Sequence[MotionRequest], device: torch.device
) -> list[GroundMotion | Exception]:
    """Return each request's ground motion or error. Those that can are computed in batches."""
    motions: dict[int, GroundMotion | None] = {}
    # A batch shares its recipe, its raw rate, the motion that it has, and its number of channels.
    batches: dict[tuple[Recipe, float, str, int], dict[int, _CutChannels]] = defaultdict(dict)

    def finish(key: tuple[Recipe, float, str, int]) -> None:
        cuts = batches.pop(key)
        motions.update(zip(cuts, _motions(list(cuts.values()), *key[:3], device), strict=True))

    for row, request in enumerate(requests):
        cut = _cut(request)
        if cut is None:
            continue
        trace = cut.traces[0]
        have: str = ""
        if "response" in cut.steps:
            have = "displacement"
        elif "convert" in cut.steps:
            have = trace.units
        channel_count = len(cut.traces)
        key = _without_until(cut.recipe), trace.rate_hz, have, channel_count
        batches[key][row] = cut
        sample_count = len(batches[key]) * channel_count * len(cut.segments[0].samples)
        if sample_count > _BATCH_SAMPLES[device.type]:
            finish(key)
    for key in list(batches):
        finish(key)
    return [motions.get(row) or _answer_alone(request) for row, request in enumerate(requests)]


@lru_cache(maxsize=64)
def _without_until(recipe: Recipe) -> Recipe:
    """Return the recipe without `until_s`, which differs by record and affects only the cut."""
    return replace(recipe, until_s=math.inf)


def _cut(request: MotionRequest) -> _CutChannels | None:
    """Cut a request's channels, or return None if it cannot be answered in a batch."""
    recipe = request.recipe
    try:
        channels, weights = choose(
            request.record, request.component, request.back_azimuth_deg, lone=recipe.lone_channel
        )
        if any(len({trace.source_file for trace in channel}) > 1 for channel in channels):
            return None
        traces = [channel[0] for channel in channels]
        kinds = {
            (trace.rate_hz, trace.units, tuple(ground.steps_for(trace, recipe))) for trace in traces
        }
        if len(kinds) > 1:
            return None
        rate_hz, _, steps = kinds.pop()
        if not steps or not _grid(_without_until(recipe), rate_hz)[1]:
            return None
        segments = [
            ground.segment_of(channel, request.reference_ns, recipe) for channel in channels
        ]
    except RECORD_ERRORS:
        return None
    return _CutChannels(recipe, traces, weights, segments, steps)


@lru_cache(maxsize=64)
def _grid(recipe: Recipe, rate_hz: float) -> tuple[int, int, np.ndarray]:
    """Return the lengths of the forward and the inverse FFT, and the frequencies in Hz.

    The second length is 0 if the rates do not make it a whole number.
    """
    extent_s = recipe.window_s[1] - recipe.window_s[0] + 2 * recipe.pad_s + 1 / rate_hz
    size, frequency = spectral.grid(extent_s, rate_hz, recipe.rate_hz, recipe.highest_hz)
    cycle = size / rate_hz * recipe.rate_hz
    is_whole = abs(cycle - round(cycle)) < spectral.MAX_STRETCH_SAMPLES
    return size, round(cycle) if is_whole else 0, frequency


@lru_cache(maxsize=256)
def _transfer(
    recipe: Recipe, rate_hz: float, have: Any, response: "_ResponseKey | None"
) -> np.ndarray:
    size, _, frequency = _grid(recipe, rate_hz)
    gain = ground.shaping(recipe, have, len(frequency), frequency[1]) / size
    gain = spectral.rolled_off(gain.astype(complex))
    with np.errstate(all="ignore"):
        return gain / spectral.response_at(response.value, frequency) if response else gain


class _ResponseKey:
    """A response as the key of a cache, in which equal responses share an entry."""

    def __init__(self, value: Response) -> None:
        self.value = value

    def __hash__(self) -> int:
        return hash(self.value.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ResponseKey) and other.value.key == self.value.key


def _motions(
    cuts: Sequence[_CutChannels], recipe: Recipe, rate_hz: float, have: str, device: torch.device
) -> list[GroundMotion | None]:
    """Filter one batch. A request whose samples may be faulty gets None."""
    size, cycle, frequency = _grid(recipe, rate_hz)
    rows = [
        (cut, trace, segment)
        for cut in cuts
        for trace, segment in zip(cut.traces, cut.segments, strict=True)
    ]
    suspect = suspects.among([segment for *_, segment in rows], recipe)
    raw = np.zeros((len(rows), size), np.float32)
    gains = np.empty((len(rows), len(frequency)), complex)
    lags_s = np.empty(len(rows))
    scales = np.concatenate([cut.weights for cut in cuts]).astype(float)
    for row, (cut, trace, segment) in enumerate(rows):
        samples = ground.tapered(segment, recipe).samples
        # Scale each channel to a peak of 1, since neither counts nor metres need fit into 32 bits.
        largest = max(samples.max(), -samples.min()) or 1.0
        scales[row] *= largest
        np.multiply(samples, 1 / largest, out=raw[row, : len(samples)], casting="same_kind")
        response = (
            _ResponseKey(trace.response) if trace.response and "response" in cut.steps else None
        )
        gains[row] = _transfer(recipe, rate_hz, have, response)
        lags_s[row] = recipe.window_s[0] - segment.start_s
    gains = (gains * scales[:, None]).reshape(len(cuts), -1, len(frequency))
    units = np.abs(gains.view(float)).max(axis=(1, 2)) + 1e-300
    with np.errstate(all="ignore"):
        gains = (gains * (1 / units)[:, None, None]).astype(np.complex64)
    tensors = (torch.from_numpy(array).to(device) for array in (raw, gains, lags_s, frequency))
    windows = filtered(*tensors, cycle=cycle)[:, : recipe.count].cpu().numpy()
    usable = ~suspect.reshape(len(cuts), -1).any(axis=1) & np.isfinite(units)
    motions: list[GroundMotion | None] = []
    for cut, window, unit, is_usable in zip(cuts, windows, units, usable, strict=True):
        if not is_usable:
            motions.append(None)
            continue
        samples = np.multiply(window, unit, dtype=float)
        steps = [*cut.steps, "resample"]
        motions.append(ground.motion_of(samples, recipe, cut.segments, steps, cut.traces))
    return motions


def filtered(
    raw: torch.Tensor,
    gains: torch.Tensor,
    lags_s: torch.Tensor,
    frequency_hz: torch.Tensor,
    *,
    cycle: int,
) -> torch.Tensor:
    """Deconvolve, filter, rotate and resample, all in one pass through the spectrum.

    Args:
        raw: Tapered samples, padded with zeros, as (records × channels, time).
        gains: Complex gains (records, channels, frequency), which include the weights of rotation.
        lags_s: For each row of `raw`, the time from its first sample to the start of the window.
        frequency_hz: The frequencies that are kept.
        cycle: The length of the inverse FFT, which sets the new sampling rate.

    Returns:
        The samples (records, cycle) from the start of the window.
    """
    phase = (2 * math.pi * torch.outer(lags_s, frequency_hz).frac()).float()
    spectra = torch.fft.rfft(raw)[:, : len(frequency_hz)] * torch.complex(phase.cos(), phase.sin())
    return torch.fft.irfft((spectra.view(gains.shape) * gains).sum(1), cycle, norm="forward")
