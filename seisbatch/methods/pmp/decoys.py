"""PmP's decoy: the record's own P, followed by coda from a time when PmP cannot come.

That coda is taken from between the window and S. Where a record ends too early for that, or S comes
sooner than it should, the two halves of the window's own coda are exchanged instead.
"""

import math
from dataclasses import replace

import numpy as np
from scipy import ndimage

from seisbatch.core.records import Record
from seisbatch.dsp import batch
from seisbatch.dsp.spectral import ramp
from seisbatch.earth.layered import Layers
from seisbatch.methods.pmp import moho
from seisbatch.methods.pmp.prepare import RATE_HZ, TIME_S, envelope_of, recipe
from seisbatch.methods.pmp.settings import Prepare
from seisbatch.methods.protocol import Window

#: The coda begins this long after the direct P, and ends this long before S.
CODA_AFTER_S, _BEFORE_S = 0.5, 0.5
_P_LASTS_S, _SHORTEST_S = 0.35, 2.4
#: Later coda that grows to this many times the window's holds another arrival.
_LOUDER = 1.6
_FADE = 2


def _first(direct_s: float) -> int:
    return round((direct_s + CODA_AFTER_S - TIME_S[0]) * RATE_HZ)


def exchanged(samples: np.ndarray, direct_s: float) -> np.ndarray | None:
    """A trace or envelope from `TIME_S[0]` on, or None if too little of the window is coda.

    Each half takes the other's median level, so that the coda fades as it did.
    """
    first = _first(direct_s)
    half = (len(TIME_S) - first) // 2
    if 2 * half < _SHORTEST_S * RATE_HZ:
        return None
    early, late = (np.median(np.abs(samples[at : at + half])) for at in (first, first + half))
    index = np.arange(len(samples))
    begun, halfway, ended = (
        ramp(index, at - _FADE, at + _FADE) for at in (first, first + half, len(TIME_S) + _FADE)
    )
    gain = (early + 1e-9) / (late + 1e-9)
    forward = gain * samples.take(index + half, mode="clip")
    back = samples.take(index - half, mode="clip") / gain
    return (1 - begun + ended) * samples + (begun - halfway) * forward + (halfway - ended) * back


def _with_later_coda(
    record: Record, window: Window, until_s: float, settings: Prepare
) -> batch.Steps[np.ndarray | None]:
    own = recipe(settings)
    own = replace(own, window_s=(own.window_s[0], 12.0))
    motion = yield batch.Request("Z", record, math.nan, window.reference_ns, own)
    whole = envelope_of(motion.scaled())[round((TIME_S[0] - own.window_s[0]) * RATE_HZ) :]
    first, end_s = (
        _first(float(window.values["direct_s"])),
        min(until_s, motion.valid_s[1] - 0.5, 9.5),
    )
    coda, later = (
        whole[first : len(TIME_S)],
        whole[len(TIME_S) : round((end_s - TIME_S[0]) * RATE_HZ)],
    )
    if len(later) < _SHORTEST_S * RATE_HZ or len(coda) < RATE_HZ:
        return None
    if ndimage.median_filter(later, round(1.5 * RATE_HZ)).max() > _LOUDER * np.median(coda):
        return None
    envelope = window.samples[: len(TIME_S)]
    # It takes over before the earliest PmP, at the window's level as far as fading explains that.
    first -= round((CODA_AFTER_S - _P_LASTS_S) * RATE_HZ)
    gain = (
        min(np.median(coda) / np.median(later), _LOUDER)
        * envelope.max()
        / whole[: len(TIME_S)].max()
    )
    later = np.pad(later, (first, len(TIME_S)), "reflect")[: len(TIME_S)]
    begun = ramp(np.arange(len(TIME_S)), first - _FADE, first + _FADE)
    return (1 - begun) * envelope + begun * gain * later


def decoys(record: Record, window: Window, settings: Prepare, crust: Layers) -> list[Window]:
    return batch.alone(seeking(record, window, settings, crust))


def seeking(
    record: Record, window: Window, settings: Prepare, crust: Layers
) -> batch.Steps[list[Window]]:
    """None where S is due so soon that PmP could lie anywhere in the coda before it."""
    values, (envelope, scalars) = window.values, np.split(window.samples, [len(TIME_S)])
    where = (np.array(values[name]) for name in ("distance_km", "source_depth_km"))
    until_s = float(moho.s_lag_s(crust, *where)) - _BEFORE_S
    if until_s < TIME_S[-1] + _SHORTEST_S:
        return []
    other, swapped = (yield from _with_later_coda(record, window, until_s, settings)), False
    if other is None:
        other, swapped = exchanged(envelope, float(values["direct_s"])), True
    if other is None:
        return []
    samples = np.concatenate([other / other.max(), scalars]).astype(np.float32)
    return [replace(window, samples=samples, values={**values, "exchanged": float(swapped)})]
