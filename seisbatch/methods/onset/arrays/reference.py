"""Align a group on its reference phase, which gives each station's delay and polarity."""

from dataclasses import dataclass, replace

import numpy as np

from seisbatch.dsp import align
from seisbatch.dsp.onsets import first_onset
from seisbatch.methods.onset.arrays.sections import RATE_HZ, RecordSection

#: The phase may be this far from its predicted time, and a clock wrong by as much again.
_RESIDUAL_S = 9.0
#: A section must reach this far to either side of the predicted time to be aligned.
REACH_S = 3 * _RESIDUAL_S + 8
#: Waveforms are compared over these times from their onset.
_COMPARED_S = (-1.0, 5.0)
#: A station must correlate this well with the others.
_MIN_CORRELATION = 0.6
#: The peak of the stations' beam must be this many times the RMS noise.
_MIN_BEAM_SNR = 5.0
#: Noise or ringing matches somewhere, in some sign. So a station that is reversed, or whose delay
#: is over `_SUSPECT_DELAY_S`, must show an onset at which its RMS grows `_MIN_RMS_GROWTH` times,
#: and must correlate by `_MIN_SUSPECT_CORRELATION`.
_SUSPECT_DELAY_S = 1.5
_MIN_RMS_GROWTH = 3.0
_MIN_SUSPECT_CORRELATION = 0.7
#: An alignment needs this many stations.
MIN_STATIONS = 3


@dataclass(frozen=True)
class Reference:
    """This is a group's alignment on its reference phase, with one value per station in arrays.

    Attributes:
        onset_s: The phase begins `onset_s + delays_s` after each station's predicted time. It is
            NaN if too few stations match, or if their beam is weak.
        delays_s: The stations' delays, which are 0 for those that are not matched.
        errors_s: The errors of the delays, or NaN.
        polarity: It is -1 for a reversed sensor, and otherwise 1.
        correlation: The median correlation with the other stations, or NaN.
        matched: Whether the station shows the same waveform as the others.
    """

    onset_s: float
    delays_s: np.ndarray
    errors_s: np.ndarray
    polarity: np.ndarray
    correlation: np.ndarray
    matched: np.ndarray

    @property
    def clear(self) -> bool:
        """Return whether the phase was clear enough to align the group on."""
        return bool(np.isfinite(self.onset_s))

    def __getitem__(self, rows: np.ndarray) -> "Reference":
        arrays = self.delays_s, self.errors_s, self.polarity, self.correlation, self.matched
        return Reference(self.onset_s, *(values[rows] for values in arrays))

    @staticmethod
    def none(count: int) -> "Reference":
        """Return the alignment of `count` stations of which none is matched."""
        return Reference(
            onset_s=np.nan,
            delays_s=np.zeros(count),
            errors_s=np.full(count, np.nan),
            polarity=np.ones(count),
            correlation=np.full(count, np.nan),
            matched=np.zeros(count, bool),
        )


def aligned(section: RecordSection, usable: np.ndarray) -> Reference:
    """Align the stations that the mask `usable` selects, by multichannel cross-correlation.

    They are first aligned coarsely and in either sign over long windows, and then finely over the
    first seconds of the phase.
    """
    unaligned = Reference.none(len(usable))
    rows = np.flatnonzero(usable)
    if len(rows) < MIN_STATIONS:
        return unaligned
    section = section[rows]
    long = section.cut(-_RESIDUAL_S - 3, 2 * _RESIDUAL_S + 9)
    coarse = align.multichannel(_tapered(long), round(_RESIDUAL_S * RATE_HZ), either_sign=True)
    delays_s = coarse.delays / RATE_HZ
    polarity = coarse.polarity[:, None]
    good = coarse.correlation >= np.median(coarse.correlation)
    for _ in range(2):
        # A suspect may only ring, and would then begin the beam before the phase does.
        trusted = good & ~_suspects(delays_s, coarse.polarity, good)
        beamed = trusted if trusted.sum() >= MIN_STATIONS else good
        onset_s, snr = _onset((polarity * section.cut(delays_s - 16, 30))[beamed])
        short = polarity * section.cut(onset_s + delays_s + _COMPARED_S[0], np.ptp(_COMPARED_S))
        fine = align.multichannel(_tapered(short), round(0.4 * RATE_HZ), either_sign=False)
        delays_s = delays_s + fine.delays / RATE_HZ
        good = fine.correlation >= _MIN_CORRELATION
        if good.sum() < MIN_STATIONS or snr < _MIN_BEAM_SNR:
            return unaligned
    common_s = float(np.median(delays_s[good]))
    rms_before, rms_after = (
        section.cut(onset_s + delays_s + at_s, 4).std(axis=1) for at_s in (-4.3, 0)
    )
    suspect = _suspects(delays_s, coarse.polarity, good)
    clear = rms_after > _MIN_RMS_GROWTH * rms_before
    good &= ~suspect | (clear & (fine.correlation >= _MIN_SUSPECT_CORRELATION))
    if good.sum() < MIN_STATIONS:
        return unaligned

    reference = replace(unaligned, onset_s=onset_s + common_s)
    matched_rows = rows[good]
    reference.correlation[rows] = fine.correlation
    reference.delays_s[matched_rows] = delays_s[good] - common_s
    reference.errors_s[matched_rows] = fine.errors[good] / RATE_HZ
    reference.polarity[matched_rows] = coarse.polarity[good]
    reference.matched[matched_rows] = True
    return reference


def _suspects(delays_s: np.ndarray, polarity: np.ndarray, good: np.ndarray) -> np.ndarray:
    """Return which stations are reversed, or far from the median delay of the `good` ones."""
    return (np.abs(delays_s - np.median(delays_s[good])) > _SUSPECT_DELAY_S) | (polarity < 0)


def _tapered(traces: np.ndarray) -> np.ndarray:
    index = np.arange(traces.shape[1])
    return traces * np.clip(np.minimum(index, index[::-1]) / (0.7 * RATE_HZ), 0, 1)


def _onset(traces: np.ndarray) -> tuple[float, float]:
    """Return the onset of the traces' beam, and its peak over the RMS noise before it.

    The traces are aligned, and begin at -16 s.
    """
    beam = (traces / (traces.std(axis=1, keepdims=True) + 1e-300)).mean(axis=0)
    beam[: np.argmax(np.abs(beam) > 1e-5 * np.abs(beam).max())] = 0  # no record has begun yet
    onset_s, snr = first_onset(beam, RATE_HZ, 3)
    return (onset_s - 16, snr) if snr else (0.0, 0.0)
