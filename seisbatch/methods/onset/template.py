"""Time a later phase by the pulse of an earlier one, allowing for the attenuation between them."""

import math
from collections.abc import Sequence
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


@dataclass(frozen=True)
class Search:
    """This asks for the pulse of `template_phase` in a stretch that holds `phase`.

    `depth_km` is that of the source.
    """

    template: np.ndarray
    stretch: np.ndarray
    rate_hz: float
    phase: str
    template_phase: str
    depth_km: float

    @property
    def kind(self) -> tuple[int, float, bool, float]:
        """Return what searches must share to be made together.

        That is the template's length, the rate, whether only the later phase has an S leg, and the
        cost of the other sign.
        """
        converted = "S" in self.phase.upper() and "S" not in self.template_phase.upper()
        sign_cost = other_sign_cost(self.phase, self.template_phase, self.depth_km)
        return len(self.template), self.rate_hz, converted, sign_cost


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
    return _matches([Search(template, stretch, rate_hz, phase, template_phase, depth_km)])[0]


def _matches(searches: Sequence[Search]) -> list[Match]:
    """Return the `match` of each of some searches of one kind."""
    length, rate_hz, converted, sign_cost = searches[0].kind
    t_stars_s = _CONVERTED_T_STARS_S if converted else _T_STARS_S
    pulses, stretches, lag_counts = _stacked(searches)
    templates = attenuated(pulses, t_stars_s, rate_hz)
    energy = _energies(stretches, length)[:, None] * np.vecdot(templates, templates)[..., None]
    positions, correlations = _best_lags(
        _products(templates, stretches[:, None]) / np.sqrt(energy + 1e-300),
        sign_cost,
        lag_counts[:, None],
    )
    fits = np.abs(correlations) - _T_STAR_COST * np.abs(t_stars_s)
    best = np.where(correlations < 0, fits - sign_cost, fits).argmax(axis=1)
    position, correlation, shapes = (
        values[np.arange(len(searches)), best] for values in (positions, correlations, templates)
    )
    found = align.shifted(stretches, position, length)
    size = np.abs(np.vecdot(found, shapes)) / np.vecdot(shapes, shapes)
    columns = (
        position / rate_hz,
        timing_error_s(correlation, shapes, rate_hz),
        correlation,
        t_stars_s[best],
        size * np.abs(shapes).max(axis=1) / np.abs(pulses).max(axis=1),
    )
    return [Match(*row) for row in np.column_stack(columns).tolist()]


