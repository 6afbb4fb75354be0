"""Screen many segments at once for flat stretches, filled gaps, glitches and clipping.

Each test here is quick. It may suspect a good segment, but never passes a faulty one. Only a
suspect gets the exact test.
"""

from collections.abc import Sequence

import numpy as np

from seisbatch.dsp import glitches, ground
from seisbatch.dsp.cut import Segment, longest_constant_s

#: Samples are screened this far beyond the needed span, since a fault there may reach into it.
_MARGIN = 32
_NEARBY = np.arange(-glitches.CONTEXT, glitches.CONTEXT + 1)


def among(segments: Sequence[Segment], recipe: ground.Recipe) -> np.ndarray:
    """Return whether `ground.along` may find a fault in each of some segments of one rate.

    Their samples may be integers.
    """
    rate_hz, block = segments[0].rate_hz, glitches.BLOCK
    needed_count = round((recipe.needed_s[1] - recipe.needed_s[0]) * rate_hz)
    width = (needed_count + 2 * _MARGIN) // block * block + 3 * block
    changes = np.full((len(segments), width), np.nan, np.float32)
    least_bends = np.empty((len(segments), 1), np.float32)
    suspect = np.zeros(len(segments), bool)
    for row, segment in enumerate(segments):
        samples = segment.samples
        low, high = samples.min(), samples.max()
        swing = float(high) - float(low)
        if np.count_nonzero(samples == low) + np.count_nonzero(samples == high) > 4:
            suspect[row] = ground.is_clipped(samples.astype(float))
        if not 0 < swing < 2**31 or (swing < 1 and recipe.response != "none"):
            suspect[row] = True
            continue
        # The blocks begin where those of the exact test do.
        first = round((recipe.needed_s[0] - segment.start_s) * rate_hz) - _MARGIN
        near = samples[max(first, 0) // block * block :][: width + 1]
        # Whole counts lie on a line only to within one count.
        rounding = 1.0 if samples[0] == round(samples[0]) else 0.0
        least_bend = max(rounding, 5e-7 * max(float(high), -float(low))) + 3e-7 * swing
        out = changes[row, : len(near) - 1]
        if samples.dtype.kind == "f":  # ground motion need not fit into 32 bits
            np.multiply(np.diff(near), 1 / swing, out=out, casting="same_kind")
            least_bend /= swing
        else:
            np.subtract(near[1:], near[:-1], out=out, casting="unsafe")
        least_bends[row] = least_bend
    may_be_filled = _has_straight_run(changes, least_bends)
    may_be_filled |= recipe.max_constant_s * rate_hz < 10  # too short a run for the quick test
    may_jump = _has_jump(changes)
    for row in np.flatnonzero((may_be_filled | may_jump) & ~suspect).tolist():
        segment = segments[row]
        samples = segment.samples.astype(float)
        needed = [round((time_s - segment.start_s) * rate_hz) for time_s in recipe.needed_s]
        if may_be_filled[row]:
            suspect[row] = longest_constant_s(segment, recipe.needed_s) > recipe.max_constant_s
            suspect[row] |= glitches.longest_fill(samples, *needed)[1] > 0
        if may_jump[row]:
            suspect[row] |= glitches.jumps(samples, *needed) is not None
    return suspect


def _has_straight_run(changes: np.ndarray, least_bends: np.ndarray) -> np.ndarray:
    """Return whether each row has eight bends in turn that are no larger than its least."""
    bends = changes[:, 1:] - changes[:, :-1]
    straight = np.abs(bends, out=bends) <= least_bends
    for step in (1, 2, 4):
        straight = straight[:, step:] & straight[:, :-step]
    return straight.any(axis=1)


def _has_jump(changes: np.ndarray) -> np.ndarray:
    """Return whether each row has a change that stands out as `glitches.jumps` demands, or nearly.

    Changes beyond the end of a segment are NaN.
    """
    least_ratio = 0.99 * glitches.JUMP
    sizes = largest = np.abs(changes)
    while largest.shape[1] * glitches.BLOCK > changes.shape[1]:
        largest = np.fmax(largest[:, ::2], largest[:, 1::2])
    two_blocks_away = np.zeros_like(largest)
    two_blocks_away[:, 2:] = largest[:, :-2]
    np.fmax(two_blocks_away[:, :-2], largest[:, 2:], out=two_blocks_away[:, :-2])
    rows, blocks = np.nonzero(largest > least_ratio * two_blocks_away)
    in_block = sizes.reshape(len(sizes), -1, glitches.BLOCK)[rows, blocks]
    at = blocks * glitches.BLOCK + np.fmax(in_block, 0).argmax(axis=1)
    nearby = changes[rows[:, None], (at[:, None] + _NEARBY).clip(0, changes.shape[1] - 1)]
    nearby = np.abs(nearby - np.sort(nearby)[:, glitches.CONTEXT, None])
    background = np.sort(nearby)[:, -glitches.MAX_GLITCH_CHANGES - 1]
    stands_out = ~(nearby[:, glitches.CONTEXT] <= least_ratio * background)
    return np.bincount(rows[stands_out], minlength=len(changes)) > 0
