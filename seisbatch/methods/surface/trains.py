"""Spectra of simulated long-period displacement: dispersed wave trains, body waves and noise."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.interpolate import PchipInterpolator

from seisbatch.dsp import spectral
from seisbatch.earth import traveltimes
from seisbatch.earth.paths import KM_PER_DEG
from seisbatch.synthetic.scene import log_uniform
from seisbatch.synthetic.waves import Span

_PERIODS_S = np.array([10, 20, 30, 40, 60, 100, 200, 400])
#: Typical group velocities at those periods, in km/s, across continents and across oceans.
_GROUP_KM_S = {
    "Rayleigh": (
        [2.9, 2.95, 3.2, 3.5, 3.76, 3.77, 3.62, 4.0],
        [2.9, 3.7, 3.93, 3.97, 3.92, 3.8, 3.63, 4.0],
    ),
    "Love": (
        [3.1, 3.2, 3.4, 3.65, 4.0, 4.25, 4.33, 4.4],
        [4.0, 4.3, 4.38, 4.4, 4.4, 4.39, 4.38, 4.4],
    ),
}


@dataclass(frozen=True)
class PathStructure:
    """A path's length, and its group velocity as a function of the logarithm of the period in s."""

    distance_km: float
    group_km_s: PchipInterpolator

    @staticmethod
    def draw(
        rng: np.random.Generator, wave: str, distance_km: float, oceanic: float
    ) -> "PathStructure":
        """Draw a path of "Rayleigh" or "Love" waves, of which the share `oceanic` is ocean."""
        continent, ocean = map(np.array, _GROUP_KM_S[wave])
        speeds = 1 / ((1 - oceanic) / continent + oceanic / ocean)
        speeds *= 1 + rng.normal(0, 0.025) * np.sqrt(30 / _PERIODS_S)
        return PathStructure(distance_km, PchipInterpolator(np.log(_PERIODS_S), speeds))

    def flattened(self, share: float) -> "PathStructure":
        """Return the path with only this share of its dispersion, which makes the train compact."""
        speeds = self.group_km_s(np.log(_PERIODS_S))
        centre = self.group_km_s(np.log(42))
        flatter = PchipInterpolator(np.log(_PERIODS_S), centre + share * (speeds - centre))
        return PathStructure(self.distance_km, flatter)

    def major_arc(self) -> "PathStructure":
        """Return the path that goes the long way round the Earth."""
        return PathStructure(360 * KM_PER_DEG - self.distance_km, self.group_km_s)

    def train(
        self, rng: np.random.Generator, span: Span, magnitude: float, depth_km: float
    ) -> np.ndarray:
        """Return a wave train's spectrum in metres. Each period is delayed by its group time."""
        frequency = span.frequency_hz
        period = 1 / frequency.clip(1 / _PERIODS_S[-1], 1 / _PERIODS_S[0])
        delay_s = self.distance_km / self.group_km_s(np.log(period))
        phase = 2 * np.pi * frequency[1] * (np.cumsum(delay_s) - delay_s / 2) + rng.uniform(0, 7)
        corner_hz = 0.08 * 10 ** (0.5 * (6 - magnitude))
        source = np.exp(-frequency * depth_km * 0.6) / (1 + (frequency / corner_hz) ** 2)
        source *= (40 * frequency) ** rng.uniform(0, 1.2) * spectral.ramp(frequency, 0.1, 0.06)
        attenuation = np.exp(-np.pi * frequency * delay_s / rng.uniform(120, 350))
        spreading = np.abs(np.sin(np.radians(self.distance_km / KM_PER_DEG))).clip(0.1) ** -0.5
        return (
            4e-4
            * 10 ** (1.3 * (magnitude - 6))
            * source
            * attenuation
            * spreading
            * np.exp(-1j * phase)
        )


def rupture(rng: np.random.Generator, span: Span, magnitude: float) -> np.ndarray:
    """Return the spectrum of a long rupture's patches, as one station sees them.

    It lasts about 20 s at magnitude 7 and 200 s at 9, and directivity halves or doubles that.
    """
    duration_s = 2 * 10 ** ((magnitude - 5) / 2) * log_uniform(rng, 0.5, 2)
    patches = 2 + rng.poisson(duration_s / 15)
    delays_s = duration_s * rng.beta(1.5, 2.5, patches)
    sizes = rng.lognormal(0, 0.7, patches)
    spectra = np.exp(-2j * np.pi * np.outer(delays_s, span.frequency_hz))
    return sizes @ spectra / np.linalg.norm(sizes)


def body_waves(
    rng: np.random.Generator, span: Span, distance_deg: float, size: float
) -> np.ndarray:
    """Return the spectrum of P, S and their multiples.

    `size` is the spectral level of the surface waves, which they are scaled to.
    """
    spikes = np.zeros((2, len(span.time_s)))
    level = size * log_uniform(rng, 0.03, 0.5)
    for phase, share in (("P", 0.3), ("PP", 0.3), ("S", 1), ("SS", 1), ("SSS", 0.8)):
        time_s = traveltimes.first_s("prem", phase, distance_deg, 0)
        if np.isfinite(time_s):
            spikes[:, round(time_s - span.start_s)] = share * level * rng.normal(size=2)
    return np.array([1, 1j]) @ span.spectrum(spikes) * np.exp(-15 * span.frequency_hz)


def coda(rng: np.random.Generator, span: Span, train: np.ndarray) -> np.ndarray:
    """Return the spectrum of a train's coda: each part returns at random over the next minutes."""
    time = span.time_s
    envelope = spectral.ramp(time, 60, 150) * np.exp(-time.clip(0) / log_uniform(rng, 150, 900))
    scatter = envelope * rng.normal(size=len(time)) / np.linalg.norm(envelope)
    return train * log_uniform(rng, 0.08, 0.5) * span.spectrum(scatter)


def noise(rng: np.random.Generator, span: Span, level: float) -> np.ndarray:
    """Return the spectrum of displacement noise.

    `level` runs from 0 for Peterson's low-noise model to 1 for his high-noise model.
    """
    frequency = span.frequency_hz.clip(1 / 500)
    low, high = (np.interp(np.log(frequency), *model) for model in _peterson())
    decibels = low + level * (high - low) + rng.normal(0, 5) * np.log(40 * frequency).clip(-1, 1)
    wander = rng.normal(0, rng.uniform(0, 0.3), 12)
    swell = np.exp(np.interp(span.time_s, np.linspace(span.start_s, span.time_s[-1], 12), wander))
    white = span.spectrum(swell * rng.normal(size=len(swell))) * np.sqrt(span.rate_hz / 2)
    return white * 10 ** (decibels / 20) / (2 * np.pi * frequency) ** 2


@cache
def _peterson() -> list[tuple[np.ndarray, np.ndarray]]:
    """Return the low- and high-noise models, each as log frequency and decibels of acceleration."""
    from obspy.signal.spectral_estimation import get_nhnm, get_nlnm  # slow to import

    return [(-np.log(periods), decibels) for periods, decibels in (get_nlnm(), get_nhnm())]
