"""Make PmP's decoy: the record's own P, distance and depth, with its coda's halves exchanged.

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
CODA_AFTER_S, _BEFORE_S_WAVE_S = 0.5, 0.5
_SHORTEST_CODA_S = 2.4
#: Each joint is cross-faded over so many samples to either side.
_FADE = 2


def _coda_start(direct_s: float) -> int:
    return round((direct_s + CODA_AFTER_S - TIME_S[0]) * RATE_HZ)


def moved_by_s(direct_s: Any) -> Any:
    """Return how far `exchanged` moves each half of the coda."""
    return (TIME_S[-1] - direct_s - CODA_AFTER_S) / 2


def exchanged(samples: np.ndarray, direct_s: float) -> np.ndarray | None:
    """Return the samples with the halves of their coda exchanged, or None if it is too short.

    Each half takes the other's median level, so that the coda fades as it did.

    Args:
        samples: A trace or an envelope from `TIME_S[0]` on.
        direct_s: The time of the direct P after the first P.
    """
    first = _coda_start(direct_s)
    half = (len(TIME_S) - first) // 2
    if 2 * half < _SHORTEST_CODA_S * RATE_HZ:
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
    values = window.values
    envelope, scalars = np.split(window.samples, [len(TIME_S)])
    path_km = (np.array(values[name]) for name in ("distance_km", "source_depth_km"))
    if float(moho.s_lag_s(crust, *path_km)) - _BEFORE_S_WAVE_S < TIME_S[-1]:
        return []
    decoy = exchanged(envelope, float(values["direct_s"]))
    if decoy is None:
        return []
    samples = np.concatenate([decoy / decoy.max(), scalars]).astype(np.float32)
    return [replace(window, samples=samples)]
