"""What the path of any TauP phase gives beside its time: ellipticity, and where it reflects.

A ray is followed through thin shells. Raising one's top by δr delays it by δr times its vertical
slowness there, raising the bottom advances it likewise, and a gradient within adds a little. In a
rotating Earth every shell is raised by -2/3 ε r P₂(sin latitude), and the sum over all crossings is
the ellipticity correction (Dziewonski and Gilbert). It has three coefficients, which depend on
distance and source depth alone, and so make a table.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from seisbatch.earth import traveltimes
from seisbatch.earth.geometry import RADIUS_KM, SQUASH
from seisbatch.earth.table_cache import cached_table

_SHELL_KM = 25.0
#: Every so many distances of the travel-time tables are traced.
_STRIDE = 5
_DISTANCES_DEG = np.linspace(0, 180, 1800 // _STRIDE + 1)
_ROTATION_RAD_PER_S = 2 * np.pi / 86164.09
_GRAVITATIONAL_CONSTANT = 6.674e-11


@dataclass(frozen=True)
class Legs:
    """What a phase's ray gives for each record. Values are NaN where the phase does not exist.

    Attributes:
        coefficients_s: The coefficients of the ellipticity correction, as (3, records).
        bounce_deg: The arc from the source, along the azimuth to the station, to the ray's deepest
            reflection, or halfway along a ray that has none.
        reflector_km: The depth of that reflection.
        reflector_s_per_km: The ray's delay if that reflector is lowered by 1 km.
        elevation_s_per_km: The ray's delay if the station is raised by 1 km.
    """

    coefficients_s: np.ndarray
    bounce_deg: np.ndarray
    reflector_km: np.ndarray
    reflector_s_per_km: np.ndarray
    elevation_s_per_km: np.ndarray

    def ellipticity_s(self, source_latitude_deg: ArrayLike, azimuth_deg: ArrayLike) -> np.ndarray:
        """Return the ellipticity correction, which is added to the time in a spherical Earth."""
        latitude, azimuth = np.radians(source_latitude_deg), np.radians(azimuth_deg)
        colatitude = np.arctan2(np.cos(latitude), SQUASH * np.sin(latitude))
        azimuth_terms = np.array([np.cos(order * azimuth) for order in range(3)])
        return (self.coefficients_s * _legendre(colatitude) * azimuth_terms).sum(axis=0)


def of(model: str, phase: str, distance_deg: ArrayLike, depth_km: ArrayLike) -> Legs:
    """Return the `Legs` of a phase's first arrival, for these distances and source depths.

    >>> legs = of("prem", "ScP", [50], [0])
    >>> legs.bounce_deg.round(), legs.reflector_km
    (array([13.]), array([2891.]))
    """
    distance = np.asarray(distance_deg, float)

    def at_node(node_km: float) -> np.ndarray:
        table = _table(model, phase, node_km)
        known = np.isfinite(table[0])
        if not known.any():
            return np.full((len(table), *distance.shape), np.nan)
        exists = np.interp(distance, _DISTANCES_DEG, known) > 0
        values = [np.interp(distance, _DISTANCES_DEG[known], row[known]) for row in table]
        return np.where(exists, values, np.nan)

    fields = traveltimes.blend(model, depth_km, at_node, (7, *distance.shape))
    return Legs(fields[:3], *fields[3:])


def _legendre(angle: np.ndarray) -> np.ndarray:
    """Return Schmidt's semi-normalised Legendre functions of degree 2 and orders 0, 1 and 2."""
    cosine, sine = np.cos(angle), np.sin(angle)
    return np.array([1.5 * cosine**2 - 0.5, 3**0.5 * cosine * sine, 3**0.5 / 2 * sine**2])


@cache
def _flattening(model: str) -> tuple[np.ndarray, np.ndarray]:
    """Return radii in km, and the hydrostatic ε at each from the model's density, after Radau."""
    edges = np.linspace(0, RADIUS_KM, 3001)
    middle = (edges[1:] + edges[:-1]) / 2
    radius = edges[1:]
    density = 1e3 * traveltimes.velocity_model(model).evaluate_below(RADIUS_KM - middle, "r")
    mass, inertia = (np.cumsum(density * np.diff(edges**n)) * 4 * np.pi / n for n in (3, 5))
    growth = 6.25 * (1 - inertia / (mass * radius**2)) ** 2 - 1  # d ln ε / d ln r
    spin = _ROTATION_RAD_PER_S**2 * RADIUS_KM**3 / (_GRAVITATIONAL_CONSTANT * mass[-1])
    logarithm = np.cumsum(growth * np.diff(edges) / middle)
    return radius, 2.5 * spin / (growth[-1] + 2) * np.exp(logarithm - logarithm[-1])


