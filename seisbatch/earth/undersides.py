"""Reflections from the underside of any depth, against SS or PP, in a radial model.

TauP reflects only at a model's own discontinuities. Here the delay time τ(p) of the four legs is
summed over thin shells, less the two crossings above the reflector, and the travel time is the
least τ(p) + pΔ over the slownesses p.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from seisbatch.earth import radial, resonance, traveltimes
from seisbatch.earth.geometry import RADIUS_KM
from seisbatch.earth.radial import Wave

DEEPEST_KM = 1500.0

_DISTANCES_DEG = np.arange(40.0, 181)
_SHELL_KM = 5.0
_RAYS = 400
#: The slowest ray turns here. The source's depth is allowed for at the velocity there, too.
_SHALLOW_KM = 40.0
#: Gradients are taken over this depth on either side of a discontinuity.
_BESIDE_KM = 50.0
#: They count only if twice its reflection coefficient is more than this.
_LEAST_STEP = 0.01
#: The 410 and the 660 are sought within these depths.
_NAMED_KM = {410: (350, 470), 660: (600, 720)}


@dataclass(frozen=True, eq=False)
class Undersides:
    """Tables of the underside reflections of one wave in one model, as `of` builds them.

    Each table is (distance, reflector's depth), for a source at the surface. The main phase, SS or
    PP, is the reflection at a depth of 0.
    """

    model: str
    wave: Wave
    depths_km: np.ndarray
    _time_s: np.ndarray
    _slowness_s_per_rad: np.ndarray
    _t_star_s: np.ndarray

    def offset_s(
        self, distance_deg: ArrayLike, reflector_km: ArrayLike, source_km: ArrayLike = 0
    ) -> np.ndarray:
        """Return the ray's time from the main phase: negative, or NaN if there is no such ray.

        >>> round(float(of("iasp91", "S").offset_s(125, 410)))
        -156
        """
        speed = traveltimes.speed_km_s(self.model, self.wave, [_SHALLOW_KM])[0]
        reflection_vertical, main_vertical = (
            np.sqrt(np.maximum(speed**-2 - (p / (RADIUS_KM - _SHALLOW_KM)) ** 2, 0))
            for p in self._reflection_and_main(self._slowness_s_per_rad, distance_deg, reflector_km)
        )
        lead_s = np.subtract(*self._reflection_and_main(self._time_s, distance_deg, reflector_km))
        return lead_s - np.asarray(source_km, float) * (reflection_vertical - main_vertical)

    def slowness_s_per_deg(
        self, distance_deg: ArrayLike, reflector_km: ArrayLike = 0
    ) -> np.ndarray:
        """Return the slowness of the reflection from this depth, by default the main phase."""
        return np.radians(self._interpolate(self._slowness_s_per_rad, distance_deg, reflector_km))

    def t_star_s(self, distance_deg: ArrayLike, reflector_km: ArrayLike) -> np.ndarray:
        """Return how much larger the main phase's t* is than the reflection's."""
        return -np.subtract(*self._reflection_and_main(self._t_star_s, distance_deg, reflector_km))

    def resonance_s(self, distance_deg: float, frequency_hz: np.ndarray) -> np.ndarray:
        """Return what the model's own crust adds to the main phase's time; see `resonance`."""
        model = radial.velocities(self.model)
        edges = self.depths_km[: np.searchsorted(self.depths_km, model.moho_depth - 1e-3) + 2]
        middle = (edges[1:] + edges[:-1]) / 2
        slowness = float(self._interpolate(self._slowness_s_per_rad, distance_deg, 0)) / RADIUS_KM
        speed = model.evaluate_below(middle, self.wave.lower())
        density = model.evaluate_below(middle, "r")
        return resonance.delay_s(np.diff(edges), speed, density, slowness, frequency_hz, self.wave)

    def gradient_s(
        self, distance_deg: float, reflector_km: float, frequency_hz: np.ndarray
    ) -> np.ndarray:
        """Return how much earlier a long wave reflects from a discontinuity, for its gradients.

        A gradient that is steeper below than above reflects too, a quarter of a period ahead.
        """
        model = radial.velocities(self.model)
        depths = reflector_km + np.array([-_BESIDE_KM, -1e-3, 1e-3, _BESIDE_KM])
        values = np.array([model.evaluate_below(depths, quantity) for quantity in "rps"])
        slowness = float(self._interpolate(self._slowness_s_per_rad, distance_deg, reflector_km))
        p_sine2, s_sine2 = np.square(
            slowness / (RADIUS_KM - reflector_km) * values[1:].mean(axis=1)
        )
        # Twice the reflection coefficient for small changes in density, Vp and Vs.
        if self.wave == "S":
            weights = (1, 0, 1 - s_sine2 / (1 - s_sine2))
            sine2, speed = s_sine2, values[2].mean()
        else:
            weights = (1 - 4 * s_sine2, 1 / (1 - p_sine2), -8 * s_sine2)
            sine2, speed = p_sine2, values[1].mean()
        above, step, below = weights @ np.diff(np.log(values))
        omega = 2 * np.pi * frequency_hz
        if not step > _LEAST_STEP:
            return 0 * omega
        wavenumber = 2 * omega * np.sqrt(1 - sine2) / speed
        return np.arctan((below - above) / _BESIDE_KM / (step * wavenumber)) / omega

    def _reflection_and_main(
        self, table: np.ndarray, distance_deg: ArrayLike, reflector_km: ArrayLike
    ) -> tuple[np.ndarray, np.ndarray]:
        return self._interpolate(table, distance_deg, reflector_km), self._interpolate(
            table, distance_deg, 0
        )

    def _interpolate(
        self, table: np.ndarray, distance_deg: ArrayLike, depth_km: ArrayLike
    ) -> np.ndarray:
        """Interpolate a table linearly. The result is NaN outside it."""

        def index_on(axis: np.ndarray, values: ArrayLike) -> np.ndarray:
            return np.interp(np.asarray(values, float), axis, np.arange(len(axis)), np.nan, np.nan)

        row, column = np.broadcast_arrays(
            index_on(_DISTANCES_DEG, distance_deg), index_on(self.depths_km, depth_km)
        )
        indices = np.nan_to_num([row.ravel(), column.ravel()])
        interpolated = ndimage.map_coordinates(table, indices, order=1, mode="nearest").reshape(
            row.shape
        )
        return np.where(np.isnan(row + column), np.nan, interpolated)


@cache
def of(model: str, wave: Wave) -> Undersides:
    """Return the tables of a model's underside reflections of P or S. They are built once."""
    velocities = radial.velocities(model)
    discontinuities = np.append(velocities.get_discontinuity_depths(), velocities.cmb_depth)
    edges = np.union1d(
        np.arange(0, discontinuities[-1], _SHELL_KM),
        discontinuities[discontinuities <= discontinuities[-1]],
    )
    middle = (edges[1:] + edges[:-1]) / 2
    speed = velocities.evaluate_below(middle, wave.lower())
    # The slowness in s/rad of a ray that is horizontal at each shell's top, and at its bottom.
    turning_slowness = (RADIUS_KM - np.array([edges[:-1], edges[1:]])) / speed
    ray_slowness = np.linspace(
        turning_slowness[1].min(), turning_slowness[0, middle > _SHALLOW_KM].max(), _RAYS
    )[:, None]
    # In a shell of constant velocity a ray is straight.
    passes = np.cumprod(turning_slowness[1] > ray_slowness, axis=1).astype(bool)
    enters = np.pad(passes[:, :-1], ((0, 0), (1, 0)), constant_values=True)
    clipped = np.maximum(turning_slowness[:, None], ray_slowness)
    time = enters * np.subtract(*np.sqrt(clipped**2 - ray_slowness**2))
    tau = time - enters * ray_slowness * np.subtract(*np.arccos(ray_slowness / clipped))
    count = int(np.searchsorted(edges, DEEPEST_KM))

    def whole_path(per_shell: np.ndarray) -> np.ndarray:
        """Sum over four legs, less the two crossings above each reflector."""
        above = np.pad(per_shell[:, :count].cumsum(axis=1), ((0, 0), (1, 0)))
        return 4 * per_shell.sum(axis=1, keepdims=True) - 2 * above

    reaches = enters[:, : count + 1]
    delays = np.where(reaches, whole_path(tau), np.inf)
    arcs = np.radians(_DISTANCES_DEG)
    columns = np.arange(count + 1)
    best = np.array([(delays + ray_slowness * arc).argmin(axis=0) for arc in arcs])
    exists = np.where(best < reaches.sum(axis=0) - 1, 1, np.nan)  # else it only grazes that depth
    slowness = ray_slowness[best, 0] * exists
    t_star = whole_path(time / radial.quality(model, wave, middle))[best, columns] * exists
    times = delays[best, columns] + slowness * arcs[:, None]
    return Undersides(model, wave, edges[: count + 1], times, slowness, t_star)


@cache
def named_depths_km(model: str) -> tuple[float, float]:
    """Return the depths of the model's 410 and 660 discontinuities.

    They are its largest steps in Vs near those depths, or the nominal depths if it has none.

    >>> named_depths_km("prem")
    (400.0, 670.0)
    """
    velocities = radial.velocities(model)
    discontinuities = velocities.get_discontinuity_depths()
    depths_km = []

    def step(depth_km: float) -> float:
        below, above = velocities.evaluate_below, velocities.evaluate_above
        return float(below(depth_km, "s")[0] - above(depth_km, "s")[0])

    for nominal_km, (top, bottom) in _NAMED_KM.items():
        candidates = discontinuities[(discontinuities >= top) & (discontinuities <= bottom)]
        depths_km.append(float(max(candidates, key=step, default=nominal_km)))
    return depths_km[0], depths_km[1]
