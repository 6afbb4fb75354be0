"""The 302 features of a waveform, in a few passes over its samples."""

import numpy as np

PARTS = 10
_RANGES = np.arange(1, 10) / 10
STATISTICS = (
    *("energy", "absolute_changes", "mean_absolute_change", "mean_change", "length", "sum"),
    *("kurtosis", "skewness", "maximum", "minimum", "mean", "median", "standard_deviation"),
    *(f"central_{share:.0%}" for share in _RANGES),
)
#: The 17 that also enter as ratios: all but length, sum and the three of change.
_IN_RATIOS = [0, *range(6, len(STATISTICS))]
_WINDOWS = ("surface", "before", *(f"part_{number + 1}" for number in range(PARTS)))
NAMES = (
    *(f"{window} {name}" for window in _WINDOWS for name in STATISTICS),
    *(f"{pair} {STATISTICS[i]}" for pair in ("surface/before", "most/least") for i in _IN_RATIOS),
    *("magnitude", "depth_km", "azimuth_deg", "distance_km"),
)
_QUANTILES = np.concatenate([[1, 0, 0.5], 0.5 - _RANGES / 2, 0.5 + _RANGES / 2])
#: Divisors are kept this far from zero, in units of the surface window's RMS.
TINY = 1e-9


def statistics(windows: np.ndarray) -> np.ndarray:
    """(windows, 22) of (windows, samples). Kurtosis is the excess; neither moment is corrected."""
    count = windows.shape[1]
    found = np.empty((len(windows), len(STATISTICS)))
    total = windows.sum(axis=1)
    centred = windows - (total / count)[:, None]
    squared = centred * centred
    variance = squared.sum(axis=1) / count
    spread = np.maximum(variance, TINY**2)
    changes = np.abs(windows[:, 1:] - windows[:, :-1]).sum(axis=1)
    left, rest = np.divmod(_QUANTILES * (count - 1), 1)
    ordered, at = np.sort(windows, axis=1), left.astype(int)
    quantiles = ordered[:, at] * (1 - rest) + ordered[:, np.minimum(at + 1, count - 1)] * rest
    found.T[:13] = (
        np.vecdot(windows, windows),
        changes,
        changes / (count - 1),
        (windows[:, -1] - windows[:, 0]) / (count - 1),
        np.full(len(windows), count),
        total,
        np.vecdot(squared, squared) / count / spread**2 - 3,
        np.vecdot(squared, centred) / count / spread**1.5,
        *quantiles.T[:2],
        total / count,
        quantiles[:, 2],
        np.sqrt(variance),
    )
    found[:, 13:] = quantiles[:, 12:] - quantiles[:, 3:12]
    return found


def features(surface: np.ndarray, before: np.ndarray, source: np.ndarray) -> np.ndarray:
    """(components, 302) from both windows as (components, samples), and the last four values.

    Samples are divided by the surface window's RMS first, so that no feature has a unit.
    """
    count = len(surface)
    largest = np.abs(surface).max(axis=1, keepdims=True)
    scale = largest * np.sqrt(np.square(surface / largest).mean(axis=1, keepdims=True))
    surface, before = surface / scale, before / scale
    whole, earlier = statistics(surface), statistics(before)
    pieces = surface[:, : surface.shape[1] // PARTS * PARTS].reshape(count * PARTS, -1)
    parts = statistics(pieces).reshape(count, PARTS, -1)
    most, least = (
        parts[np.arange(count), pick(parts[..., 0], axis=1)] for pick in (np.argmax, np.argmin)
    )
    blocks = (
        whole,
        earlier,
        _ratio(parts, whole[:, None]).reshape(count, -1),
        _ratio(whole, earlier)[:, _IN_RATIOS],
        _ratio(most, least)[:, _IN_RATIOS],
        np.broadcast_to(source, (count, 4)),
    )
    return np.concatenate(blocks, axis=1).clip(-1e30, 1e30)


def _ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    return above / np.where(np.abs(below) < TINY, TINY, below)
