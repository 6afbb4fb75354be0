"""Tabulate when PmP would follow P for each trial depth of the Moho, and how much that counts."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from seisbatch.dsp.spectral import ramp
from seisbatch.earth.layered import Layers
from seisbatch.methods.pmp import moho
from seisbatch.methods.pmp.imaging import evidence
from seisbatch.methods.pmp.settings import JobSettings

#: The trial depths are this far apart.
STEP_KM = 0.5
#: They always span these depths, so that a narrow search still sees how rough its stack is.
_ALWAYS_KM = (12, 72)
#: They reach this far beyond `gather.moho_km`, so that a peak at its edge shows as one.
_BEYOND_KM = 3
#: The table ends at this distance, this depth of a source and this depth of the Moho.
MAX_DISTANCE_KM, MAX_SOURCE_KM, _MAX_MOHO_KM = 400, 60, 100
#: Rays are traced at these steps of distance, source depth and Moho depth, which are then cut in
#: so many parts.
_RAY_STEPS_KM, _REFINEMENTS = (4, 1, 2), (2, 2, 4)
#: The lower crust is tried this many standard errors slower and faster than the job has it.
VELOCITY_TRIALS = (0, -1, 1, -2, 2)
#: Before its critical distance PmP is faint, and a record counts only so much.
_PRECRITICAL_WEIGHT = 0.15
#: Pn is a first arrival of its own once it leads the direct P by this much.
_PN_LEAD_S = 0.2


@dataclass(frozen=True)
class Curves:
    """This is PmP's moveout in one crust, for all trial depths of the Moho.

    A path is one distance and one source depth. Paths are numbered in the order of their distances.

    Attributes:
        crust: The crust.
        distance_km: The distances of the table, evenly spaced.
        source_km: Its source depths, evenly spaced.
        moho_km: The trial depths.
        lag_s: The time of PmP after the first P, as (path, trial depth).
        sample: The index of that time in a record's evidence.
        weight: How much the record counts, from 0 to 1, in the same shape.
        behind_pn: Whether Pn comes clearly before the direct P.
    """

    crust: Layers
    distance_km: np.ndarray
    source_km: np.ndarray
    moho_km: np.ndarray
    lag_s: np.ndarray
    sample: np.ndarray
    weight: np.ndarray
    behind_pn: np.ndarray

    def paths(self, distance_km: np.ndarray, source_km: np.ndarray) -> np.ndarray:
        """Return the table's nearest path to each of these. The arguments broadcast."""
        distance, source = (
            np.rint(np.interp(values, axis, np.arange(len(axis)))).astype(np.int32)
            for values, axis in ((distance_km, self.distance_km), (source_km, self.source_km))
        )
        return distance * len(self.source_km) + source


def curves_of(crust: Layers, settings: JobSettings) -> list[Curves]:
    """Return a table for each of the `VELOCITY_TRIALS`. Those of the last job are remembered."""
    prepare = settings.prepare
    nearest_km, farthest_km = prepare.distance_km
    shallowest_km, deepest_km = settings.gather.moho_km
    ranges_km = (
        (
            max(min(nearest_km, MAX_DISTANCE_KM - 10), 1),
            min(max(farthest_km, 10), MAX_DISTANCE_KM),
        ),
        (0, min(max(prepare.depth_km[1], 1), MAX_SOURCE_KM)),
        (
            max(min(shallowest_km - _BEYOND_KM, _ALWAYS_KM[0]), 2),
            min(max(deepest_km + _BEYOND_KM, _ALWAYS_KM[1]), _MAX_MOHO_KM),
        ),
    )
    changes_km_s = settings.cells.lower_vp_error_km_s * np.array(VELOCITY_TRIALS)
    return [_tabulate(moho.changed_crust(crust, lower), *ranges_km) for lower in changes_km_s]


@lru_cache(maxsize=len(VELOCITY_TRIALS))
def _tabulate(crust: Layers, *ranges_km: tuple[float, float]) -> Curves:
    axes = [
        np.arange(np.floor(low), high + step, step)
        for (low, high), step in zip(ranges_km, _RAY_STEPS_KM, strict=True)
    ]
    distance_km, source_km, moho_km = np.ix_(*axes)
    path_km = distance_km, np.minimum(source_km, moho_km - 0.1), moho_km
    pmp_s, direct_s = crust.pmp_s(*path_km), crust.direct_s(*path_km)
    first_s = np.fmin(direct_s, crust.pn_s(*path_km))
    lag_s = pmp_s - first_s

    # The ray's slowness is that of Pn at the critical distance, beyond which PmP is large.
    criticality = np.gradient(pmp_s, axes[0], axis=0) * crust.vp_km_s[-1]
    weight = _PRECRITICAL_WEIGHT + (1 - _PRECRITICAL_WEIGHT) * ramp(criticality, 0.85, 1.05)
    # A record does not count where the direct P, sP or S could pass for PmP.
    weight *= ramp(pmp_s - direct_s, 0.2, 0.4)
    weight *= ramp(np.abs(pmp_s - direct_s - moho.sp_lag_s(crust, source_km)), 0.05, 0.3)
    weight *= ramp((moho.VP_OVER_VS - 1) * first_s - lag_s, 1, 1.5)
    weight *= ramp(evidence.TIME_S[-1] - lag_s, 0, 0.5) * ramp(moho_km - source_km, 1, 3)

    tables = [lag_s, weight, direct_s - first_s]
    for axis, parts in enumerate(_REFINEMENTS):
        tables = [_refined(values, axis, parts) for values in tables]
    axes = [_refined(values, 0, parts) for values, parts in zip(axes, _REFINEMENTS, strict=True)]
    lag_s, weight, pn_lead_s = (values.reshape(-1, len(axes[2])) for values in tables)
    sample = np.rint(lag_s * evidence.RATE_HZ).clip(0, len(evidence.TIME_S) - 1).astype(np.uint8)
    return Curves(crust, axes[0], axes[1], axes[2], lag_s, sample, weight, pn_lead_s > _PN_LEAD_S)


def _refined(values: np.ndarray, axis: int, parts: int) -> np.ndarray:
    """Return the values interpolated linearly, with each step along one axis cut in `parts`.

    >>> _refined(np.array([0, 3, 9]), 0, 3).round(3).tolist()
    [0.0, 1.0, 2.0, 3.0, 5.0, 7.0, 9.0]
    """
    values = np.moveaxis(values, axis, -1).astype(np.float32)
    shares = np.arange(parts, dtype=np.float32) / parts
    between = values[..., :-1, None] + np.diff(values)[..., None] * shares
    fine = np.concatenate([between.reshape(*values.shape[:-1], -1), values[..., -1:]], axis=-1)
    return np.moveaxis(fine, -1, axis)