@cached_table
def _table(model: str, phase: str, depth_km: float) -> np.ndarray:
    """Return the fields of `Legs` for one source depth, as (7, distances)."""
    curve, member = traveltimes.earliest(model, phase, depth_km)
    _, slowness, arc = curve[..., ::_STRIDE]
    member = member[..., ::_STRIDE]
    table = np.full((7, len(arc)), np.nan)
    for number, name in enumerate(traveltimes.family(phase)):
        rays = np.isfinite(arc) & (member == number)
        if rays.any():
            table[:, rays] = _trace(model, name, depth_km, slowness[rays], np.radians(arc[rays]))
    return table


def _trace(
    model: str, name: str, depth_km: float, slowness: np.ndarray, arc: np.ndarray
) -> np.ndarray:
    """Return the fields of `Legs` as (7, rays), for slownesses in s/° and arcs in radians."""
    ray_parameter = np.degrees(np.abs(slowness))[:, None]
    radii, speed, down, reached = _shells(model, name, depth_km, ray_parameter)
    # For each crossing of a shell: r times the vertical slowness, at its top and at its bottom.
    vertical = reached * np.sqrt(np.maximum((radii / speed)[:, None] ** 2 - ray_parameter**2, 0))
    power = 1 - np.log(speed[0] / speed[1]) / np.log(radii[0] / radii[1])  # r / v goes as r^power
    arc_steps = np.subtract(*np.arctan2(vertical, ray_parameter + 1e-9)) / power
    if "diff" in name:  # the rest of the way is along the core
        arc_steps[:, radii[1].argmin()] += arc - arc_steps.sum(axis=1)
    ends = np.cumsum(arc_steps, axis=1) * (arc / np.maximum(arc_steps.sum(axis=1), 1e-12))[:, None]
    starts = np.pad(ends[:, :-1], ((0, 0), (1, 0)))
    angles = np.where(down, [starts, ends], [ends, starts])
    raised = -2 / 3 * np.interp(radii, *_flattening(model))[:, None] * _legendre(angles)
    at_edges = raised[:, 0] * vertical[0] - raised[:, 1] * vertical[1]
    within = raised.mean(axis=1) * (1 / power - 1) * (vertical[0] - vertical[1])
    coefficients = (at_edges + within).sum(axis=2)
    direction = np.where(slowness < 0, -1, 1)
    coefficients[1] *= direction

    rows = np.arange(len(arc))
    per_km = vertical / radii[:, None]
    bounce = arc / 2
    reflector_km = np.zeros(len(arc))
    s_per_km = np.zeros(len(arc))
    # Visit the ray's reversals from the top down, so that its deepest reflection is kept.
    turns = np.flatnonzero(down[1:] != down[:-1])
    for turn in turns[np.argsort(-radii[down[turns].astype(int), turns], kind="stable")]:
        side = int(down[turn])  # the shell's bottom for a ray on its way down
        rate = (per_km[side, :, turn] + per_km[side, :, turn + 1]) * (1 if side else -1)
        hit = vertical[side, :, turn] > 0
        bounce[hit] = ends[hit, turn]
        s_per_km[hit] = rate[hit]
        reflector_km[hit] = RADIUS_KM - radii[side, turn]
    return np.array(
        [*coefficients, direction * np.degrees(bounce), reflector_km, s_per_km, per_km[0, rows, -1]]
    )


def _shells(
    model: str, name: str, depth_km: float, ray_parameter: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return the shells that a phase crosses, in order, for ray parameters (rays, 1) in s/rad.

    Returns:
        The radii and the velocities at their top and bottom, each as (2, crossings); whether each
        crossing is downwards; and whether each ray gets there, as (rays, crossings).
    """
    rays = traveltimes.rays_of(model, name, depth_km)
    velocities = traveltimes.velocity_model(model)
    parts = []
    for number, down, is_p in zip(rays.branch_seq, rays.down_going, rays.wave_type, strict=True):
        branch = rays.tau_model.get_tau_branch(number, is_p)
        count = int(np.ceil((branch.bot_depth - branch.top_depth) / _SHELL_KM))
        edges = np.linspace(branch.top_depth, branch.bot_depth, count + 1)
        below, above = velocities.evaluate_below, velocities.evaluate_above
        p_km_s = np.array([below(edges[:-1], "p"), above(edges[1:], "p")])
        s_km_s = np.array([below(edges[:-1], "s"), above(edges[1:], "s")])
        speed = np.where(is_p | (s_km_s == 0), p_km_s, s_km_s)  # in a fluid every wave is P
        radii = np.maximum(RADIUS_KM - np.array([edges[:-1], edges[1:]]), 0.1)
        turned = np.cumsum(radii[1] / speed[1] <= ray_parameter, axis=1)
        reached = np.pad(turned[:, :-1], ((0, 0), (1, 0))) == 0
        reached &= branch.max_ray_param >= ray_parameter * (
            1 - 1e-6
        )  # else it has turned above this branch
        order = slice(None, None, 1 if down else -1)
        parts.append((radii[:, order], speed[:, order], np.full(count, down), reached[:, order]))
    radii, speed, downwards, reached = (
        np.concatenate(arrays, -1) for arrays in zip(*parts, strict=True)
    )
    return radii, speed, downwards, reached
