"""Faults of the recorder in raw samples: filled gaps, spikes and steps.

Ground motion reaches a digitiser through a low-pass filter, so it can neither stand still nor jump
within one sample. A filter turns either fault into a fine onset, so they are sought before it.
"""

from dataclasses import dataclass

import numpy as np

from seisbatch.errors import Rejected

#: Fewer samples than this may lie on a line by chance.
_MIN_FILL_SAMPLES = 10
#: A glitch consists of up to this many changes from one sample to the next.
MAX_GLITCH_CHANGES = 3
#: Its largest change is this many times any other change nearby. An earthquake, however sharp, goes
#: on swinging.
JUMP = 4.0
#: So many samples on either side count as nearby.
CONTEXT = 24
#: The quick search for glitches compares blocks of so many samples.
BLOCK = 8
#: Next to the Nyquist frequency a glitch has this share of its size, and a filtered pulse has less.
_MIN_NYQUIST_SHARE = 0.22
_LAGS = np.arange(-CONTEXT, CONTEXT + 1)
_NEAR_NYQUIST = np.exp(1j * np.pi * np.outer([0.96, 1], _LAGS)) * np.hanning(len(_LAGS))


@dataclass(frozen=True)
class Fault:
    """A fault in the raw samples: the rejection that it would cause, and its start and end."""

    rejection: Rejected
    span_s: tuple[float, float]


def longest_fill(samples: np.ndarray, first: int, last: int) -> tuple[int, int]:
    """Return the start and length of the longest straight run that overlaps `first` to `last`.

    Zeros, a held value and interpolation all leave a straight line in a gap. Runs in a record of
    few counts, and the flat tops of a clipped one, are not fills. All positions are in samples, and
    the length is 0 if there is no fill.

    >>> samples = np.random.default_rng(0).normal(size=200)
    >>> samples[50:80] = 0
    >>> longest_fill(samples, 0, 199)
    (50, 30)
    """
    bend = np.abs(np.diff(samples, 2))
    subsample = samples[:: len(samples) // 32 + 1]
    rounding = 1.0 if (subsample == np.rint(subsample)).all() else 5e-7 * np.abs(subsample).max()
    edges = np.flatnonzero(np.diff(bend <= rounding, prepend=False, append=False))
    starts = edges[::2]
    lengths = edges[1::2] - starts + 2
    runs = np.flatnonzero(
        (lengths >= _MIN_FILL_SAMPLES) & (starts <= last) & (starts + lengths > first)
    )
    if not len(runs):
        return 0, 0
    rails = samples.min(), samples.max()
    changes = np.abs(np.diff(samples))
    # Estimate the size of one count, whatever gain and trend have been applied since.
    least_change = max(rounding / 2, 1e-3 * np.percentile(changes, 95))
    one_count = np.min(changes, where=changes > least_change, initial=np.inf)
    for run in runs[np.argsort(-lengths[runs], kind="stable")][:4]:
        start, end = starts[run], starts[run] + lengths[run]
        middle = samples[start + 2 : end - 2]
        held = middle.min() == middle.max()
        if held and middle[0] and middle[0] in rails:
            continue
        for side in (samples[max(start - CONTEXT, 0) : start], samples[end : end + CONTEXT]):
            # Synthetics without noise rise smoothly out of their zeros.
            if len(side) < CONTEXT or np.ptp(side) < 1e-3 * (rails[1] - rails[0]):
                continue
            least_bend = 6 * one_count if held else max(6 * one_count, 30 * rounding)
            rough = np.median(np.abs(np.diff(side, 2))) > least_bend
            moving = held and np.count_nonzero(np.abs(np.diff(side)) > least_change) > 0.6 * CONTEXT
            if rough or (moving and lengths[run] > 5 * _MIN_FILL_SAMPLES):
                return int(start), int(lengths[run])
    return 0, 0


def jumps(samples: np.ndarray, first: int, last: int) -> np.ndarray | None:
    """Return a trace of only the spikes and steps from sample `first` to `last`, or None.

    >>> samples = np.random.default_rng(0).normal(size=200)
    >>> samples[120] += 100
    >>> int(jumps(samples, 0, 199).argmax())
    120
    """
    change = np.diff(samples)
    change_size = np.abs(change)
    # Block by block first, which is quick: a jump towers over the blocks beyond its neighbours.
    block_maxima = np.maximum.reduceat(change_size, np.arange(0, len(change_size), BLOCK))
    padded = np.pad(block_maxima, 2)
    glitch_changes = None
    for block in np.flatnonzero(block_maxima > JUMP * np.maximum(padded[:-4], padded[4:])):
        index = block * BLOCK + int(change_size[block * BLOCK :][:BLOCK].argmax())
        if not max(first, CONTEXT) <= index <= min(last, len(change_size) - CONTEXT - 1):
            continue
        nearby = change[index - CONTEXT : index + CONTEXT + 1]
        nearby = nearby - np.median(nearby)
        background = np.sort(np.abs(nearby))[-MAX_GLITCH_CHANGES - 1]
        # Where nothing else changes, a jump may be a single count.
        stands_out = background and abs(nearby[CONTEXT]) > JUMP * background
        if stands_out and np.abs(_NEAR_NYQUIST @ nearby).max() > _MIN_NYQUIST_SHARE * abs(
            nearby[CONTEXT]
        ):
            nearby[np.abs(nearby) <= 2 * background] = 0
            if abs(nearby.sum()) < 3 * background:  # a spike, which returns to where it began
                nearby[CONTEXT] -= nearby.sum()
            if glitch_changes is None:
                glitch_changes = np.zeros(len(samples))
            glitch_changes[index - CONTEXT + 1 : index + CONTEXT + 2] = nearby
    return None if glitch_changes is None else glitch_changes.cumsum()
