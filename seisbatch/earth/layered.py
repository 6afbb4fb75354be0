"""P-wave times in flat layers over a Moho, for many sources and distances at once."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

_NEWTON_STEPS = 12


@dataclass(frozen=True)
class Layers:
    """The tops and velocities of flat layers, from the surface down. The last is the mantle.

    Each method takes the source's `depth_km`, and a `moho_km` that stretches or cuts the crust's
    layers from below. Its arguments broadcast against each other.
    """

    tops_km: tuple[float, ...]
    vp_km_s: tuple[float, ...]

    @property
    def moho_km(self) -> float:
        return self.tops_km[-1]

    def direct_s(
        self, distance_km: ArrayLike, depth_km: ArrayLike, moho_km: ArrayLike
    ) -> np.ndarray:
        """Return the time of the first wave that stays in the crust: direct, or a head wave."""
        above_source = self.thickness_km(depth_km, moho_km)
        earliest_s = self._ray_s(distance_km, above_source)
        for top, speed in zip(self.tops_km[1:-1], self.vp_km_s[1:-1], strict=True):
            head_s = self._head_s(
                distance_km, 2 * self.thickness_km(top, moho_km) - above_source, speed
            )
            exists = np.less_equal(depth_km, top) & np.less(top, moho_km)
            earliest_s = np.fmin(earliest_s, np.where(exists, head_s, np.nan))
        return earliest_s

    def pn_s(self, distance_km: ArrayLike, depth_km: ArrayLike, moho_km: ArrayLike) -> np.ndarray:
        """Return the time of Pn, or NaN before its critical distance."""
        return self._head_s(distance_km, self._down_and_up(depth_km, moho_km), self.vp_km_s[-1])

    def first_s(
        self, distance_km: ArrayLike, depth_km: ArrayLike, moho_km: ArrayLike
    ) -> np.ndarray:
        """Return the time of the first arrival, be it a crustal wave or Pn."""
        direct_s = self.direct_s(distance_km, depth_km, moho_km)
        return np.fmin(direct_s, self.pn_s(distance_km, depth_km, moho_km))

    def pmp_s(self, distance_km: ArrayLike, depth_km: ArrayLike, moho_km: ArrayLike) -> np.ndarray:
        """Return the time of PmP, or NaN for a source below the Moho.

        >>> float(Layers((0, 20), (5, 8)).pmp_s(40, 10, 20).round(6))
        10.0
        """
        time_s = self._ray_s(distance_km, self._down_and_up(depth_km, moho_km))
        return np.where(np.less(depth_km, moho_km), time_s, np.nan)

    def thickness_km(self, down_to_km: ArrayLike, moho_km: ArrayLike) -> np.ndarray:
        """Return how many km of each crustal layer lie above a depth, as (..., layer)."""
        bottom = np.minimum(np.maximum(down_to_km, 1e-3), moho_km)[..., None]
        return np.diff(np.minimum([*self.tops_km[:-1], np.inf], bottom), axis=-1)

    def _down_and_up(self, depth_km: ArrayLike, moho_km: ArrayLike) -> np.ndarray:
        """Return how many km of each layer a ray crosses from the source to the Moho and up."""
        return 2 * self.thickness_km(moho_km, moho_km) - self.thickness_km(depth_km, moho_km)

    def _head_s(self, distance_km: ArrayLike, crossed_km: np.ndarray, speed: float) -> np.ndarray:
        """Return the time of a head wave that runs at `speed`, or NaN where it does not exist."""
        vertical = np.sqrt(np.maximum(np.array(self.vp_km_s[:-1]) ** -2.0 - speed**-2, 1e-18))
        critical_km = (crossed_km / (speed * vertical)).sum(-1)
        time_s = np.divide(distance_km, speed) + (crossed_km * vertical).sum(-1)
        return np.where(np.greater_equal(distance_km, critical_km), time_s, np.nan)

    def _ray_s(self, distance_km: ArrayLike, crossed_km: np.ndarray) -> np.ndarray:
        """Return the time of the ray that crosses so much of each layer, and reaches a distance.

        Newton's method finds the tangent of the ray's angle in its fastest layer. It converges
        because the distance is concave in that tangent.
        """
        speed = np.array(self.vp_km_s[:-1])
        fastest = np.where(crossed_km > 0, speed, 0).max(-1, keepdims=True)
        ratio = np.minimum(speed / fastest, 1)
        distance = np.asarray(distance_km, float)[..., None]
        tangent = 0 * (distance + fastest)
        for _ in range(_NEWTON_STEPS):
            root = np.sqrt(1 + (1 - ratio**2) * tangent**2)
            reach = (crossed_km * ratio * tangent / root).sum(-1, keepdims=True)
            tangent += (distance - reach) / (crossed_km * ratio / root**3).sum(-1, keepdims=True)
        slowness = tangent / np.hypot(1, tangent) / fastest
        vertical = np.sqrt(np.maximum(speed**-2.0 - slowness**2, 0))
        return (slowness * distance)[..., 0] + (crossed_km * vertical).sum(-1)
