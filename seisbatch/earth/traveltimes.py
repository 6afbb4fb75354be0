"""Travel-time tables built with TauP: one curve per source depth, then interpolation.

A TauP query costs tens of milliseconds, nearly all of it in preparing the source depth. A table
pays that once per depth node, on first use, and a job keeps it for its later runs. Near the source,
times bend too sharply for a table, and TauP itself is asked.
"""

import math
from collections.abc import Callable
from functools import cache, lru_cache
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from seisbatch.earth import radial
from seisbatch.earth.geometry import RADIUS_KM
from seisbatch.earth.table_cache import cached_table
from seisbatch.errors import SeisbatchError

EarthModel = Literal["prem", "iasp91", "ak135"]

_DISTANCES_DEG = np.linspace(0, 180, 1801)
_DEEPEST_KM = 800.0
#: Within this distance, rays that stay above the core are not looked up but traced.
_NEAR_DEG = 9.0
#: Names that stand for the first of several TauP phases.
_FAMILIES = {
    "P": ("P", "p", "Pdiff"),
    "S": ("S", "s", "Sdiff"),
    "P'P'": ("PKPPKP", "PKIKPPKIKP"),
    "P'P'df": ("PKIKPPKIKP",),
}


def family(phase: str) -> tuple[str, ...]:
    """Return the TauP phases that a name stands for, such as P, p and Pdiff for "P"."""
    return _FAMILIES.get(phase.replace("\N{PRIME}", "'"), (phase,))


@cache
def depth_nodes_km(model: str) -> np.ndarray:
    """Return the source depths of the tables: every 25 km, and the model's discontinuities.

    Between those, time is nearly linear in depth.
    """
    discontinuities = velocity_model(model).get_discontinuity_depths()
    return np.union1d(
        np.arange(0, _DEEPEST_KM + 1, 25), discontinuities[discontinuities < _DEEPEST_KM]
    )


def _shallowest_source_km(phase: str) -> float:
    """Return the depth that stands for 0 km. A ray that leaves upwards needs a buried source."""
    return 0.01 if phase[0].islower() else 0.0


@lru_cache(maxsize=256)
def rays_of(model: str, phase: str, depth_km: float) -> Any:
    """Return TauP's `SeismicPhase` for a source at this depth."""
    from obspy.taup.seismic_phase import SeismicPhase

    return SeismicPhase(
        phase, radial.tau_model(model).depth_correct(depth_km or _shallowest_source_km(phase))
    )


