"""Pick by the baseline rule: the maximum of the classic STA/LTA, refined by the AIC."""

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
    """These arrays hold one pick for each window, in seconds from the window's centre.

    Attributes:
        ratio: The largest STA/LTA within the search.
        maximum_s: The time of that ratio.
        refined_s: The first break, which the AIC finds near it.
        peak_s: The first peak or trough after the first break.
    """

    ratio: np.ndarray
    maximum_s: np.ndarray
    refined_s: np.ndarray
    peak_s: np.ndarray


def sta_lta(samples: np.ndarray, short: int, long: int) -> np.ndarray:
    """Return the STA/LTA of traces (records, time). It is zero until the long window is full.

    `short` and `long` are the lengths of the two windows, in samples.
    """
    energy = np.pad(np.square(samples, dtype=float).cumsum(axis=1), ((0, 0), (1, 0)))
    ratio = np.zeros(samples.shape)
    sta = (energy[:, long:] - energy[:, long - short : -short]) / short
    ratio[:, long - 1 :] = sta / np.maximum((energy[:, long:] - energy[:, :-long]) / long, 1e-30)
    return ratio


def pick(samples: np.ndarray, settings: Scan, search_s: np.ndarray | None = None) -> Picks:
    """Return the baseline pick of each prepared window in `samples` (windows, 2000).

    `search_s` gives each window a search of its own, in place of `scan.search_s`.
    """
    reach_s = settings.search_s if search_s is None else search_s[:, None]
    long = min(max(round(settings.lta_s * RATE_HZ), 2), SAMPLES // 2)
    short = min(max(round(settings.sta_s * RATE_HZ), 1), long)
    ratio = sta_lta(samples, short, long)
    maximum = np.where(np.abs(TIME_S) <= reach_s, ratio, 0).argmax(axis=1)
    near = (maximum[:, None] + _AIC_SPAN).clip(0, SAMPLES - 1)
    rows = np.arange(len(samples))
    onset = near[rows, aic_split(samples[rows[:, None], near])]
    peak = [
        start + next(iter(peaks.local_maxima(np.abs(trace[start:]))), 0)
        for trace, start in zip(samples, onset, strict=True)
    ]
    return Picks(ratio[rows, maximum], TIME_S[maximum], TIME_S[onset], TIME_S[peak])
