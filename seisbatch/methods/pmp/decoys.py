"""PmP's decoy: the record's own P, distance and depth, with the two halves of its coda exchanged.

The coda keeps its level, its decay and its stray pulses, and only the time of each is wrong. Coda
from after the window would be smoother than this, and so would hide false picks.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from seisbatch.core.records import Record
from seisbatch.dsp.spectral import ramp
from seisbatch.earth.layered import Layers
from seisbatch.methods.pmp import moho
from seisbatch.methods.pmp.prepare import RATE_HZ, TIME_S
from seisbatch.methods.pmp.settings import Prepare
from seisbatch.methods.protocol import Window

#: The coda begins this long after the direct P, and ends this long before S.
CODA_AFTER_S, _BEFORE_S = 0.5, 0.5
_SHORTEST_S = 2.4
_FADE = 2


def _first(direct_s: float) -> int:
    return round((direct_s + CODA_AFTER_S - TIME_S[0]) * RATE_HZ)


def moved_by_s(direct_s: Any) -> Any:
    """Return how far `exchanged` moves each half of the coda."""
    return (TIME_S[-1] - direct_s - CODA_AFTER_S) / 2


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


def decoys(record: Record, window: Window, settings: Prepare, crust: Layers) -> list[Window]:
    """Return one decoy, or none if S comes within the window or too little of that is coda."""
    values, (envelope, scalars) = window.values, np.split(window.samples, [len(TIME_S)])
    where = (np.array(values[name]) for name in ("distance_km", "source_depth_km"))
    if float(moho.s_lag_s(crust, *where)) - _BEFORE_S < TIME_S[-1]:
        return []
    if (other := exchanged(envelope, float(values["direct_s"]))) is None:
        return []
    samples = np.concatenate([other / other.max(), scalars]).astype(np.float32)
    return [replace(window, samples=samples)]
