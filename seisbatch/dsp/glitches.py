"""Faults of the recorder in raw samples: filled gaps, spikes and steps.

Ground motion reaches a digitiser through a low-pass filter, so it can neither stand still nor jump
within one sample. A filter turns either fault into a fine onset, so they are sought before it.
"""

from dataclasses import dataclass

import numpy as np

from seisbatch.errors import Rejected

#: Fewer samples than this may lie on a line by chance.
_FILLED_SAMPLES = 10
#: A glitch is up to `_CHANGES` changes from sample to sample, of which one is `JUMP` times all
#: others within `_AROUND` samples. An earthquake, however sharp, goes on swinging.
_CHANGES, JUMP, _AROUND = 3, 4.0, 24
_BLOCK = 8
#: Next to the Nyquist frequency a glitch has this share of its size, and a filtered pulse has less.
_UNFILTERED = 0.22
_LAGS = np.arange(-_AROUND, _AROUND + 1)
_NEAR_NYQUIST = np.exp(1j * np.pi * np.outer([0.96, 1], _LAGS)) * np.hanning(len(_LAGS))


@dataclass(frozen=True)
class Fault:
    """What is wrong, and from when to when."""

    rejection: Rejected
    span_s: tuple[float, float]


def longest_fill(samples: np.ndarray, first: int, last: int) -> tuple[int, int]:
    """Start and length of the longest run on a straight line that reaches into `first` to `last`.

    That is what zeros, a held value and interpolation leave in a gap. The length is 0 if there is
    none. Runs in a record of few counts, and the flat tops of a clipped one, are not fills.

    >>> samples = np.random.default_rng(0).normal(size=200)
    >>> samples[50:80] = 0
    >>> longest_fill(samples, 0, 199)
    (50, 30)
    """
    bend = np.abs(np.diff(samples, 2))
    some = samples[:: len(samples) // 32 + 1]
    rounding = 1.0 if (some == np.rint(some)).all() else 5e-7 * np.abs(some).max()
    edges = np.flatnonzero(np.diff(bend <= rounding, prepend=False, append=False))
    starts, lengths = edges[::2], edges[1::2] - edges[::2] + 2
    runs = np.flatnonzero(
        (lengths >= _FILLED_SAMPLES) & (starts <= last) & (starts + lengths > first)
    )
    if not len(runs):
        return 0, 0
    rails, changes = (samples.min(), samples.max()), np.abs(np.diff(samples))
    # The digitiser's step, whatever gain and trend have been applied since.
    least = max(rounding / 2, 1e-3 * np.percentile(changes, 95))
    count = np.min(changes, where=changes > least, initial=np.inf)
    for run in runs[np.argsort(-lengths[runs], kind="stable")][:4]:
        start, end = starts[run], starts[run] + lengths[run]
        middle = samples[start + 2 : end - 2]
        held = middle.min() == middle.max()
        if held and middle[0] and middle[0] in rails:
            continue
        for side in (samples[max(start - _AROUND, 0) : start], samples[end : end + _AROUND]):
            # Synthetics without noise rise smoothly out of their zeros.
            if len(side) < _AROUND or np.ptp(side) < 1e-3 * (rails[1] - rails[0]):
                continue
            lively = np.median(np.abs(np.diff(side, 2))) > max(
                6 * count, 30 * rounding * (not held)
            )
            moving = held and np.count_nonzero(np.abs(np.diff(side)) > least) > 0.6 * _AROUND
            if lively or (moving and lengths[run] > 5 * _FILLED_SAMPLES):
                return int(start), int(lengths[run])
    return 0, 0


def jumps(samples: np.ndarray, first: int, last: int) -> np.ndarray | None:
    """The spikes and steps between `first` and `last` as a trace of their own, or None.

    >>> samples = np.random.default_rng(0).normal(size=200)
    >>> samples[120] += 100
    >>> int(jumps(samples, 0, 199).argmax())
    120
    """
    change = np.diff(samples)
    size = np.abs(change)
    # Block by block first, which is quick: a jump towers over the blocks beyond its neighbours.
    blocks = np.maximum.reduceat(size, np.arange(0, len(size), _BLOCK))
    beyond = np.pad(blocks, 2)
    found = None
    for block in np.flatnonzero(blocks > JUMP * np.maximum(beyond[:-4], beyond[4:])):
        at = block * _BLOCK + int(size[block * _BLOCK :][:_BLOCK].argmax())
        if not max(first, _AROUND) <= at <= min(last, len(size) - _AROUND - 1):
            continue
        near = change[at - _AROUND : at + _AROUND + 1]
        near = near - np.median(near)
        others = np.sort(np.abs(near))[-_CHANGES - 1]
        # Where nothing else changes, a jump may be a single count.
        towers = others and abs(near[_AROUND]) > JUMP * others
        if towers and np.abs(_NEAR_NYQUIST @ near).max() > _UNFILTERED * abs(near[_AROUND]):
            near[np.abs(near) <= 2 * others] = 0
            if abs(near.sum()) < 3 * others:  # a spike, which returns to where it began
                near[_AROUND] -= near.sum()
            found = np.zeros(len(samples)) if found is None else found
            found[at - _AROUND + 1 : at + _AROUND + 2] = near
    return None if found is None else found.cumsum()
