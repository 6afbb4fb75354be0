"""Ground motion of many records at once, on a CPU or a GPU.

A method prepares a record in a generator, which yields a `MotionRequest` and is sent the ground
motion. `together` runs the generators of many records in step, so that their requests share
transforms. Anything unusual, such as a gap, a glitch or an odd rate, is left to `ground.along`.
A generator may also yield a `SharedCall`, for other work that is quicker on many records at once.
"""

import inspect
from collections import defaultdict
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass
from functools import wraps
from itertools import chain
from typing import Any, ParamSpec, TypeVar
from weakref import WeakKeyDictionary

import torch

from seisbatch.core.records import Record
from seisbatch.dsp import ground, transforms
from seisbatch.dsp.channels import Weighted, choose
from seisbatch.dsp.ground import GroundMotion, Recipe
from seisbatch.dsp.transforms import CutChannels, Transform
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


@dataclass(frozen=True)
class SharedCall:
    """A request to call a function, which a `batchable` generator yields.

    The requests of all records that name the same function are answered by one call.

    Args:
        function: It is given a list of arguments, and returns a result for each.
        argument: This record's entry in that list. The generator is sent its result.

    >>> def lengths(words):
    ...     print(f"one call for {len(words)}")
    ...     return [len(word) for word in words]
    >>> def doubled_length(word):
    ...     return 2 * (yield SharedCall(lengths, word))
    >>> together([doubled_length("P"), doubled_length("PcP")])
    one call for 2
    [2, 6]
    """

    function: Callable[[Sequence[Any]], Sequence[Any]]
    argument: Any

    def alone(self) -> Any:
        """Return the result for this one argument."""
        return self.function([self.argument])[0]


_Request = MotionRequest | SharedCall
#: A generator that yields requests, is sent their answers, and returns a result.
Steps = Generator[_Request, Any, T]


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

    >>> import numpy as np
    >>> from seisbatch.core.records import Trace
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
    while isinstance(outcome, _Request):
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
        moving: list[int] = []
        calling: dict[Callable[..., Any], list[int]] = defaultdict(list)
        for row, outcome in enumerate(outcomes):
            if isinstance(outcome, MotionRequest):
                moving.append(row)
            elif isinstance(outcome, SharedCall):
                calling[outcome.function].append(row)
        # Calls wait while any record needs ground motion, so that more of them are shared.
        if moving:
            waiting = moving
            answers = _motions([outcomes[row] for row in waiting], device)
        elif calling:
            waiting = next(iter(calling.values()))
            answers = _results([outcomes[row] for row in waiting])
        else:
            return outcomes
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


def _answer_alone(request: _Request) -> Any:
    try:
        return request.alone()
    except RECORD_ERRORS as error:
        return error


def _results(calls: Sequence[SharedCall]) -> Sequence[Any]:
    """Return the result or the error of each of some calls of one function."""
    try:
        return calls[0].function([call.argument for call in calls])
    except RECORD_ERRORS:  # only the record that is at fault may be lost
        return [_answer_alone(call) for call in calls]


def _motions(requests: Sequence[MotionRequest], device: torch.device) -> Sequence[Any]:
    """Return each request's ground motion or error. Those that can are computed in batches."""
    motions: dict[int, GroundMotion | None] = {}
    # A batch shares its transform, the motion that it has, and its number of channels.
    batches: dict[tuple[Transform, str, int], dict[int, CutChannels]] = defaultdict(dict)

    def finish(key: tuple[Transform, str, int]) -> None:
        cuts = batches.pop(key)
        answers = transforms.motions(list(cuts.values()), *key[:2], device)
        motions.update(zip(cuts, answers, strict=True))

    chosen = [_choose_and_read_ahead(request) for request in requests]
    for row, (request, channels) in enumerate(zip(requests, chosen, strict=True)):
        cut = channels and _cut(request, channels)
        if cut is None:
            continue
        trace = cut.traces[0]
        have: str = ""
        if "response" in cut.steps:
            have = "displacement"
        elif "convert" in cut.steps:
            have = trace.units
        channel_count = len(cut.traces)
        key = transforms.transform_for(cut.recipe, trace.rate_hz), have, channel_count
        batches[key][row] = cut
        sample_count = len(batches[key]) * channel_count * len(cut.segments[0].samples)
        if sample_count > _BATCH_SAMPLES[device.type]:
            finish(key)
    for key in list(batches):
        finish(key)
    return [motions.get(row) or _answer_alone(request) for row, request in enumerate(requests)]


def _choose_and_read_ahead(request: MotionRequest) -> Weighted | None:
    """Return a request's channels, or None if it has none, and ask for their samples to be read.

    The disk then works on those of all records at once.
    """
    try:
        channels, weights = choose(
            request.record,
            request.component,
            request.back_azimuth_deg,
            lone=request.recipe.lone_channel,
        )
    except RECORD_ERRORS:
        return None
    for trace in chain.from_iterable(channels):
        if read_ahead := getattr(trace.samples, "read_ahead", None):  # only in an archive
            read_ahead()
    return channels, weights


def _cut(request: MotionRequest, chosen: Weighted) -> CutChannels | None:
    """Cut a request's channels, or return None if it cannot be answered in a batch."""
    recipe = request.recipe
    channels, weights = chosen
    try:
        for channel in channels:
            if len(channel) > 1 and len({trace.source_file for trace in channel}) > 1:
                return None
        traces = [channel[0] for channel in channels]
        kinds = {
            (trace.rate_hz, trace.units, tuple(ground.steps_for(trace, recipe))) for trace in traces
        }
        if len(kinds) > 1:
            return None
        rate_hz, _, steps = kinds.pop()
        if not steps or not transforms.transform_for(recipe, rate_hz).cycle:
            return None
        segments = [
            ground.segment_of(channel, request.reference_ns, recipe, keep_counts=True)
            for channel in channels
        ]
    except RECORD_ERRORS:
        return None
    return CutChannels(recipe, traces, weights, segments, steps)
