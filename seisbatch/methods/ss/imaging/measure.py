"""The reflectors of one stack: time, height, errors, and how often each comes back."""

from dataclasses import dataclass

import numpy as np

from seisbatch.core.columns import Columns
from seisbatch.methods.ss.imaging import peaks
from seisbatch.methods.ss.imaging.peaks import Wavelet
from seisbatch.methods.ss.imaging.stack import Stack
from seisbatch.methods.ss.imaging.traces import ZERO
from seisbatch.methods.ss.physics.depths import Depths
from seisbatch.methods.ss.physics.moveout import TIME_S
from seisbatch.methods.ss.settings import Reflectors

#: The `kind` of a peak: one of the two that have names, or any other.
UPPER, LOWER, OTHER = range(3)
#: So many other reflectors are sought in each stack.
OTHERS = 5
#: Peaks this far above the noise are taken out before another is measured.
CLEAR = 3.5
#: A peak beside a trough that is this much deeper is the side lobe of a negative reflector.
_TROUGH = 1.3

#: The main phase has a faint leading tail that no window holds. It is the same in all records, and
#: so does not cancel as noise does.
_LEADING = (0.008 * np.exp((TIME_S + 80) / 15)).astype("f4")

Span = tuple[float, float]


@dataclass(frozen=True)
class Spans:
    """Positions between which the 410, the 660 and all others are sought."""

    named: tuple[Span, Span]
    whole: Span

    @staticmethod
    def of(settings: Reflectors, depths: Depths) -> "Spans":
        ranges = settings.depth_410_km, settings.depth_660_km, settings.depth_km
        upper, lower, whole = ((b, a) for a, b in ZERO + depths.time_s(np.array(ranges)))
        return Spans((upper, lower), whole)

    @property
    def quiet(self) -> np.ndarray:
        """The times that are searched, and a little more."""
        first, last = self.whole[0], self.named[0][1]
        index = np.arange(len(TIME_S))
        return (index > min(first, self.named[1][0]) - 15) & (index < max(last, self.whole[1]) + 5)


@dataclass(frozen=True)
class Measured:
    """`peaks` has a row for each candidate. `null_scores` (null, 2 + `OTHERS`) are the heights over
    the noise that the same search finds in the nulls. `reflectivity` is without side lobes."""

    peaks: Columns
    null_scores: np.ndarray
    reflectivity: np.ndarray
    wavelet: Wavelet


def measure(stack: Stack, spans: Spans) -> Measured:
    wavelet, trace = Wavelet.of(stack.trace), np.nan_to_num(stack.trace)
    found = search(np.vstack([trace, stack.nulls]), stack.noise, wavelet, spans)
    position, height, score = found[:, 0]
    copies = height[:, None] * wavelet.at(position)
    clear = (score >= CLEAR) | (np.arange(len(score)) < OTHER)
    rows = []
    for number in np.flatnonzero(score):
        others = clear @ copies - clear[number] * copies[number]
        kind = min(int(number), OTHER)
        span = spans.named[kind] if kind < OTHER else (position[number], position[number])
        row = recurring(stack, others, wavelet, (position[number], height[number]), span, kind)
        rows.append({"kind": kind, "score": score[number], **row})
    table = {name: np.array([row[name] for row in rows]) for name in (rows[0] if rows else ())}
    # The main lobe of a cosine is about as wide as a Gaussian of an eighth of its period.
    lobes = np.exp(-32 * ((np.arange(len(TIME_S)) - position[:, None]) / wavelet.period_s) ** 2)
    restored = np.nan_to_num(height[:, None] * lobes - copies)[score >= CLEAR].sum(axis=0)
    return Measured(table, found[2, 1:], stack.trace + restored, wavelet)


def search(traces: np.ndarray, noise: np.ndarray, wavelet: Wavelet, spans: Spans) -> np.ndarray:
    """Position, height and score (3, trace, 2 + `OTHERS`), with the 410 and 660 first.

    They go first because their sign is known: noise can raise a side lobe above its own peak.
    """
    rest, variance, named = traces.astype("f4"), np.square(noise), []
    for span in spans.named:
        position, height, score = peaks.highest(rest, noise, span)
        reach = 0.75 * wavelet.period_s
        index = np.arange(
            max(int(span[0] - reach) - 2, 0), min(int(span[1] + reach) + 4, len(TIME_S))
        )
        near = np.abs(index - position[:, None]) < reach
        own = -(rest[:, index[0] : index[-1] + 1] * near).min(axis=1, initial=0) < _TROUGH * height
        named.append((position, own * height, own * score))
        rest -= (own * height)[:, None].astype("f4") * wavelet.at(position)
        variance = variance + wavelet.doubt(position, (own * height)[:, None])
    others = peaks.pursue(rest, np.sqrt(variance + _LEADING**2), wavelet, spans.whole, OTHERS)
    return np.concatenate([np.stack(named, axis=-1), others], axis=-1)


def recurring(
    stack: Stack, others: np.ndarray, wavelet: Wavelet, peak: Span, span: Span, kind: int
) -> dict[str, float]:
    """Pick the stack and each resample afresh without the `others` reflectors.

    `peak` is the position and height that were found. The search covers the span, and in any case
    the next peak on either side.
    """
    sign, reach = np.sign(peak[1]), wavelet.period_s / 4
    trace = sign * (np.where(np.isnan(stack.trace), 0, stack.trace) - others)
    (at,), (height,), _ = peaks.highest(
        trace[None], stack.noise, (peak[0] - reach, peak[0] + reach)
    )
    at, height = (at, height) if height else (peak[0], abs(peak[1]))
    span = min(span[0], at - 1.1 * wavelet.period_s), max(span[1], at + 1.1 * wavelet.period_s)
    part = slice(max(int(span[0]) - 1, 0), int(span[1]) + 3)
    traces = np.zeros(stack.resampled.shape, np.float32)
    traces[:, part] = np.float32(sign) * (
        stack.resampled[:, part] - np.broadcast_to(others, len(TIME_S))[part].astype("f4")
    )
    position, heights, _ = peaks.highest(traces, stack.noise, span, either_sign=kind == OTHER)
    back = (np.abs(position - at) <= reach) & (heights > 0)
    # Few events may agree by chance, so half of the error is what the noise alone would cause.
    noise = stack.noise[round(at)]
    expected_s = noise / height * wavelet.period_s / (2 * np.pi)
    scatter_s = np.sqrt(np.square(position[back] - at).mean()) if back.any() else 0
    scatter_s *= np.sqrt(1 + 2 / max(stack.freedom, 1))  # about as Student's t widens it
    return {
        "offset_s": at - ZERO,
        "error_s": np.hypot(scatter_s, expected_s) / 2**0.5,
        "amplitude": sign * height,
        "amplitude_error": noise,
        "recurrence": back.mean(),
    }
