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


def pick(waves: Sequence[PickerInput]) -> list[Picked]:
    """SS is the largest swing where it may be. A precursor's quality is its correlation."""
    return [_pick(wave) for wave in waves]


def correlate(samples: np.ndarray, centre: int) -> np.ndarray:
    """Normalised correlation of the 40 s around `centre` with the 40 s around every sample."""
    from scipy import signal  # slow to import, and the other pickers never need it

    size = 2 * _HALF_TEMPLATE + 1
    padded = np.pad(samples.astype(float), _HALF_TEMPLATE)
    template = padded[centre : centre + size]
    running = np.concatenate([[0], np.cumsum(padded**2)])
    energy = np.maximum(running[size:] - running[:-size], 1e-12 * running[-1])
    return signal.correlate(padded, template, "valid", "fft") / np.sqrt(
        energy * (template**2).sum()
    )


def _pick(wave: PickerInput) -> Picked:
    ss, polarity = best_ss(_peaks(wave, wave.samples), _peaks(wave, -wave.samples), wave)
    if not len(ss):
        return Picked(ss, polarity, np.empty(0, CANDIDATE))
    ss["quality"] = 1
    centre = round((ss["time_s"][0] - wave.start_s) * RATE_HZ)
    found = _peaks(wave, correlate(wave.samples, centre))
    found["time_s"] += ss["time_s"][0] - wave.time_s(centre)
    found["quality"] = found["score"]
    return Picked(ss, polarity, found)


def _peaks(wave: PickerInput, values: np.ndarray) -> np.ndarray:
    at = peaks.local_maxima(values)
    at = at[values[at] > 0]
    return candidates(time_s=wave.time_s(peaks.refine(values, at)), score=values[at])
