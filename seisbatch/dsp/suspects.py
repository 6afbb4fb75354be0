"""Clear many segments at once of flat stretches, filled gaps, glitches and clipping.

Each test here is quick, and errs only towards suspicion. A suspect gets the exact test.
"""

from collections.abc import Sequence

import numpy as np

from seisbatch.dsp import glitches, ground
from seisbatch.dsp.cut import Segment, longest_constant_s


def among(segments: Sequence[Segment], recipe: ground.Recipe) -> np.ndarray:
    """For segments of one rate: whether `ground.along` may find fault with each."""
    width = -(-max(len(own.samples) for own in segments) // 8) * 8
    size, straight = np.zeros((len(segments), width)), np.zeros((len(segments), width), bool)
    found = np.zeros(len(segments), bool)
    for row, own in enumerate(segments):
        samples = own.samples
        low, high = samples.min(), samples.max()
        change = np.subtract(samples[1:], samples[:-1], out=size[row, : len(samples) - 1])
        bend = np.abs(change[1:] - change[:-1])
        whole = samples[0] == round(samples[0])
        np.less_equal(bend, max(whole, 5e-7 * max(high, -low)), out=straight[row, : len(bend)])
        at_rails = np.count_nonzero(samples == low) + np.count_nonzero(samples == high)
        found[row] = at_rails > 4 and ground.is_clipped(samples)
        found[row] |= high - low < 1 and recipe.response != "none"
    np.abs(size, out=size)
    for step in (1, 2, 4):  # eight straight bends in a row, and the largest change of each eight
        straight = straight[:, step:] & straight[:, :-step]
        size = np.maximum(size[:, ::2], size[:, 1::2])
    beyond = np.zeros_like(size)
    beyond[:, 2:] = size[:, :-2]
    np.maximum(beyond[:, :-2], size[:, 2:], out=beyond[:, :-2])
    filled, jumping = (
        np.count_nonzero(own, axis=1) > 0 for own in (straight, size > glitches.JUMP * beyond)
    )
    rate_hz = segments[0].rate_hz
    filled |= recipe.max_constant_s * rate_hz < 10
    for row in np.flatnonzero((filled | jumping) & ~found).tolist():
        own = segments[row]
        span = [round((t - own.start_s) * rate_hz) for t in recipe.needed_s]
        if filled[row]:
            found[row] = longest_constant_s(own, recipe.needed_s) > recipe.max_constant_s
            found[row] |= glitches.longest_fill(own.samples, *span)[1] > 0
        if jumping[row]:
            found[row] |= glitches.jumps(own.samples, *span) is not None
    return found
