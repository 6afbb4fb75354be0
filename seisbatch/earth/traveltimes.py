"""Travel-time tables built with TauP: one curve per source depth, then interpolation.

A TauP query costs tens of milliseconds, nearly all of it in preparing the source depth. A table
pays that once per depth node, on first use, and needs no cache on disk.
"""

from functools import cache, lru_cache
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from seisbatch.earth.geometry import RADIUS_KM
from seisbatch.errors import SeisbatchError

EarthModel = Literal["prem", "iasp91", "ak135"]

_DISTANCES_DEG = np.linspace(0, 180, 1801)
_DEEPEST_KM = 800.0


@cache
def _taup(model: str) -> Any:
    from obspy.taup import TauPyModel  # slow to import, and many commands never need it

    return TauPyModel(model).model


@cache
def _depth_nodes_km(model: str) -> np.ndarray:
    """Time is nearly linear in depth, except across the model's discontinuities."""
    jumps = _taup(model).s_mod.v_mod.get_discontinuity_depths()
    return np.union1d(np.arange(0, _DEEPEST_KM + 1, 25), jumps[jumps < _DEEPEST_KM])


def _just_below(phase: str) -> float:
    """A ray that leaves upwards needs a source below the surface."""
    return 0.01 if phase[0].islower() else 0.0


@cache
def _curve(model: str, phase: str, depth_km: float) -> np.ndarray:
    """Time and slowness (2, distances) of the first arrival over the minor arc, or NaN."""
    from obspy.taup.seismic_phase import SeismicPhase

    rays = SeismicPhase(phase, _taup(model).depth_correct(depth_km or _just_below(phase)))
    arc, time, slowness = np.degrees(rays.dist), rays.time, np.radians(rays.ray_param)
    curve = np.full((2, len(_DISTANCES_DEG)), np.inf)
    for i in np.flatnonzero(np.diff(arc)):
        if slowness[i] == slowness[i + 1] and len(arc) > 2:
            continue  # TauP's mark for a shadow zone
        low, high = sorted(arc[i : i + 2])
        span = np.flatnonzero((low <= _DISTANCES_DEG) & (high >= _DISTANCES_DEG))
        # Slowness is the derivative of time, so neighbouring rays fix a cubic between them.
        width = arc[i + 1] - arc[i]
        u = (_DISTANCES_DEG[span] - arc[i]) / width
        chord = time[i + 1] - time[i]
        bend = (1 - u) * (slowness[i] * width - chord) - u * (slowness[i + 1] * width - chord)
        branch = np.stack(
            [time[i] + u * chord + u * (1 - u) * bend, (1 - u) * slowness[i] + u * slowness[i + 1]]
        )
        earlier = branch[0] < curve[0, span]
        curve[:, span[earlier]] = branch[:, earlier]
    return np.where(np.isfinite(curve), curve, np.nan)


def _lookup(
    row: int, model: str, phase: str, distance_deg: ArrayLike, depth_km: ArrayLike
) -> np.ndarray:
    nodes = _depth_nodes_km(model)
    distance, depth = np.broadcast_arrays(np.asarray(distance_deg, float), depth_km)
    position = np.interp(depth, nodes, np.arange(len(nodes)))
    total = np.zeros(distance.shape)
    for node in range(
        int(position.min(initial=len(nodes))), int(np.ceil(position.max(initial=0))) + 1
    ):
        weight = 1 - np.abs(position - node)
        if (weight > 0).any():
            values = np.interp(
                distance, _DISTANCES_DEG, _curve(model, phase, float(nodes[node]))[row]
            )
            total += np.where(weight > 0, weight * values, 0)
    return total


def time_s(model: str, phase: str, distance_deg: ArrayLike, depth_km: ArrayLike = 0) -> np.ndarray:
    """First arrival of a TauP phase, or NaN where it does not exist.

    >>> lead = time_s("iasp91", "SS", 125) - time_s("iasp91", "S^410S", 125)
    >>> round(float(lead), 1)
    156.1
    """
    return _lookup(0, model, phase, distance_deg, depth_km)


def first_s(model: str, phase: str, distance_deg: float, depth_km: float) -> float:
    """`time_s` of one record, with P and S meaning the first wave of their kind."""
    column, rest = divmod(min(distance_deg, 179.9999) * 10, 1)
    times = _first_curve(model, phase, depth_km)
    near, far = times.item(int(column)), times.item(int(column) + 1)
    return near + rest * (far - near)


@lru_cache(maxsize=256)  # an event's records come together, and share their depth
def _first_curve(model: str, phase: str, depth_km: float) -> np.ndarray:
    names = (phase, phase.lower(), f"{phase}diff") if phase in ("P", "S") else (phase,)
    nodes = _depth_nodes_km(model)
    upper, share = divmod(float(np.interp(depth_km, nodes, np.arange(len(nodes)))), 1)
    times = [
        weight * np.fmin.reduce([_curve(model, name, float(nodes[node]))[0] for name in names])
        for node, weight in ((int(upper), 1 - share), (int(upper) + 1, share))
        if weight
    ]
    return np.sum(times, axis=0)


def check_phase(model: str, phase: str) -> None:
    try:
        known = np.isfinite(_curve(model, phase, 25.0)).any()
    except Exception:  # TauP's parser raises several types
        known = False
    if not known:
        raise SeisbatchError(
            f"TauP knows no phase {phase!r} in {model}", "Give a name such as PcP; case matters."
        )


def slowness_s_per_deg(
    model: str, phase: str, distance_deg: ArrayLike, depth_km: ArrayLike = 0
) -> np.ndarray:
    return _lookup(1, model, phase, distance_deg, depth_km)


def shear_velocity_km_s(model: str, depth_km: ArrayLike) -> np.ndarray:
    return _taup(model).s_mod.v_mod.evaluate_below(np.asarray(depth_km, float), "s")


def vertical_slowness_s_per_km(
    velocity_km_s: ArrayLike, depth_km: ArrayLike, slowness: ArrayLike
) -> np.ndarray:
    """Of a ray with `slowness` in s/°; zero below its turning point."""
    horizontal = np.degrees(slowness) / (RADIUS_KM - np.asarray(depth_km, float))
    return np.sqrt(np.maximum(np.asarray(velocity_km_s, float) ** -2 - horizontal**2, 0))


def two_way_s(
    model: str, top_km: ArrayLike, bottom_km: ArrayLike, slowness: ArrayLike
) -> np.ndarray:
    """Delay of an S wave that crosses from `top_km` to `bottom_km` and back.

    It is negative if `bottom_km` is the shallower. `slowness` is in s/°.
    """
    top, bottom, ray = (
        v[..., None].astype(float) for v in np.broadcast_arrays(top_km, bottom_km, slowness)
    )
    steps = 32
    depths = top + (bottom - top) * (np.arange(steps) + 0.5) / steps
    velocity = shear_velocity_km_s(model, depths.ravel()).reshape(depths.shape)
    return 2 * (vertical_slowness_s_per_km(velocity, depths, ray) * (bottom - top)).mean(-1)
