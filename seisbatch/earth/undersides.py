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
_SHELL_KM, _RAYS = 5.0, 400
#: The slowest ray turns here. The source's depth is allowed for at the velocity there, too.
_SHALLOW_KM = 40.0
#: Gradients are taken over this depth on either side of a step, if it reflects this much.
_BESIDE_KM, _LEAST_STEP = 50.0, 0.01
#: The 410 and the 660 are sought within these depths.
_NAMED_KM = {410: (350, 470), 660: (600, 720)}


@dataclass(frozen=True, eq=False)
class Undersides:
    """The tables are (distance, reflector's depth), for a source at the surface."""

    model: str
    wave: Wave
    depths_km: np.ndarray
    _time_s: np.ndarray
    _slowness_s_per_rad: np.ndarray
    _t_star_s: np.ndarray

    def offset_s(
        self, distance_deg: ArrayLike, reflector_km: ArrayLike, source_km: ArrayLike = 0
    ) -> np.ndarray:
        """The ray's time from the main phase: a negative number, or NaN if there is no such ray.

        >>> round(float(of("iasp91", "S").offset_s(125, 410)))
        -156
        """
        speed = traveltimes.speed_km_s(self.model, self.wave, [_SHALLOW_KM])[0]
        own, main = (
            np.sqrt(np.maximum(speed**-2 - (p / (RADIUS_KM - _SHALLOW_KM)) ** 2, 0))
            for p in self._both(self._slowness_s_per_rad, distance_deg, reflector_km)
        )
        lead_s = np.subtract(*self._both(self._time_s, distance_deg, reflector_km))
        return lead_s - np.asarray(source_km, float) * (own - main)

    def slowness_s_per_deg(
        self, distance_deg: ArrayLike, reflector_km: ArrayLike = 0
    ) -> np.ndarray:
        return np.radians(self._at(self._slowness_s_per_rad, distance_deg, reflector_km))

    def t_star_s(self, distance_deg: ArrayLike, reflector_km: ArrayLike) -> np.ndarray:
        """How much more the main phase is attenuated than the reflection."""
        return -np.subtract(*self._both(self._t_star_s, distance_deg, reflector_km))

    def resonance_s(self, distance_deg: float, frequency_hz: np.ndarray) -> np.ndarray:
        """What the model's own crust adds to the main phase's time; see `resonance`."""
        model = radial.velocities(self.model)
        edges = self.depths_km[: np.searchsorted(self.depths_km, model.moho_depth - 1e-3) + 2]
        middle = (edges[1:] + edges[:-1]) / 2
        slowness = float(self._at(self._slowness_s_per_rad, distance_deg, 0)) / RADIUS_KM
        speed, density = (model.evaluate_below(middle, own) for own in (self.wave.lower(), "r"))
        return resonance.delay_s(np.diff(edges), speed, density, slowness, frequency_hz, self.wave)

    def gradient_s(
        self, distance_deg: float, reflector_km: float, frequency_hz: np.ndarray
    ) -> np.ndarray:
        """How much earlier a long wave comes from a step of the model, for the gradients there.

        A gradient that is steeper below than above reflects too, a quarter of a period ahead.
        """
        model = radial.velocities(self.model)
        depths = reflector_km + np.array([-_BESIDE_KM, -1e-3, 1e-3, _BESIDE_KM])
        values = np.array([model.evaluate_below(depths, own) for own in "rps"])
        ray = float(self._at(self._slowness_s_per_rad, distance_deg, reflector_km))
        p_sine2, s_sine2 = np.square(ray / (RADIUS_KM - reflector_km) * values[1:].mean(axis=1))
        # Twice the reflection coefficient for small changes in density, Vp and Vs.
        if self.wave == "S":
            weights, sine2, speed = (1, 0, 1 - s_sine2 / (1 - s_sine2)), s_sine2, values[2].mean()
        else:
            weights = (1 - 4 * s_sine2, 1 / (1 - p_sine2), -8 * s_sine2)
            sine2, speed = p_sine2, values[1].mean()
        above, step, below = weights @ np.diff(np.log(values))
        omega = 2 * np.pi * frequency_hz
        if not step > _LEAST_STEP:
            return 0 * omega
        wavenumber = 2 * omega * np.sqrt(1 - sine2) / speed
        return np.arctan((below - above) / _BESIDE_KM / (step * wavenumber)) / omega

    def _both(
        self, table: np.ndarray, distance_deg: ArrayLike, reflector_km: ArrayLike
    ) -> tuple[np.ndarray, np.ndarray]:
        return self._at(table, distance_deg, reflector_km), self._at(table, distance_deg, 0)

    def _at(self, table: np.ndarray, distance_deg: ArrayLike, depth_km: ArrayLike) -> np.ndarray:
        row, column = np.broadcast_arrays(
            *(
                np.interp(np.asarray(own, float), axis, np.arange(len(axis)), np.nan, np.nan)
                for own, axis in ((distance_deg, _DISTANCES_DEG), (depth_km, self.depths_km))
            )
        )
        places = np.nan_to_num([row.ravel(), column.ravel()])
        found = ndimage.map_coordinates(table, places, order=1, mode="nearest").reshape(row.shape)
        return np.where(np.isnan(row + column), np.nan, found)


