"""Time a later phase by the pulse of an earlier one, allowing for the attenuation between them."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy import fft

from seisbatch.dsp import align
from seisbatch.methods.onset.depths import EXPLOSION_KM

#: A pulse is compared over these times from its first break.
COMPARED_S = (-0.5, 3.5)
#: An explosion's pulse is over sooner, and what follows it differs from phase to phase.
EXPLOSION_COMPARED_S = (-0.5, 1.7)
#: Waveforms that correlate this well are taken to be one pulse.
SAME_WAVEFORM = 0.7

#: The later phase's t* may exceed the template's by these, in s. One that has an S leg, where the
#: template has none, may lose far more.
_T_STARS_S = np.array([-0.3, -0.15, 0, 0.15, 0.3, 0.5])
_CONVERTED_T_STARS_S = np.array([0, 0.3, 0.6, 0.9, 1.3, 1.8])
#: Each second of t* must gain this much correlation, so that noise does not choose it.
_T_STAR_COST = 0.03
#: Where both phases should have one sign, the other must correlate so much better.
_OTHER_SIGN_COST = 0.15
#: A match is refined within this time of the largest pulse.
_REFINED_S = 0.9
#: The times of Earth models hold at this frequency.
_MODEL_HZ = 1.0
#: Higher frequencies are treated as this one, so that a negative t* cannot raise noise for ever.
_TOP_HZ = 4.0


@dataclass(frozen=True)
class Match:
    """This says where a template lies in a longer stretch, and how well it fits there.

    Attributes:
        start_s: The time of the template's first sample, from that of the stretch.
        error_s: The scatter of that time, by the misfit.
        correlation: Their correlation, which is negative if the pulse is reversed.
        t_star_s: The attenuation that was added to the template.
        amplitude_ratio: The pulse's amplitude over the template's.
    """

    start_s: float = math.nan
    error_s: float = math.nan
    correlation: float = math.nan
    t_star_s: float = math.nan
    amplitude_ratio: float = math.nan


def other_sign_cost(phase: str, template_phase: str, depth_km: float = math.nan) -> float:
    """Return how much better a phase must correlate with its template upside down to be taken so.

    In a narrow band, a shift of half a cycle looks much like the other sign. An explosion sends P
    and PcP out with one sign, and the core does not turn it.

    >>> [other_sign_cost(*pair) for pair in (("PcP", "P", 0), ("PcP", "P", 30), ("ScP", "P", 30))]
    [inf, 0.15, 0.0]
    """
    if depth_km < EXPLOSION_KM and {phase, template_phase} == {"PcP", "P"}:
        return math.inf
    return _OTHER_SIGN_COST if same_source_wave(phase, template_phase) else 0.0


def match(
    template: np.ndarray,
    stretch: np.ndarray,
    rate_hz: float,
    phase: str,
    template_phase: str,
    depth_km: float,
) -> Match:
    """Find the pulse of `template_phase` in a stretch that holds `phase`, with the best t*.

    `depth_km` is that of the source.
    """
    converted = "S" in phase.upper() and "S" not in template_phase.upper()
    t_stars_s = _CONVERTED_T_STARS_S if converted else _T_STARS_S
    templates = attenuated(template, t_stars_s, rate_hz)
    sign_cost = other_sign_cost(phase, template_phase, depth_km)
    positions, correlations = _best_matches(templates, stretch, sign_cost)
    fits = np.abs(correlations) - _T_STAR_COST * np.abs(t_stars_s)
    best = int(np.where(correlations < 0, fits - sign_cost, fits).argmax())
    pulse = align.shifted(stretch[None], positions[best, None], len(template))[0]
    shape = templates[best]
    peak = abs(pulse @ shape) / (shape @ shape) * np.abs(shape).max()
    return Match(
        start_s=positions[best] / rate_hz,
        error_s=float(timing_error_s(correlations[best], shape, rate_hz)),
        correlation=correlations[best],
        t_star_s=t_stars_s[best],
        amplitude_ratio=peak / np.abs(template).max(),
    )


def attenuated(pulse: np.ndarray, t_stars_s: np.ndarray, rate_hz: float) -> np.ndarray:
    """Return the pulse after each further t*, as (t*, time). Its phase at 1 Hz stays as it is."""
    size = fft.next_fast_len(2 * len(pulse), real=True)
    spectra = fft.rfft(pulse, size) * _attenuations(size, tuple(t_stars_s), rate_hz)
    return fft.irfft(spectra, size)[:, : len(pulse)]


@lru_cache(maxsize=16)
def _attenuations(size: int, t_stars_s: tuple[float, ...], rate_hz: float) -> np.ndarray:
    frequency_hz = fft.rfftfreq(size, 1 / rate_hz)
    clipped_hz = frequency_hz.clip(0.05, _TOP_HZ)
    # Futterman's operator: a wave that loses its high frequencies also has them arrive first.
    exponent = -np.pi * clipped_hz + 2j * frequency_hz * np.log(clipped_hz / _MODEL_HZ)
    return np.exp(np.outer(t_stars_s, exponent))


def find(
    template: np.ndarray,
    stretch: np.ndarray,
    rate_hz: float,
    phase: str,
    template_phase: str,
    depth_km: float,
) -> Match:
    """Return the `match` on the largest pulse like the template in a long stretch.

    In a narrow band, some faint wiggle of the noise always correlates well.
    """
    products = np.correlate(stretch, template)
    energy = np.convolve(np.square(stretch), np.ones(len(template)), "valid")
    strongest = int((products**2 / np.sqrt(energy + 1e-300)).argmax())
    reach = round(_REFINED_S * rate_hz)
    first = max(strongest - reach, 0)
    near = stretch[first : strongest + reach + len(template)]
    found = match(template, near, rate_hz, phase, template_phase, depth_km)
    return replace(found, start_s=first / rate_hz + found.start_s)


def same_source_wave(phase: str, other: str) -> bool:
    """Return whether both phases leave the source as one kind of wave, so mostly with one sign."""
    return phase[0] == other[0]


def best_match(template: np.ndarray, stretch: np.ndarray, same_sign: bool) -> tuple[float, float]:
    """Return where a template begins in the stretch, in samples, and their signed correlation.

    If the `same_sign` is expected, the other must fit clearly better to be chosen.
    """
    sign_cost = _OTHER_SIGN_COST if same_sign else 0
    positions, correlations = _best_matches(template[None], stretch, sign_cost)
    return float(positions[0]), float(correlations[0])


def _best_matches(
    templates: np.ndarray, stretch: np.ndarray, sign_cost: float
) -> tuple[np.ndarray, np.ndarray]:
    correlations = align.sliding_correlation(templates, stretch)
    upright_at, upright = align.peak(correlations)
    inverted_at, inverted = align.peak(-correlations)
    is_inverted = inverted > upright + sign_cost
    return np.where(is_inverted, inverted_at, upright_at), np.where(is_inverted, -inverted, upright)


def timing_error_s(
    correlation: np.ndarray | float, pulse: np.ndarray, rate_hz: float
) -> np.ndarray:
    """Return the scatter of a lag that is caused by noise which leaves this `correlation`.

    It is the phase error of a wave of the pulse's mean frequency, over about as many independent
    samples as the pulse has half cycles.
    """
    radians_per_s = rate_hz * np.sqrt(np.square(np.diff(pulse)).sum() / np.square(pulse).sum())
    half_cycles = radians_per_s / np.pi * min(len(pulse) / rate_hz, 2.5)
    clipped = np.clip(np.abs(correlation), 0.1, 0.9999)
    return np.sqrt((1 / clipped**2 - 1) / half_cycles) / radians_per_s


def compared_s(depth_km: float) -> tuple[float, float]:
    """Return the times from its first break over which a pulse from this depth is compared."""
    return EXPLOSION_COMPARED_S if depth_km < EXPLOSION_KM else COMPARED_S
