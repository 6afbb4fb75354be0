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

#: The `kind` of a peak: the 410, the 660, or any other.
UPPER, LOWER, OTHER = range(3)
#: So many other reflectors are sought in each stack.
OTHERS = 5
#: Peaks this far above the noise are taken out before another is measured.
CLEAR = 3.5
#: A peak beside a trough that is this many times as deep is the side lobe of a negative reflector.
_TROUGH_RATIO = 1.3

#: The main phase has a faint leading tail that no window holds. It is the same in all records, and
#: so does not cancel as noise does.
_LEADING_TAIL = (0.008 * np.exp((TIME_S + 80) / 15)).astype("f4")

Span = tuple[float, float]


@dataclass(frozen=True)
class Spans:
    """The ranges in which reflectors are sought, as fractional indices into `TIME_S`.

    `named` holds those of the 410 and the 660, and `whole` that of all other reflectors.
    """

    named: tuple[Span, Span]
    whole: Span

    @staticmethod
    def of(settings: Reflectors, depths: Depths) -> "Spans":
        """Return the spans of the job's ranges of depth."""
        ranges = settings.depth_410_km, settings.depth_660_km, settings.depth_km
        upper, lower, whole = (
            (early, late) for late, early in ZERO + depths.time_s(np.array(ranges))
        )
        return Spans((upper, lower), whole)

    @property
    def quiet(self) -> np.ndarray:
        """Return a mask over `TIME_S` of the times that are searched, and a little more."""
        first, last = self.whole[0], self.named[0][1]
        index = np.arange(len(TIME_S))
        return (index > min(first, self.named[1][0]) - 15) & (index < max(last, self.whole[1]) + 5)


@dataclass(frozen=True)
class Measured:
    """What `measure` finds in one stack.

    Attributes:
        peaks: A row for each candidate reflector.
        null_scores: The heights over the noise that the same search finds in the nulls, as (null, 2
            + `OTHERS`).
        reflectivity: The trace without the side lobes of its clear peaks.
        wavelet: The stack's main phase.
    """

    peaks: Columns
    null_scores: np.ndarray
    reflectivity: np.ndarray
    wavelet: Wavelet


def measure(stack: Stack, spans: Spans) -> Measured:
    """Search a stack and its nulls for reflectors, and measure each one that the stack shows."""
    wavelet = Wavelet.of(stack.trace)
    trace = np.nan_to_num(stack.trace)
    searched = search(np.vstack([trace, stack.nulls]), stack.noise, wavelet, spans)
    position, height, score = searched[:, 0]
    copies = height[:, None] * wavelet.at(position)
    clear = (score >= CLEAR) | (np.arange(len(score)) < OTHER)
    rows = []
    for number in np.flatnonzero(score):
        others = clear @ copies
        if clear[number]:
            others = others - copies[number]
        kind = min(int(number), OTHER)
        span = spans.named[kind] if kind < OTHER else (position[number], position[number])
        row = repick(stack, others, wavelet, (position[number], height[number]), span, kind)
        rows.append({"kind": kind, "score": score[number], **row})
    table = {name: np.array([row[name] for row in rows]) for name in rows[0]} if rows else {}
    # The main lobe of a cosine is about as wide as a Gaussian of an eighth of its period.
    lobes = np.exp(-32 * ((np.arange(len(TIME_S)) - position[:, None]) / wavelet.period_s) ** 2)
    restored = np.nan_to_num(height[:, None] * lobes - copies)[score >= CLEAR].sum(axis=0)
    return Measured(table, searched[2, 1:], stack.trace + restored, wavelet)


def search(traces: np.ndarray, noise: np.ndarray, wavelet: Wavelet, spans: Spans) -> np.ndarray:
    """Return the position, height and score of each trace's peaks, as (3, trace, 2 + `OTHERS`).

    The 410 and the 660 are sought and taken out first, because their sign is known: noise can raise
    a side lobe above its own peak. A score is a height over the noise.
    """
    residual = traces.astype("f4")
    variance = np.square(noise)
    named = []
    for span in spans.named:
        position, height, score = peaks.highest(residual, noise, span)
        reach = 0.75 * wavelet.period_s
        index = np.arange(
            max(int(span[0] - reach) - 2, 0), min(int(span[1] + reach) + 4, len(TIME_S))
        )
        near = np.abs(index - position[:, None]) < reach
        trough = -(residual[:, index[0] : index[-1] + 1] * near).min(axis=1, initial=0)
        is_main_lobe = trough < _TROUGH_RATIO * height
        height, score = is_main_lobe * height, is_main_lobe * score
        named.append((position, height, score))
        residual -= height[:, None].astype("f4") * wavelet.at(position)
        variance = variance + wavelet.residual_variance(position, height[:, None])
    others = peaks.pursue(
        residual, np.sqrt(variance + _LEADING_TAIL**2), wavelet, spans.whole, OTHERS
    )
    return np.concatenate([np.stack(named, axis=-1), others], axis=-1)


def repick(
    stack: Stack, others: np.ndarray, wavelet: Wavelet, peak: Span, span: Span, kind: int
) -> dict[str, float]:
    """Pick one peak afresh in the stack and in each resample, without the other reflectors.

    Args:
        stack: The stack, with its resamples.
        others: The sum of the other reflectors over `TIME_S`, which is taken out first.
        wavelet: The stack's main phase.
        peak: The position and the height that `search` found.
        span: The resamples are searched here, and in any case as far as the next peak on either
            side.
        kind: `UPPER`, `LOWER` or `OTHER`. A peak of the last kind may lose to one of either sign.

    Returns:
        The peak's `offset_s` and `amplitude` with their errors, and its `recurrence`: the share of
        the resamples in which the same peak wins.
    """
    sign = np.sign(peak[1])
    reach = wavelet.period_s / 4
    trace = sign * (np.where(np.isnan(stack.trace), 0, stack.trace) - others)
    (at,), (height,), _ = peaks.highest(
        trace[None], stack.noise, (peak[0] - reach, peak[0] + reach)
    )
    if not height:
        at, height = peak[0], abs(peak[1])
    span = min(span[0], at - 1.1 * wavelet.period_s), max(span[1], at + 1.1 * wavelet.period_s)
    part = slice(max(int(span[0]) - 1, 0), int(span[1]) + 3)
    traces = np.zeros(stack.resampled.shape, np.float32)
    traces[:, part] = np.float32(sign) * (
        stack.resampled[:, part] - np.broadcast_to(others, len(TIME_S))[part].astype("f4")
    )
    position, heights, _ = peaks.highest(traces, stack.noise, span, either_sign=kind == OTHER)
    recurs = (np.abs(position - at) <= reach) & (heights > 0)
    # Few events may agree by chance, so half of the error is what the noise alone would cause.
    noise = stack.noise[round(at)]
    expected_s = noise / height * wavelet.period_s / (2 * np.pi)
    scatter_s = np.sqrt(np.square(position[recurs] - at).mean()) if recurs.any() else 0
    scatter_s *= np.sqrt(1 + 2 / max(stack.freedom, 1))  # about as Student's t widens it
    return {
        "offset_s": at - ZERO,
        "error_s": np.hypot(scatter_s, expected_s) / 2**0.5,
        "amplitude": sign * height,
        "amplitude_error": noise,
        "recurrence": recurs.mean(),
    }
