"""What is known of a source's depth, and how far its doubt moves each phase."""

import math
from dataclasses import dataclass
from functools import lru_cache

from seisbatch.earth import traveltimes
from seisbatch.earth.radial import Wave
from seisbatch.methods.onset.settings import JobSettings

#: A source above this depth is taken for an explosion, whose depth is known.
EXPLOSION_KM = 1.0
#: This is the standard error of a depth from pP and sP. It comes from the crust where they bounce.
MEASURED_ERROR_KM = 5.0
#: A depth phase that follows its parent by less than this is part of the parent's pulse.
MERGED_S = 3.0
#: Nearer than this, the reference phase runs through the upper mantle, and a steep later phase does
#: not. So many seconds of its residual may then be its own.
_REGIONAL_DEG, _REGIONAL_S = 25.0, 3.0
#: The change of a time with depth hardly depends on the slowness, so these serve at all distances.
_SLOWNESS_S_PER_DEG = {"core": 3.5, "P": 6.5, "S": 12.0}


@dataclass(frozen=True)
class SourceDepth:
    """This is a source's depth in the catalogue, our best estimate of it, and that one's error."""

    model: str
    stated_km: float
    best_km: float
    error_km: float

    @staticmethod
    def of(job: JobSettings, stated_km: float, measured_km: float = math.nan) -> "SourceDepth":
        """Return what is known of a source, whose depth the beams may have measured."""
        model = job.prepare.model
        if math.isfinite(measured_km):
            return SourceDepth(model, stated_km, measured_km, MEASURED_ERROR_KM)
        if not stated_km >= EXPLOSION_KM:
            return SourceDepth(model, 0, 0, 0)
        return SourceDepth(model, stated_km, stated_km, job.errors.source_depth_km)

    def delays_s(self, phase: str, reference: str) -> tuple[float, float, float]:
        """Return how much later than the stated depth predicts a phase may follow `reference`.

        The three values are the least, the likeliest and the greatest, within two errors.

        >>> [round(delay_s) for delay_s in SourceDepth("prem", 120, 120, 15).delays_s("pP", "P")]
        [-7, 0, 7]
        """
        return _delays_s(self, phase, reference)

    def reach_s(self, phase: str, reference: str) -> float:
        """Return the largest of `delays_s` to either side."""
        return max(map(abs, self.delays_s(phase, reference)))


def unshared_s(distance_deg: float) -> float:
    """Return how much of the reference phase's residual a later phase may lack, for its path.

    >>> unshared_s(14), unshared_s(50)
    (3.0, 0.0)
    """
    return _REGIONAL_S if distance_deg < _REGIONAL_DEG else 0.0


def parent_of(phase: str) -> str | None:
    """Return the phase that a depth phase follows, or None if this is no depth phase.

    >>> parent_of("sPcP"), parent_of("PcP")
    ('PcP', None)
    """
    return phase[1:] if phase[0] in "ps" and phase[1:2].isupper() else None


def is_faint(phase: str) -> bool:
    """Return whether the phase reflects from the core, and so is far weaker than mantle waves."""
    return "c" in phase or "i" in phase.removesuffix("diff")


@lru_cache(maxsize=4096)  # the records of an event share their source
def _delays_s(source: SourceDepth, phase: str, reference: str) -> tuple[float, float, float]:
    depths_km = (max(source.best_km + sigmas * source.error_km, 0) for sigmas in (-2, 0, 2))
    shallow_s, best_s, deep_s = (
        _later_s(source, phase, depth_km) - _later_s(source, reference, depth_km)
        for depth_km in depths_km
    )
    return min(shallow_s, deep_s), best_s, max(shallow_s, deep_s)


def _later_s(source: SourceDepth, phase: str, depth_km: float) -> float:
    """Return how much later a phase arrives from this depth than from the stated one."""
    if depth_km == source.stated_km:
        return 0.0
    wave: Wave = "S" if phase[0] in "Ss" else "P"
    kind = "S" if (parent_of(phase) or phase)[0] == "S" else "P"
    slowness = _SLOWNESS_S_PER_DEG["core" if is_faint(phase) or "K" in phase else kind]
    one_way_s = traveltimes.two_way_s(source.model, source.stated_km, depth_km, slowness, wave) / 2
    return float(one_way_s if phase[0].islower() else -one_way_s)