@cache
def of(model: str, wave: Wave) -> Undersides:
    velocities = radial.velocities(model)
    jumps = np.append(velocities.get_discontinuity_depths(), velocities.cmb_depth)
    edges = np.union1d(np.arange(0, jumps[-1], _SHELL_KM), jumps[jumps <= jumps[-1]])
    middle = (edges[1:] + edges[:-1]) / 2
    speed = velocities.evaluate_below(middle, wave.lower())
    level = (RADIUS_KM - np.array([edges[:-1], edges[1:]])) / speed  # a level ray's slowness
    ray = np.linspace(level[1].min(), level[0, middle > _SHALLOW_KM].max(), _RAYS)[:, None]
    # In a shell of constant velocity a ray is straight.
    passes = np.cumprod(level[1] > ray, axis=1).astype(bool)
    enters = np.pad(passes[:, :-1], ((0, 0), (1, 0)), constant_values=True)
    clipped = np.maximum(level[:, None], ray)
    time = enters * np.subtract(*np.sqrt(clipped**2 - ray**2))
    tau = time - enters * ray * np.subtract(*np.arccos(ray / clipped))
    count = int(np.searchsorted(edges, DEEPEST_KM))

    def whole_path(per_shell: np.ndarray) -> np.ndarray:
        above = np.pad(per_shell[:, :count].cumsum(axis=1), ((0, 0), (1, 0)))
        return 4 * per_shell.sum(axis=1, keepdims=True) - 2 * above

    reaches = enters[:, : count + 1]
    delays = np.where(reaches, whole_path(tau), np.inf)
    arcs, columns = np.radians(_DISTANCES_DEG), np.arange(count + 1)
    best = np.array([(delays + ray * arc).argmin(axis=0) for arc in arcs])
    exists = np.where(best < reaches.sum(axis=0) - 1, 1, np.nan)  # else it only grazes that depth
    slowness = ray[best, 0] * exists
    t_star = whole_path(time / radial.quality(model, wave, middle))[best, columns] * exists
    times = delays[best, columns] + slowness * arcs[:, None]
    return Undersides(model, wave, edges[: count + 1], times, slowness, t_star)


@cache
def named_depths_km(model: str) -> tuple[float, float]:
    """The model's own 410 and 660: its largest steps near those depths, if it has any.

    >>> named_depths_km("prem")
    (400.0, 670.0)
    """
    velocities = radial.velocities(model)
    jumps, found = velocities.get_discontinuity_depths(), []

    def step(depth_km: float) -> float:
        below, above = velocities.evaluate_below, velocities.evaluate_above
        return float(below(depth_km, "s")[0] - above(depth_km, "s")[0])

    for usual, (top, bottom) in _NAMED_KM.items():
        near = jumps[(jumps >= top) & (jumps <= bottom)]
        found.append(float(max(near, key=step, default=usual)))
    return found[0], found[1]
