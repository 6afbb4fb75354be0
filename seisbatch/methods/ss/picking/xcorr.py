"""The paper's baseline: the peaks of a record's correlation with its own SS."""

from collections.abc import Sequence

import numpy as np

from seisbatch.dsp import peaks
from seisbatch.methods.ss.picking.candidates import (
    CANDIDATE,
    Picked,
    PickerInput,
    best_ss,
    candidates,
)
from seisbatch.methods.ss.prepare import RATE_HZ

_HALF_TEMPLATE = round(20 * RATE_HZ)


def pick(traces: Sequence[PickerInput]) -> list[Picked]:
    """Pick SS as the largest swing where it may be, and the precursors by correlation with it.

    A precursor's quality is its correlation coefficient.
    """
    return [_pick(trace) for trace in traces]


def correlate(samples: np.ndarray, centre: int) -> np.ndarray:
    """Return the normalised correlation of the 40 s around `centre` with those at every sample."""
    from scipy import signal  # slow to import, and the other pickers never need it

    size = 2 * _HALF_TEMPLATE + 1
    padded = np.pad(samples.astype(float), _HALF_TEMPLATE)
    template = padded[centre : centre + size]
    running = np.concatenate([[0], np.cumsum(padded**2)])
    energy = np.maximum(running[size:] - running[:-size], 1e-12 * running[-1])
    products = signal.correlate(padded, template, "valid", "fft")
    return products / np.sqrt(energy * (template**2).sum())


def _pick(trace: PickerInput) -> Picked:
    ss, polarity = best_ss(_peaks(trace, trace.samples), _peaks(trace, -trace.samples), trace)
    if not len(ss):
        return Picked(ss, polarity, np.empty(0, CANDIDATE))
    ss["quality"] = 1
    centre = round((ss["time_s"][0] - trace.start_s) * RATE_HZ)
    precursors = _peaks(trace, correlate(trace.samples, centre))
    precursors["time_s"] += ss["time_s"][0] - trace.time_s(centre)
    precursors["quality"] = precursors["score"]
    return Picked(ss, polarity, precursors)


def _peaks(trace: PickerInput, values: np.ndarray) -> np.ndarray:
    indices = peaks.local_maxima(values)
    indices = indices[values[indices] > 0]
    return candidates(time_s=trace.time_s(peaks.refine(values, indices)), score=values[indices])
