"""Decoys for the precursors: a record with other samples in the range that is searched.

The picker is given the same main phase, the same offset from it and the same overall noise, so
nothing that it has learnt about where precursors lie can tell a decoy from its target.
"""

import numpy as np

from seisbatch.dsp.spectral import ramp

Span = tuple[float, float]

#: A stretch reaches this far beyond its range, to hold a pulse's side lobes.
MARGIN_S = 12.0
#: Stretches are joined to the rest of the record over this time.
_FADE_S = 10.0
#: The filter's ringing is fitted at these times from the main phase, after any P410P.
_RINGING_S = (-70.0, -35.0)


def _inside(time_s: np.ndarray, span_s: Span) -> np.ndarray:
    """Return 1 within the span and 0 outside it, with a smooth join around each end."""
    first_s, last_s = span_s
    half_s = _FADE_S / 2
    rising = ramp(time_s, first_s - half_s, first_s + half_s)
    return rising * ramp(time_s, last_s + half_s, last_s - half_s)


def swapped(
    samples: np.ndarray, time_s: np.ndarray, span_s: Span, earlier_by_s: float, sign: int = 1
) -> np.ndarray:
    """Exchange the samples in a span with those of an earlier stretch, and multiply both by `sign`.

    >>> time_s = np.arange(100.0)
    >>> swapped(time_s, time_s, (60, 90), 50)[[25, 50, 75]].round().tolist()
    [75.0, 50.0, 25.0]
    """
    shift = round(earlier_by_s / (time_s[1] - time_s[0]))
    rows = np.flatnonzero((time_s > span_s[0] - _FADE_S / 2) & (time_s < span_s[1] + _FADE_S / 2))
    earlier_rows = (rows - shift) % len(samples)
    share = _inside(time_s[rows], span_s)
    kept = np.ones(len(samples))
    kept[rows] -= share
    kept[earlier_rows] -= share
    # Independent noises keep their level if their powers, and not their amplitudes, add up to 1.
    result = np.sqrt(kept.clip(0)) * samples
    weights = sign * np.sqrt(share)
    result[rows] += weights * samples[earlier_rows]
    result[earlier_rows] += weights * samples[rows]
    return result.astype(samples.dtype)


def negated(samples: np.ndarray, time_s: np.ndarray, span_s: Span) -> np.ndarray:
    """Turn the samples in a span upside down, which keeps the level of the coda at every time.

    The side lobes of a true precursor then pass for decoys, so this overstates the share of false
    picks in clear records.
    """
    return (samples * (1 - 2 * _inside(time_s, span_s))).astype(samples.dtype)


def ringing(samples: np.ndarray, time_s: np.ndarray, pole: complex) -> np.ndarray:
    """Return the ringing that a filter run backwards puts ahead of the main phase, at time 0.

    At 15-50 s one of its lobes lies at P410P's time, with 0.4% of PP's height. It belongs to PP,
    so a decoy must keep it. That early, only the filter's slowest `pole` is left.
    """
    mode = np.exp(-pole * np.minimum(time_s, 0)) * ramp(time_s, 0, _RINGING_S[1])
    basis = np.column_stack([mode.real, mode.imag])
    fitted = (time_s >= _RINGING_S[0]) & (time_s <= _RINGING_S[1])
    return (basis @ np.linalg.lstsq(basis[fitted], samples[fitted])[0]).astype(samples.dtype)


def precursor_decoys(
    samples: np.ndarray, time_s: np.ndarray, range_s: Span, quiet_s: Span, count: int
) -> list[np.ndarray]:
    """Return up to `count` versions of a record in which a precursor's range holds no precursor.

    The range is exchanged with stretches of `quiet_s`, the latest first and with alternating signs.
    If that is too short, there is one version, in which the range is negated.
    """
    span_s = range_s[0] - MARGIN_S, range_s[1] + MARGIN_S
    min_shift_s = max(span_s[1] - quiet_s[1], span_s[1] - span_s[0] + _FADE_S)
    max_shift_s = span_s[0] - _FADE_S - quiet_s[0]
    if not max_shift_s >= min_shift_s:
        return [negated(samples, time_s, span_s)]
    return [
        swapped(samples, time_s, span_s, earlier_by_s, (-1) ** number)
        for number, earlier_by_s in enumerate(np.linspace(min_shift_s, max_shift_s, count))
    ]
