"""The baseline: the maximum of the classic STA/LTA, and that time refined by the AIC."""

from dataclasses import dataclass

import numpy as np

from seisbatch.dsp import peaks
from seisbatch.dsp.onsets import aic_split
from seisbatch.methods.onset.prepare import RATE_HZ, SAMPLES, TIME_S
from seisbatch.methods.onset.settings import Scan

#: The AIC looks at these samples around the maximum.
_AIC_SPAN = np.arange(-200, 50)


@dataclass(frozen=True)
class Picks:
    ratio: np.ndarray
    maximum_s: np.ndarray
    refined_s: np.ndarray
    peak_s: np.ndarray


def sta_lta(samples: np.ndarray, short: int, long: int) -> np.ndarray:
    """For (records, time); zero until the long window is full."""
    total = np.pad(np.square(samples, dtype=float).cumsum(axis=1), ((0, 0), (1, 0)))
    ratio = np.zeros(samples.shape)
    sta = (total[:, long:] - total[:, long - short : -short]) / short
    ratio[:, long - 1 :] = sta / np.maximum((total[:, long:] - total[:, :-long]) / long, 1e-30)
    return ratio


def pick(samples: np.ndarray, settings: Scan) -> Picks:
    long = min(max(round(settings.lta_s * RATE_HZ), 2), SAMPLES // 2)
    ratio = sta_lta(samples, min(max(round(settings.sta_s * RATE_HZ), 1), long), long)
    top = np.where(np.abs(TIME_S) <= settings.search_s, ratio, 0).argmax(axis=1)
    near = (top[:, None] + _AIC_SPAN).clip(0, SAMPLES - 1)
    rows = np.arange(len(samples))
    onset = near[rows, aic_split(samples[rows[:, None], near])]
    peak = [
        at + next(iter(peaks.local_maxima(np.abs(own[at:]))), 0)
        for own, at in zip(samples, onset, strict=True)
    ]
    return Picks(ratio[rows, top], TIME_S[top], TIME_S[onset], TIME_S[peak])
