"""Screen many segments at once for flat stretches, filled gaps, glitches and clipping.

Each test here is quick. It may suspect a good segment, but never passes a faulty one. Only a
suspect gets the exact test.
"""

from collections.abc import Sequence

import numpy as np

from seisbatch.dsp import glitches, ground
from seisbatch.dsp.cut import Segment, longest_constant_s


def among(segments: Sequence[Segment], recipe: ground.Recipe) -> np.ndarray:
    """Return whether `ground.along` may find a fault in each of some segments of one rate."""
    width = -(-max(len(segment.samples) for segment in segments) // 8) * 8
    change_size = np.zeros((len(segments), width))
    straight = np.zeros((len(segments), width), bool)
    suspect = np.zeros(len(segments), bool)
    for row, segment in enumerate(segments):
        samples = segment.samples
        low, high = samples.min(), samples.max()
        change = np.subtract(samples[1:], samples[:-1], out=change_size[row, : len(samples) - 1])
        bend = np.abs(change[1:] - change[:-1])
        # Whole counts lie on a line only to within one count.
        rounding = 1.0 if samples[0] == round(samples[0]) else 0.0
        np.less_equal(bend, max(rounding, 5e-7 * max(high, -low)), out=straight[row, : len(bend)])
        at_rails = np.count_nonzero(samples == low) + np.count_nonzero(samples == high)
        suspect[row] = at_rails > 4 and ground.is_clipped(samples)
        suspect[row] |= high - low < 1 and recipe.response != "none"
    np.abs(change_size, out=change_size)
    # Find each run of eight straight bends, and the largest change in each block of eight.
    for step in (1, 2, 4):
        straight = straight[:, step:] & straight[:, :-step]
        change_size = np.maximum(change_size[:, ::2], change_size[:, 1::2])
    two_blocks_away = np.zeros_like(change_size)
    two_blocks_away[:, 2:] = change_size[:, :-2]
    np.maximum(two_blocks_away[:, :-2], change_size[:, 2:], out=two_blocks_away[:, :-2])
    may_be_filled = np.count_nonzero(straight, axis=1) > 0
    may_jump = np.count_nonzero(change_size > glitches.JUMP * two_blocks_away, axis=1) > 0
    rate_hz = segments[0].rate_hz
    may_be_filled |= recipe.max_constant_s * rate_hz < 10  # too short a run for the quick test
    for row in np.flatnonzero((may_be_filled | may_jump) & ~suspect).tolist():
        segment = segments[row]
        needed = [round((time_s - segment.start_s) * rate_hz) for time_s in recipe.needed_s]
        if may_be_filled[row]:
            suspect[row] = longest_constant_s(segment, recipe.needed_s) > recipe.max_constant_s
            suspect[row] |= glitches.longest_fill(segment.samples, *needed)[1] > 0
        if may_jump[row]:
            suspect[row] |= glitches.jumps(segment.samples, *needed) is not None
    return suspect