def _stacked(searches: Sequence[Search]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the templates and the stretches as rows, and at how many lags each pair is compared.

    A stretch that is shorter than the others is filled up with its last sample.
    """
    templates = np.array([search.template for search in searches], float)
    lengths = np.array([len(search.stretch) for search in searches])
    if lengths.min() < templates.shape[1]:
        raise ValueError("a stretch is shorter than the template that is sought in it")
    stretches = np.empty((len(searches), lengths.max()))
    for row, search, length in zip(stretches, searches, lengths.tolist(), strict=True):
        row[:length] = search.stretch
        row[length:] = search.stretch[-1]
    return templates, stretches, lengths - templates.shape[1] + 1


def _products(templates: np.ndarray, stretches: np.ndarray) -> np.ndarray:
    """Return the scalar product of templates (..., n) with each run of the stretches (..., m)."""
    size = fft.next_fast_len(stretches.shape[-1], real=True)
    spectra = fft.rfft(templates, size).conj() * fft.rfft(stretches, size)
    return fft.irfft(spectra, size)[..., : stretches.shape[-1] - templates.shape[-1] + 1]


def _energies(stretches: np.ndarray, length: int) -> np.ndarray:
    """Return the energy of each run of `length` samples of the stretches (search, time).

    A floor keeps the rounding of a loud run from passing for a match in a silent one.
    """
    totals = np.zeros((len(stretches), stretches.shape[1] + 1))
    np.square(stretches).cumsum(axis=1, out=totals[:, 1:])
    return totals[:, length:] - totals[:, :-length] + 1e-12 * totals[:, -1:]


def attenuated(pulse: np.ndarray, t_stars_s: np.ndarray, rate_hz: float) -> np.ndarray:
    """Return the pulse (..., time) after each further t*, as (..., t*, time).

    Its phase at 1 Hz stays as it is.
    """
    length = pulse.shape[-1]
    size = fft.next_fast_len(2 * length, real=True)
    spectra = fft.rfft(pulse, size)[..., None, :] * _attenuations(size, tuple(t_stars_s), rate_hz)
    return fft.irfft(spectra, size)[..., :length]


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
    return find_all([Search(template, stretch, rate_hz, phase, template_phase, depth_km)])[0]


def find_all(searches: Sequence[Search]) -> list[Match]:
    """Return what `find` does for each search. Those of one kind are made together."""
    by_kind: dict[object, list[int]] = {}
    for row, search in enumerate(searches):
        by_kind.setdefault(search.kind, []).append(row)
    matches: dict[int, Match] = {}
    for rows in by_kind.values():
        matches.update(zip(rows, _find_of_one_kind([searches[row] for row in rows]), strict=True))
    return [matches[row] for row in range(len(searches))]


def _find_of_one_kind(searches: Sequence[Search]) -> list[Match]:
    """Locate the strongest pulse in each stretch, and match the template around it."""
    length, rate_hz, *_ = searches[0].kind
    templates, stretches, lag_counts = _stacked(searches)
    strength = _products(templates, stretches) ** 2 / np.sqrt(_energies(stretches, length) + 1e-300)
    strength[np.arange(strength.shape[1]) >= lag_counts[:, None]] = -1
    reach = round(_REFINED_S * rate_hz)
    spans = [(max(at - reach, 0), at + reach + length) for at in strength.argmax(axis=1).tolist()]
    near = [
        replace(search, stretch=search.stretch[first:end])
        for search, (first, end) in zip(searches, spans, strict=True)
    ]
    return [
        replace(found, start_s=first / rate_hz + found.start_s)
        for found, (first, _) in zip(_matches(near), spans, strict=True)
    ]


def same_source_wave(phase: str, other: str) -> bool:
    """Return whether both phases leave the source as one kind of wave, so mostly with one sign."""
    return phase[0] == other[0]


def best_match(template: np.ndarray, stretch: np.ndarray, same_sign: bool) -> tuple[float, float]:
    """Return where a template begins in the stretch, in samples, and their signed correlation.

    If the `same_sign` is expected, the other must fit clearly better to be chosen.
    """
    sign_cost = _OTHER_SIGN_COST if same_sign else 0
    correlations = align.sliding_correlation(template[None], stretch)
    positions, correlations = _best_lags(correlations, sign_cost, correlations.shape[-1])
    return float(positions[0]), float(correlations[0])


def _best_lags(
    correlations: np.ndarray, sign_cost: float, lag_counts: np.ndarray | int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the best of each row's first `lag_counts` lags, and the signed correlation there."""
    upright_at, upright = align.peak(correlations, lag_counts)
    inverted_at, inverted = align.peak(-correlations, lag_counts)
    is_inverted = inverted > upright + sign_cost
    return np.where(is_inverted, inverted_at, upright_at), np.where(is_inverted, -inverted, upright)


def timing_error_s(
    correlation: np.ndarray | float, pulse: np.ndarray, rate_hz: float
) -> np.ndarray:
    """Return the scatter of a lag that is caused by noise which leaves this `correlation`.

    It is the phase error of a wave of the pulse's mean frequency, over about as many independent
    samples as the pulse (..., time) has half cycles.
    """
    slopes = np.diff(pulse)
    radians_per_s = rate_hz * np.sqrt(np.vecdot(slopes, slopes) / np.vecdot(pulse, pulse))
    half_cycles = radians_per_s / np.pi * min(pulse.shape[-1] / rate_hz, 2.5)
    clipped = np.clip(np.abs(correlation), 0.1, 0.9999)
    return np.sqrt((1 / clipped**2 - 1) / half_cycles) / radians_per_s


def compared_s(depth_km: float) -> tuple[float, float]:
    """Return the times from its first break over which a pulse from this depth is compared."""
    return EXPLOSION_COMPARED_S if depth_km < EXPLOSION_KM else COMPARED_S
