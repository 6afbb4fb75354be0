"""How a long wave that bounces at the surface is delayed by the layers that it rings in.

A ray is delayed by its two-way time through the crust. A wave of 25 s is longer than the crust is
thick, so the echoes from the Moho and the surface merge into one pulse. That comes earlier than the
ray if the crust is thin, by up to 2 s, and later if it is thick. A reflection from the mantle never
enters the crust there, so the difference is part of its lead.
"""

import numpy as np
from numpy.typing import ArrayLike

from seisbatch.earth.radial import Wave

#: A pulse is taken to have this spread in the logarithm of frequency, as one of 15-50 s has.
_SPREAD = 0.33
_STEPS = np.linspace(-2, 2, 7)


def band(period_s: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """Return a pulse's frequencies (..., 7) in Hz, and the weight of each in its peak's delay."""
    weights = np.exp(-0.5 * _STEPS**2)
    frequency_hz = np.exp(_SPREAD * _STEPS) / np.asarray(period_s, float)[..., None]
    return frequency_hz, weights / weights.sum()


def period_s(frequency_hz: np.ndarray, spectrum: np.ndarray) -> float:
    """Return the period that governs the time of a pulse's peak.

    `spectrum` is the real part of the pulse's spectrum, with the peak at time zero.
    """
    return float(periods_s(frequency_hz, spectrum))


def periods_s(frequency_hz: np.ndarray, spectra: np.ndarray) -> np.ndarray:
    """Return `period_s` of each of many spectra (..., frequency)."""
    inside = (frequency_hz > 0) & (frequency_hz < 0.125)
    weight = spectra[..., inside].clip(0) * frequency_hz[inside] ** 2 + 1e-12
    return np.exp(-(weight * np.log(frequency_hz[inside])).sum(-1) / weight.sum(-1))


def delay_s(
    thickness_km: np.ndarray,
    velocity_km_s: np.ndarray,
    density: np.ndarray,
    slowness_s_per_km: float,
    frequency_hz: np.ndarray,
    wave: Wave,
) -> np.ndarray:
    """Return the phase delay less the ray's delay, as (..., frequency).

    The layers (..., layer) count from the top, and the last is the half-space. For SH this is
    exact. P is assumed not to convert into S.

    >>> layers = np.array([[30, 0], [3.5, 4.5], [2.7, 3.3]])
    >>> delay_s(*layers, 0, np.array([0.001, 0.04]), "S").round(1).tolist()
    [-6.2, 1.8]
    """
    vertical = np.sqrt(velocity_km_s**-2.0 - slowness_s_per_km**2)[..., None]
    speed, density = velocity_km_s[..., None], density[..., None]
    impedance = density * speed**2 * vertical if wave == "S" else density / vertical
    omega = 2 * np.pi * np.ravel(frequency_hz)
    crossing = omega * vertical * thickness_km[..., None]
    # Displacement goes as the cosine of an angle, and stress as the impedance times its sine.
    angle = excess = np.zeros(1)
    for layer in range(thickness_km.shape[-1] - 1):
        angle = angle + crossing[..., layer, :]
        ratio = impedance[..., layer, :] / impedance[..., layer + 1, :]
        sine, cosine = np.sin(angle), np.cos(angle)
        turn = np.arctan2((ratio - 1) * sine * cosine, cosine**2 + ratio * sine**2)
        angle = angle + turn
        excess = excess + turn
    return (2 * excess / omega).reshape(excess.shape[:-1] + np.shape(frequency_hz))