@cached_table
def curve(model: str, phase: str, depth_km: float) -> np.ndarray:
    """Return the first arrival's time, slowness and arc travelled, as (3, distances).

    They are in s, s/° and degrees, every 0.1° from 0° to 180°, and NaN where the phase does not
    exist. Beyond an arc of 180° a ray comes round from the far side, and its slowness is negative.
    """
    rays = rays_of(model, phase, depth_km)
    arc = np.degrees(rays.dist)
    time = rays.time
    slowness = np.radians(rays.ray_param)
    low, high = np.sort([arc[:-1], arc[1:]], axis=0)
    illuminated = (np.diff(slowness) != 0) | (
        len(arc) <= 2
    )  # equal ones are TauP's mark for a shadow zone
    table = np.full((3, len(_DISTANCES_DEG)), np.nan)
    for lap in range(int(arc.max(initial=0) // 180) + 1):
        sign = -1 if lap % 2 else 1
        travelled = 360 * ((lap + 1) // 2) + sign * _DISTANCES_DEG
        # List each pair of neighbouring rays (i, i + 1) with each column that lies between them.
        first = np.searchsorted(travelled[::sign], low)
        sizes = (np.searchsorted(travelled[::sign], high, "right") - first) * (
            illuminated & (low < high)
        )
        i = np.repeat(np.arange(len(low)), sizes)
        in_order_of_arc = np.arange(len(travelled))[::sign]
        column = in_order_of_arc[np.arange(len(i)) + (first + sizes - sizes.cumsum())[i]]
        # Slowness is the derivative of time, so neighbouring rays fix a cubic between them.
        width = arc[i + 1] - arc[i]
        u = (travelled[column] - arc[i]) / width
        chord = time[i + 1] - time[i]
        bend = (1 - u) * (slowness[i] * width - chord) - u * (slowness[i + 1] * width - chord)
        branch_slowness = sign * ((1 - u) * slowness[i] + u * slowness[i + 1])
        branches = np.stack(
            [time[i] + u * chord + u * (1 - u) * bend, branch_slowness, travelled[column]]
        )
        # Keep the earliest branch at each distance, unless an earlier lap has a quicker one.
        order = np.argsort(branches[0], kind="stable")
        best = order[np.unique(column[order], return_index=True)[1]]
        best = best[~(table[0, column[best]] <= branches[0, best])]
        table[:, column[best]] = branches[:, best]
    return table


def blend(
    model: str, depth_km: ArrayLike, at_node: Callable[[float], np.ndarray], shape: tuple[int, ...]
) -> np.ndarray:
    """Interpolate values to source depths, from the depth nodes on either side.

    `at_node` returns the values, of this `shape`, for one node's depth in km. A depth of NaN gives
    NaN.
    """
    nodes = depth_nodes_km(model)
    position = np.interp(np.asarray(depth_km, float), nodes, np.arange(len(nodes)))
    total = np.zeros(shape)
    known = position[np.isfinite(position)]
    for node in np.union1d(np.floor(known), np.ceil(known)).astype(int):
        weight = 1 - np.abs(position - node)
        total += np.where(weight > 0, weight * at_node(float(nodes[node])), 0)
    return np.where(np.isnan(position), np.nan, total)


def _lookup(
    row: int, model: str, phase: str, distance_deg: ArrayLike, depth_km: ArrayLike
) -> np.ndarray:
    """Interpolate one row of `curve` in distance and depth. Times near the source are traced."""
    distance, depth = np.broadcast_arrays(np.asarray(distance_deg, float), depth_km)

    def at_node(node_km: float) -> np.ndarray:
        return np.interp(distance, _DISTANCES_DEG, curve(model, phase, node_km)[row])

    values = blend(model, depth, at_node, distance.shape)
    if row == 0 and _stays_shallow(phase):
        for index in map(tuple, np.argwhere((distance < _NEAR_DEG) & np.isfinite(depth))):
            values[index] = _traced_s(model, (phase,), float(distance[index]), float(depth[index]))
    return values


def _stays_shallow(phase: str) -> bool:
    """Return whether a phase stays above the core."""
    return not set(phase) & set("cKIJ'\N{PRIME}")


@lru_cache(maxsize=4096)  # a record's window and each of its decoys ask for the same times
def _traced_s(model: str, names: tuple[str, ...], distance_deg: float, depth_km: float) -> float:
    """Return TauP's own time for the earliest of some phases, or NaN if there is none."""
    phases = (rays_of(model, name, min(max(depth_km, 0), _DEEPEST_KM)) for name in names)
    times_s = (arrival.time for phase in phases for arrival in phase.calc_time(distance_deg))
    return min(times_s, default=math.nan)


def time_s(model: str, phase: str, distance_deg: ArrayLike, depth_km: ArrayLike = 0) -> np.ndarray:
    """Return the time of a TauP phase's first arrival, or NaN where it does not exist.

    >>> lead = time_s("iasp91", "SS", 125) - time_s("iasp91", "S^410S", 125)
    >>> round(float(lead), 1)
    156.1
    """
    return _lookup(0, model, phase, distance_deg, depth_km)


def first_s(model: str, phase: str, distance_deg: float, depth_km: float) -> float:
    """Return the travel time of a phase for one record.

    Args:
        model: A model that TauP ships, such as "prem", "iasp91" or "ak135", or the path of a file.
        phase: A TauP phase, such as "PcP". Unlike in `time_s`, "P" and "S" mean the first wave of
            their kind, be it direct, upgoing or diffracted.
        distance_deg: The epicentral distance, which must not be NaN.
        depth_km: The depth of the source. One outside 0 to 800 km is taken to be at that limit.

    Returns:
        The seconds from the origin to the first arrival, or NaN if the phase does not exist there.

    >>> round(first_s("iasp91", "P", 60, 0))
    608
    """
    if distance_deg < _NEAR_DEG and _stays_shallow(phase):
        return _traced_s(model, family(phase), distance_deg, depth_km)
    return _first_value(0, model, phase, distance_deg, depth_km)


def rough_first_s(model: str, phase: str, distance_deg: float, depth_km: float) -> float:
    """Return `first_s` from the tables alone, which near the source is rougher and far quicker."""
    return _first_value(0, model, phase, distance_deg, depth_km)


def first_slowness(model: str, phase: str, distance_deg: float, depth_km: float) -> float:
    """Return the slowness in s/° of the arrival that `first_s` times.

    It is negative for a ray that comes round from the far side.
    """
    return _first_value(1, model, phase, distance_deg, depth_km)


def _first_value(row: int, model: str, phase: str, distance_deg: float, depth_km: float) -> float:
    column, fraction = divmod(min(distance_deg, 179.9999) * 10, 1)
    values = _first_curve(model, phase, depth_km)
    near, far = values.item(row, int(column)), values.item(row, int(column) + 1)
    return near + fraction * (far - near)


def earliest(model: str, phase: str, node_km: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the `curve` of a family's first arrival, and which member that is at each distance."""
    curves = np.array([curve(model, name, node_km) for name in family(phase)])
    member = np.nan_to_num(curves[:, 0], nan=np.inf).argmin(axis=0)
    return curves[member, :, np.arange(len(member))].T, member


@lru_cache(maxsize=256)  # an event's records come together, and share their depth
def _first_curve(model: str, phase: str, depth_km: float) -> np.ndarray:
    shape = 3, len(_DISTANCES_DEG)
    return blend(model, depth_km, lambda node_km: earliest(model, phase, node_km)[0], shape)


def check_phase(model: str, phase: str) -> None:
    """Raise `SeisbatchError` if TauP does not know the phase in this model."""
    try:
        known = any(len(rays_of(model, name, 25.0).dist) for name in family(phase))
    except Exception:  # TauP's parser raises several types
        known = False
    if not known:
        raise SeisbatchError(
            f"TauP knows no phase {phase!r} in {model}", "Give a name such as PcP; case matters."
        )


def velocity_model(model: str) -> Any:
    """Return TauP's `VelocityModel` for a name or a file."""
    return radial.velocities(model)


def slowness_s_per_deg(
    model: str, phase: str, distance_deg: ArrayLike, depth_km: ArrayLike = 0
) -> np.ndarray:
    """Return the slowness of a TauP phase's first arrival, or NaN where it does not exist."""
    return _lookup(1, model, phase, distance_deg, depth_km)


def speed_km_s(model: str, wave: radial.Wave, depth_km: ArrayLike) -> np.ndarray:
    """Return the model's P or S velocity just below each depth."""
    return velocity_model(model).evaluate_below(np.asarray(depth_km, float), wave.lower())


def vertical_slowness_s_per_km(
    velocity_km_s: ArrayLike, depth_km: ArrayLike, slowness: ArrayLike
) -> np.ndarray:
    """Return the vertical slowness of a ray with `slowness` in s/°, or 0 below where it turns."""
    horizontal = np.degrees(slowness) / (RADIUS_KM - np.asarray(depth_km, float))
    return np.sqrt(np.maximum(np.asarray(velocity_km_s, float) ** -2 - horizontal**2, 0))


def two_way_s(
    model: str,
    top_km: ArrayLike,
    bottom_km: ArrayLike,
    slowness: ArrayLike,
    wave: radial.Wave = "S",
) -> np.ndarray:
    """Return the delay of a wave that crosses from `top_km` to `bottom_km` and back.

    It is negative if `bottom_km` is the shallower. `slowness` is in s/°.
    """
    top, bottom, ray_slowness = (
        values[..., None].astype(float)
        for values in np.broadcast_arrays(top_km, bottom_km, slowness)
    )
    steps = 32
    depths = top + (bottom - top) * (np.arange(steps) + 0.5) / steps
    velocity = speed_km_s(model, wave, depths.ravel()).reshape(depths.shape)
    return 2 * (vertical_slowness_s_per_km(velocity, depths, ray_slowness) * (bottom - top)).mean(
        -1
    )
