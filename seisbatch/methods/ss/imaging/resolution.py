"""The resolution test: a checkerboard on the 410, seen from a cap's own bounce points and noise."""

from dataclasses import replace

import numpy as np

from seisbatch.core.columns import Columns
from seisbatch.methods.ss.imaging import measure, peaks
from seisbatch.methods.ss.imaging.binning import WHOLE_DEG, Cap
from seisbatch.methods.ss.imaging.stack import Stack
from seisbatch.methods.ss.imaging.traces import ZERO
from seisbatch.methods.ss.physics.depths import Depths

#: The planted checkerboard reaches this far above and below the 410.
RELIEF_KM = 10.0
#: The height of the planted precursor, as a share of the main phase.
HEIGHT = {"S": 0.04, "P": 0.03}


def square_deg(radius_deg: float) -> float:
    """Return the width of the squares: about three radii of a cap, and fitted to the globe."""
    return 180 / max(round(60 / radius_deg), 1)


def relief_km(latitude: np.ndarray, longitude: np.ndarray, radius_deg: float) -> np.ndarray:
    """Return the checkerboard's relief at these places, for caps of this radius.

    It is shifted so that no ring of caps lies along an edge of the squares. Towards the poles a
    ring has fewer squares.
    """
    size = square_deg(radius_deg)
    rings = (latitude + 90 + radius_deg / 2) / size
    middle = np.radians((np.floor(rings) + 0.5) * size - radius_deg / 2)
    pairs = np.maximum(np.rint(180 / size * np.abs(np.sin(middle))), 1)
    return (
        RELIEF_KM * np.sin(np.pi * rings) * np.sin(pairs * np.radians(longitude + radius_deg / 2))
    )


def test(
    cap: Cap,
    members: Columns,
    stack: Stack,
    wavelet: peaks.Wavelet,
    spans: measure.Spans,
    depths: Depths,
) -> dict[str, float]:
    """Plant the checkerboard in a cap's noise, and return the relief that comes back.

    The columns are `test_relief_km`, `test_score` and `test_recurrence`. They are NaN for a
    ready-made stack, for that of all records, and where no peak is found.
    """
    columns = dict.fromkeys(("test_relief_km", "test_score", "test_recurrence"), np.nan)
    if cap.given or cap.radius_deg == WHOLE_DEG:
        return columns
    middle = np.mean(spans.named[0])
    s_per_km = depths.s_per_km(410)
    planted_km = relief_km(members["bounce_latitude"], members["bounce_longitude"], cap.radius_deg)
    steps, rows = np.unique(planted_km.round(), return_inverse=True)
    shares = np.bincount(rows, 1 / members["variance"])
    trace = HEIGHT[depths.wave] * shares / shares.sum() @ wavelet.at(middle - s_per_km * steps)
    trace = trace + stack.nulls[0]
    (at,), (height,), (score,) = peaks.highest(trace[None], stack.noise, spans.named[0])
    if not score:
        return columns
    planted = replace(
        stack, trace=trace, resampled=stack.resampled - np.nan_to_num(stack.trace) + trace
    )
    row = measure.repick(planted, np.zeros(1), wavelet, (at, height), spans.named[0], measure.UPPER)
    values = (middle - ZERO - row["offset_s"]) / s_per_km, score, row["recurrence"]
    return dict(zip(columns, values, strict=True))
