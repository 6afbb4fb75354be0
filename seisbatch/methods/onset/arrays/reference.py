"""Align a group on its reference phase, which gives each station's delay and polarity."""

from dataclasses import dataclass

import numpy as np

from seisbatch.dsp import align
from seisbatch.dsp.onsets import aic_split
from seisbatch.methods.onset.arrays.sections import RATE_HZ, RecordSection

#: The phase may be this far from its predicted time, and a clock wrong by as much again.
_RESIDUAL_S = 9.0
REACH_S = 3 * _RESIDUAL_S + 8
#: Waveforms are compared over these times from their onset.
_COMPARED_S = (-1.0, 5.0)
#: A station must correlate this well with the others, and their beam stand this far above noise.
_LIKENESS, _CLEAR = 0.6, 5.0
#: Noise or ringing matches somewhere, in some sign. So a station that is reversed, or this far
#: from the others, must show an onset of its own, at which its RMS grows this many times.
_ODD_S, _OWN_ONSET = 1.5, 2.5
FEWEST = 3


@dataclass(frozen=True)
class Reference:
    """The phase begins `onset_s + delays_s` after each station's predicted time.

    Stations that are not `matched` have a delay of 0. Where too few are, `onset_s` is NaN.
    """

    onset_s: float
    delays_s: np.ndarray
    errors_s: np.ndarray
    polarity: np.ndarray
    likeness: np.ndarray
    matched: np.ndarray

    @property
    def clear(self) -> bool:
        return bool(np.isfinite(self.onset_s))

    def __getitem__(self, rows: np.ndarray) -> "Reference":
        arrays = self.delays_s, self.errors_s, self.polarity, self.likeness, self.matched
        return Reference(self.onset_s, *(own[rows] for own in arrays))

    @staticmethod
    def none(count: int) -> "Reference":
        unknown = np.full(count, np.nan)
        return Reference(
            np.nan, np.zeros(count), unknown, np.ones(count), unknown, np.zeros(count, bool)
        )


def aligned(section: RecordSection, usable: np.ndarray) -> Reference:
    """First coarsely and in either sign over long windows, then finely over the first seconds."""
    found, rows = Reference.none(len(usable)), np.flatnonzero(usable)
    if len(rows) < FEWEST:
        return found
    own = section[rows]
    long = own.cut(-_RESIDUAL_S - 3, 2 * _RESIDUAL_S + 9)
    coarse = align.multichannel(_tapered(long), round(_RESIDUAL_S * RATE_HZ), either_sign=True)
    delays_s, polarity = coarse.delays / RATE_HZ, coarse.polarity[:, None]
    good = coarse.likeness >= np.median(coarse.likeness)
    for _ in range(2):
        onset_s, ratio = _onset((polarity * own.cut(delays_s - 16, 30))[good])
        short = polarity * own.cut(onset_s + delays_s + _COMPARED_S[0], np.ptp(_COMPARED_S))
        fine = align.multichannel(_tapered(short), round(0.4 * RATE_HZ), either_sign=False)
        delays_s, good = delays_s + fine.delays / RATE_HZ, fine.likeness >= _LIKENESS
        if good.sum() < FEWEST or ratio < _CLEAR:
            return found
    common_s = float(np.median(delays_s[good]))
    before, behind = (own.cut(onset_s + delays_s + at_s, 4).std(axis=1) for at_s in (-4.3, 0))
    odd = (np.abs(delays_s - common_s) > _ODD_S) | (coarse.polarity < 0)
    good &= ~odd | (behind > _OWN_ONSET * before)
    found.likeness[rows], kept = fine.likeness, rows[good]
    errors_s = np.full(len(usable), np.nan)
    found.delays_s[kept], errors_s[kept] = delays_s[good] - common_s, fine.errors[good] / RATE_HZ
    found.polarity[kept], found.matched[kept] = coarse.polarity[good], True
    return Reference(
        onset_s + common_s, found.delays_s, errors_s, found.polarity, found.likeness, found.matched
    )


def _tapered(traces: np.ndarray) -> np.ndarray:
    index = np.arange(traces.shape[1])
    return traces * np.clip(np.minimum(index, index[::-1]) / (0.7 * RATE_HZ), 0, 1)


def _onset(traces: np.ndarray) -> tuple[float, float]:
    """Of the beam of aligned traces from -16 s on; and its peak over the RMS noise before it."""
    beam = (traces / (traces.std(axis=1, keepdims=True) + 1e-300)).mean(axis=0)
    size = np.abs(beam)
    rise = int(np.argmax(size > 0.3 * size.max())) + round(0.3 * RATE_HZ)
    if rise < 4 * RATE_HZ:  # it is as loud from the start
        return 0.0, 0.0
    at = int(aic_split(beam[None, :rise], 0.01 * size.max())[0])
    return at / RATE_HZ - 16, float(size[at:].max() / (beam[:at].std() + 1e-300))
