"""The 302 features of a waveform, in a few passes over its samples."""

import numpy as np

#: The surface-wave window is also described in so many equal parts.
PARTS = 10
_CENTRAL_SHARES = np.arange(1, 10) / 10
STATISTICS = (
    *("energy", "absolute_changes", "mean_absolute_change", "mean_change", "length", "sum"),
    *("kurtosis", "skewness", "maximum", "minimum", "mean", "median", "standard_deviation"),
    *(f"central_{share:.0%}" for share in _CENTRAL_SHARES),
)
#: These 17 statistics also enter as ratios: all but the length, the sum and the three of change.
_IN_RATIOS = [0, *range(6, len(STATISTICS))]
_WINDOWS = ("surface", "before", *(f"part_{number + 1}" for number in range(PARTS)))
NAMES = (
    *(f"{window} {name}" for window in _WINDOWS for name in STATISTICS),
    *(f"{pair} {STATISTICS[i]}" for pair in ("surface/before", "most/least") for i in _IN_RATIOS),
    *("magnitude", "depth_km", "azimuth_deg", "distance_km"),
)
_QUANTILES = np.concatenate([[1, 0, 0.5], 0.5 - _CENTRAL_SHARES / 2, 0.5 + _CENTRAL_SHARES / 2])
#: Divisors are kept this far from zero, in units of the surface window's RMS.
TINY = 1e-9


def statistics(windows: np.ndarray) -> np.ndarray:
    """Return the 22 `STATISTICS` of each of some windows (windows, samples).

    Kurtosis is the excess kurtosis. Neither it nor the skewness is corrected for bias.
    """
    count = windows.shape[1]
    values = np.empty((len(windows), len(STATISTICS)))
    total = windows.sum(axis=1)
    centred = windows - (total / count)[:, None]
    squared = centred * centred
    variance = squared.sum(axis=1) / count
    spread = np.maximum(variance, TINY**2)
    changes = np.abs(windows[:, 1:] - windows[:, :-1]).sum(axis=1)
    left, fraction = np.divmod(_QUANTILES * (count - 1), 1)
    ordered = np.sort(windows, axis=1)
    below = left.astype(int)
    quantiles = (
        ordered[:, below] * (1 - fraction) + ordered[:, np.minimum(below + 1, count - 1)] * fraction
    )
    values.T[:13] = (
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
    values[:, 13:] = quantiles[:, 12:] - quantiles[:, 3:12]
    return values


def features(surface: np.ndarray, before: np.ndarray, source: np.ndarray) -> np.ndarray:
    """Return the features of each component as (components, 302), in the order of `NAMES`.

    Samples are divided by the surface window's RMS first, so that no statistic has a unit.

    Args:
        surface: The surface-wave window, as (components, samples).
        before: What precedes it, likewise.
        source: The magnitude, the depth in km, the back azimuth in degrees and the distance in km.
    """
    count = len(surface)
    largest = np.abs(surface).max(axis=1, keepdims=True)
    scale = largest * np.sqrt(np.square(surface / largest).mean(axis=1, keepdims=True))
    surface, before = surface / scale, before / scale
    surface_statistics, before_statistics = statistics(surface), statistics(before)
    pieces = surface[:, : surface.shape[1] // PARTS * PARTS].reshape(count * PARTS, -1)
    parts = statistics(pieces).reshape(count, PARTS, -1)
    energy = parts[..., 0]
    strongest = parts[np.arange(count), energy.argmax(axis=1)]
    weakest = parts[np.arange(count), energy.argmin(axis=1)]
    blocks = (
        surface_statistics,
        before_statistics,
        _ratio(parts, surface_statistics[:, None]).reshape(count, -1),
        _ratio(surface_statistics, before_statistics)[:, _IN_RATIOS],
        _ratio(strongest, weakest)[:, _IN_RATIOS],
        np.broadcast_to(source, (count, 4)),
    )
    return np.concatenate(blocks, axis=1).clip(-1e30, 1e30)


def _ratio(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    return numerator / np.where(np.abs(denominator) < TINY, TINY, denominator)
