"""Convert between the time of a long-period precursor and the depth of its reflector.

A model's velocities hold for rays at a period of 1 s, and two things set a pulse of 25 s apart.
Attenuation slows long waves, most of all in the shallow mantle that only the main phase crosses at
the bounce point: that is `dispersion`. And its `wavelength` is finite: the main phase rings in the
crust there, and a precursor also reflects from the gradients beside its step.
"""

from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from seisbatch.earth import resonance, undersides
from seisbatch.earth.radial import Wave
from seisbatch.methods.ss.prepare import REFERENCE_DEG
from seisbatch.methods.ss.settings import JobSettings

_DEPTHS_KM = np.arange(undersides.DEEPEST_KM - 100, 50, -5)


@dataclass(frozen=True)
class Depths:
    """The relation between times and depths in one Earth model.

    With neither `dispersion` nor `wavelength`, the times are those of rays. `period_s` is the
    period of the pulse wherever a method is given no other.
    """

    model: str
    wave: Wave = "S"
    period_s: float = 25.0
    dispersion: bool = False
    wavelength: bool = False

    @staticmethod
    def of(settings: JobSettings, *, corrected: bool = False) -> "Depths":
        """Return the job's relation: for times as measured, or `corrected` for crust and mantle."""
        keys = settings.corrections
        model = settings.corrected_model if corrected else settings.gather.model
        return Depths(model, settings.family.wave, keys.period_s, keys.dispersion, keys.wavelength)

    @staticmethod
    def coerce(model: "str | Depths") -> "Depths":
        """Return `model` as a `Depths`. A model's name alone stands for the rays of its S waves."""
        return Depths(model) if isinstance(model, str) else model

    @property
    def name(self) -> str:
        """Return the model's name, without the folder if it is a file."""
        return Path(self.model).name

    @property
    def rays(self) -> undersides.Undersides:
        return undersides.of(self.model, self.wave)

    def lead_s(
        self, depth_km: ArrayLike, frequency_hz: np.ndarray, distance_deg: ArrayLike = REFERENCE_DEG
    ) -> np.ndarray:
        """Return how much earlier than its ray a precursor comes, in s, as (..., frequency)."""
        t_star_s = self.rays.t_star_s(distance_deg, depth_km)[..., None]
        lead_s = -t_star_s * np.log(frequency_hz) / np.pi
        if not self.dispersion:
            lead_s = lead_s * 0  # it keeps its shape, and stays NaN where there is no ray
        if not self.wavelength:
            return lead_s
        # These change by less than 0.2 s over all distances. The gradients' part fades with depth.
        for step_km in undersides.named_depths_km(self.model):
            share = np.interp(np.abs(np.subtract(depth_km, step_km)), (50, 120), (1, 0))[..., None]
            lead_s = lead_s + share * self.rays.gradient_s(REFERENCE_DEG, step_km, frequency_hz)
        return lead_s + self.rays.resonance_s(REFERENCE_DEG, frequency_hz)

    def time_s(
        self,
        depth_km: ArrayLike,
        distance_deg: ArrayLike = REFERENCE_DEG,
        source_km: ArrayLike = 0,
        period_s: ArrayLike | None = None,
    ) -> np.ndarray:
        """Return the time from the main phase's peak to that of a precursor from this depth."""
        frequency, weights = resonance.band(self.period_s if period_s is None else period_s)
        lead_s = self.lead_s(depth_km, frequency, distance_deg) @ weights
        return self.rays.offset_s(distance_deg, depth_km, source_km) - lead_s

    def depth_km(self, time_s: ArrayLike, period_s: ArrayLike | None = None) -> np.ndarray:
        """Return the depth of a precursor with this time at 125°, or NaN if it is out of range."""
        times_s = self.time_s(_DEPTHS_KM)
        depth_km = np.interp(np.asarray(time_s, float), times_s, _DEPTHS_KM, np.nan, np.nan)
        if period_s is None:
            return depth_km
        later_s = self.time_s(depth_km, period_s=period_s) - self.time_s(depth_km)
        return self.depth_km(np.subtract(time_s, later_s))

    def with_error_km(
        self, time_s: np.ndarray, error_s: np.ndarray, period_s: ArrayLike | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the depths of times at 125°, and the errors that `error_s` causes in them."""
        shallower, deeper = (self.depth_km(time_s + shift) for shift in (error_s, -error_s))
        return self.depth_km(time_s, period_s), (deeper - shallower) / 2

    def s_per_km(self, depth_km: float) -> float:
        """Return how much earlier a precursor at 125° comes for each km that it is deeper."""
        return _s_per_km(self.rays, depth_km)


@lru_cache(maxsize=64)
def _s_per_km(rays: undersides.Undersides, depth_km: float) -> float:
    return float(np.subtract(*rays.offset_s(REFERENCE_DEG, [depth_km - 10, depth_km + 10]))) / 20
