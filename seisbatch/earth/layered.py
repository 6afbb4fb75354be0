"""P-wave times in flat layers over a Moho, for many sources and distances at once."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

_NEWTON_STEPS = 12


@dataclass(frozen=True)
class Layers:
    """Tops and velocities, from the surface down. The last layer is the mantle.

    Methods take a `moho_km` that stretches or cuts the crust's layers from below.
    """

    tops_km: tuple[float, ...]
    vp_km_s: tuple[float, ...]

    @property
    def moho_km(self) -> float:
        return self.tops_km[-1]

    def direct_s(
        self, distance_km: ArrayLike, depth_km: ArrayLike, moho_km: ArrayLike
    ) -> np.ndarray:
        """The first wave that stays in the crust: straight up, or along the top of a layer."""
        above = self._thickness(depth_km, moho_km)
        best = self._ray_s(distance_km, above)
        for top, speed in zip(self.tops_km[1:-1], self.vp_km_s[1:-1], strict=True):
            head = self._head_s(distance_km, 2 * self._thickness(top, moho_km) - above, speed)
            best = np.fmin(
                best, np.where(np.less_equal(depth_km, top) & np.less(top, moho_km), head, np.nan)
            )
        return best

    def pn_s(self, distance_km: ArrayLike, depth_km: ArrayLike, moho_km: ArrayLike) -> np.ndarray:
        """NaN before the critical distance."""
        return self._head_s(distance_km, self._down_and_up(depth_km, moho_km), self.vp_km_s[-1])

    def first_s(
        self, distance_km: ArrayLike, depth_km: ArrayLike, moho_km: ArrayLike
    ) -> np.ndarray:
        where = distance_km, depth_km, moho_km
        return np.fmin(self.direct_s(*where), self.pn_s(*where))

    def pmp_s(self, distance_km: ArrayLike, depth_km: ArrayLike, moho_km: ArrayLike) -> np.ndarray:
        """NaN for a source below the Moho.

        >>> float(Layers((0, 20), (5, 8)).pmp_s(40, 10, 20).round(6))
        10.0
        """
        time_s = self._ray_s(distance_km, self._down_and_up(depth_km, moho_km))
        return np.where(np.less(depth_km, moho_km), time_s, np.nan)

    def _thickness(self, down_to_km: ArrayLike, moho_km: ArrayLike) -> np.ndarray:
        """(..., crustal layers) above a depth."""
        bottom = np.minimum(np.maximum(down_to_km, 1e-3), moho_km)[..., None]
        return np.diff(np.minimum([*self.tops_km[:-1], np.inf], bottom), axis=-1)

    def _down_and_up(self, depth_km: ArrayLike, moho_km: ArrayLike) -> np.ndarray:
        return 2 * self._thickness(moho_km, moho_km) - self._thickness(depth_km, moho_km)

    def _head_s(self, distance_km: ArrayLike, crossed: np.ndarray, speed: float) -> np.ndarray:
        vertical = np.sqrt(np.maximum(np.array(self.vp_km_s[:-1]) ** -2.0 - speed**-2, 1e-18))
        critical_km = (crossed / (speed * vertical)).sum(-1)
        time_s = np.divide(distance_km, speed) + (crossed * vertical).sum(-1)
        return np.where(np.greater_equal(distance_km, critical_km), time_s, np.nan)

    def _ray_s(self, distance_km: ArrayLike, crossed: np.ndarray) -> np.ndarray:
        """Newton's method on the ray's tangent in its fastest layer; distance is concave in it."""
        speed = np.array(self.vp_km_s[:-1])
        fastest = np.where(crossed > 0, speed, 0).max(-1, keepdims=True)
        ratio = np.minimum(speed / fastest, 1)
        distance = np.asarray(distance_km, float)[..., None]
        tangent = 0 * (distance + fastest)
        for _ in range(_NEWTON_STEPS):
            root = np.sqrt(1 + (1 - ratio**2) * tangent**2)
            reach = (crossed * ratio * tangent / root).sum(-1, keepdims=True)
            tangent += (distance - reach) / (crossed * ratio / root**3).sum(-1, keepdims=True)
        slowness = tangent / np.hypot(1, tangent) / fastest
        vertical = np.sqrt(np.maximum(speed**-2.0 - slowness**2, 0))
        return (slowness * distance)[..., 0] + (crossed * vertical).sum(-1)
