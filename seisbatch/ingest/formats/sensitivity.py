"""Hold a response's stages against the overall sensitivity that its station file states."""

from collections.abc import Sequence

import numpy as np

from seisbatch.core.records import Response
from seisbatch.ingest.formats.responses import ground_motion

#: The two may differ by this factor, as they often do through rounding or an old calibration.
TOLERANCE = 1.15


def doubt(
    response: Response | None,
    stated: float,
    frequency_hz: float,
    units: str,
    factors: Sequence[float],
) -> str:
    """Return how the stages and the stated sensitivity disagree, or empty text if they do not.

    Args:
        response: The response of all stages, which is the one that is used.
        stated: The stated sensitivity, in counts to one of `units`.
        frequency_hz: The frequency at which it holds.
        units: Its unit of ground motion.
        factors: The gains and the normalisation factors of the stages.
    """
    motion = ground_motion(units)
    if not (response and motion and stated and 0 <= frequency_hz <= response.frequency_hz[-1]):
        return ""
    if stated < 0 and not any(factor < 0 for factor in factors):
        return "its stated sensitivity is negative, but no stage is, so its polarity is in doubt"
    derivatives = ("M", "M/S", "M/S**2").index(motion[0])
    grid_hz = response.frequency_hz.astype(float)
    gains = np.abs(response.gain) / (2 * np.pi * grid_hz) ** derivatives / motion[1]
    ratio = float(np.interp(frequency_hz, grid_hz, gains)) / abs(stated)
    # At 0 Hz only an accelerometer has any gain, and other files give that for want of a value.
    if 1 / TOLERANCE < ratio < TOLERANCE or (not frequency_hz and derivatives < 2):
        return ""
    return f"its stages give {ratio:.3g} times its stated sensitivity, so its amplitude is in doubt"
