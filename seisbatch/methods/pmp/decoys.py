"""PmP's decoy: the record with the two halves of its coda exchanged.

PmP can only come within about a second of its predicted time. After the exchange that place holds
coda from over two seconds away, and any true PmP lies where the network does not accept one. Unlike
a later window, this needs no more samples and never meets S.
"""

import numpy as np

from seisbatch.dsp.spectral import ramp
from seisbatch.methods.pmp.prepare import RATE_HZ, TIME_S
from seisbatch.methods.protocol import Window

#: The coda begins this long after the direct P.
CODA_AFTER_S = 0.5
_SHORTEST_S = 2.4
_FADE = 2


def exchanged(samples: np.ndarray, direct_s: float) -> np.ndarray | None:
    """A trace or envelope from `TIME_S[0]` on, or None if too little of the window is coda.

    Each half takes the other's median level, so that the coda fades as it did.
    """
    first = round((direct_s + CODA_AFTER_S - TIME_S[0]) * RATE_HZ)
    half = (len(TIME_S) - first) // 2
    if 2 * half < _SHORTEST_S * RATE_HZ:
        return None
    early, late = (np.median(np.abs(samples[at : at + half])) for at in (first, first + half))
    index = np.arange(len(samples))
    begun, halfway = (ramp(index, at - _FADE, at + _FADE) for at in (first, first + half))
    gain = (early + 1e-9) / (late + 1e-9)
    brought_forward = gain * samples.take(index + half, mode="clip")
    put_back = samples.take(index - half, mode="clip") / gain
    return (1 - begun) * samples + (begun - halfway) * brought_forward + halfway * put_back


def decoys(window: Window) -> list[Window]:
    envelope, scalars = np.split(window.samples, [len(TIME_S)])
    if (other := exchanged(envelope, float(window.values["direct_s"]))) is None:
        return []
    samples = np.concatenate([other / other.max(), scalars]).astype(np.float32)
    return [Window(samples=samples, reference_ns=window.reference_ns, values=window.values)]
