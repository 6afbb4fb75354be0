"""Draw random crusts around a job's own, for simulations with full waveforms."""

import numpy as np

from seisbatch.earth.layered import Layers
from seisbatch.synthetic.scene import log_uniform

#: A gradient is made of layers with these tops, as shares of the depth of the Moho.
_GRADIENT_TOPS = np.array([0, 0.05, 0.12, 0.22, 0.35, 0.5, 0.66, 0.83])
#: No interface of the crust lies nearer than this above the Moho.
_THINNEST_KM = 4.0
#: The velocity rises by at least this much at the Moho.
_LEAST_STEP_KM_S = 0.6


def draw_crust(
    rng: np.random.Generator, base: Layers, moho_km: float, *, sediments: bool, gradient: bool
) -> Layers:
    """Return a crust whose interfaces and velocities differ at random from those of `base`.

    Args:
        rng: The source of randomness.
        base: The job's crust.
        moho_km: The depth of the new Moho.
        sediments: Whether up to 2 km of slow sediments lie on top.
        gradient: Whether the velocity rises in many small steps, in place of a few large ones.
    """
    stretch = (moho_km / base.moho_km) ** rng.uniform(0, 1) * log_uniform(rng, 0.8, 1.25)
    tops_km = stretch * np.array(base.tops_km[:-1])
    vp = np.array(base.vp_km_s)
    vp = vp * (1 + rng.normal(0, 0.015) + rng.normal(0, 0.012, len(vp)))
    kept = tops_km < moho_km - _THINNEST_KM
    tops_km, crust_vp = tops_km[kept], np.sort(vp[:-1])[kept]
    if gradient:
        middles_km = _middles_km(tops_km, moho_km)
        tops_km = moho_km * _GRADIENT_TOPS
        crust_vp = np.interp(_middles_km(tops_km, moho_km), middles_km, crust_vp)
        crust_vp *= 1 + 0.02 * (_GRADIENT_TOPS - 0.4)  # it goes on rising below the last middle
    if sediments:
        base_km = log_uniform(rng, 0.2, 2)
        first = np.searchsorted(tops_km, base_km + 0.2) - 1
        tops_km = np.r_[0, base_km, tops_km[first + 1 :]]
        crust_vp = np.r_[min(rng.uniform(2.8, 4.6), crust_vp[0]), crust_vp[first:]]
    mantle_vp = max(vp[-1], crust_vp[-1] + _LEAST_STEP_KM_S)
    return Layers(
        tuple(np.r_[tops_km, moho_km].round(2).tolist()),
        tuple(np.r_[crust_vp, mantle_vp].round(3).tolist()),
    )


def without_moho(crust: Layers) -> Layers:
    """Return the same crust with its lowest layer going on for ever.

    >>> without_moho(Layers((0, 15, 30), (6.0, 6.7, 8.0)))
    Layers(tops_km=(0, 15, 200.0), vp_km_s=(6.0, 6.7, 6.7))
    """
    return Layers((*crust.tops_km[:-1], 200.0), (*crust.vp_km_s[:-1], crust.vp_km_s[-2]))


def _middles_km(tops_km: np.ndarray, moho_km: float) -> np.ndarray:
    return tops_km + np.diff(tops_km, append=moho_km) / 2
