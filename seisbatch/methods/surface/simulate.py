"""Simulated three-component records in raw counts, each component graded by what was planted."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft

from seisbatch.core.records import Event, Record
from seisbatch.core.times import after
from seisbatch.dsp import spectral
from seisbatch.earth import geometry
from seisbatch.earth.paths import KM_PER_DEG
from seisbatch.methods.surface import trains
from seisbatch.methods.surface.dispersion import FASTEST_KM_S, SLOWEST_KM_S
from seisbatch.methods.surface.prepare import WAVES
from seisbatch.methods.surface.settings import JobSettings
from seisbatch.synthetic import scene
from seisbatch.synthetic.scene import log_uniform
from seisbatch.synthetic.waves import Span

#: A component is accepted if its train peaks this far above the RMS noise...
ACCEPTED_SNR = 5.0
#: ...and no fault or body wave reaches this share of that peak within the window.
SPOILT_SHARE = 0.6

_SENSOR_S = 120.0
#: Nearer than this, the train of the major arc comes long after the window.
_MAJOR_ARC_FROM_DEG = 125.0


def simulate(count: int, rng: np.random.Generator, job: JobSettings) -> list[Record]:
    magnitude = rng.uniform(*job.simulate.magnitude)
    stated = magnitude + rng.normal(0, 0.3) if rng.random() < 0.8 else math.nan
    event = scene.draw_event(rng, log_uniform(rng, 4, 80), stated)
    strike = rng.uniform(0, 180)
    return [_record(rng, event, magnitude, strike, number, job) for number in range(count)]


@dataclass(frozen=True)
class Signal:
    """Spectra (Z, R, T) of all that an event sends: its trains, other phases, and their coda."""

    paths: list[trains.PathStructure]
    waves: np.ndarray
    others: np.ndarray
    coda: np.ndarray


def span_at(distance_km: float) -> Span:
    return Span(-400.0, 2 * fft.next_fast_len(int(distance_km / SLOWEST_KM_S + 1400) // 2, True), 1)


def signal(
    rng: np.random.Generator,
    span: Span,
    distance_deg: float,
    source: tuple[float, float],
    lobe: float,
    job: JobSettings,
) -> Signal:
    """`source` is the magnitude and the depth. Of four lobes, `lobe` is the phase towards us."""
    oceanic, distance_km = rng.uniform(), distance_deg * KM_PER_DEG
    paths = [
        trains.PathStructure.draw(rng, wave, distance_km, oceanic) for wave in ("Rayleigh", "Love")
    ]
    if rng.random() < 0.15:  # near an Airy phase, all periods arrive together
        paths = [path.flattened(rng.uniform(0.1, 1)) for path in paths]
    ellipticity = 1j * rng.uniform(0.6, 0.9)
    pattern = np.array([np.sin(lobe), ellipticity * np.sin(lobe), 1.5 * np.cos(lobe)])[:, None]
    minor = np.array([path.train(rng, span, *source) for path in paths])
    waves = pattern * minor[[0, 0, 1]]
    if share := job.simulate.multipathing:
        waves *= 1 + rng.uniform(-share, share) * span.delay(rng.uniform(20, 120))
    size = float(np.interp(1 / 40, span.frequency_hz, np.abs(minor[0])))
    others = np.array([trains.body_waves(rng, span, distance_deg, size) for _ in WAVES])
    if distance_deg > _MAJOR_ARC_FROM_DEG:
        longer = Span(span.start_s, 2 * span.duration_s, span.rate_hz)  # or it would wrap around
        major = [path.round_the_back().train(rng, longer, *source) for path in paths]
        kept = longer.samples(np.array(major))[:, : len(span.time_s)]
        kept *= spectral.ramp(span.time_s, span.time_s[-1], span.time_s[-1] - 300)
        others += pattern * span.spectrum(kept)[[0, 0, 1]]
    coda = np.array([trains.coda(rng, span, own) for own in waves + others])
    return Signal(paths, waves, others, coda)


def in_band(span: Span, spectra: np.ndarray, distance_km: float, job: JobSettings) -> np.ndarray:
    """The samples of the surface-wave window, through the features' filter."""
    low_s, high_s = job.prepare.period_s
    band = spectral.causal_butterworth(span.frequency_hz, (1 / high_s, 1 / low_s), 4)
    window = (span.time_s * FASTEST_KM_S >= distance_km) & (
        span.time_s * SLOWEST_KM_S <= distance_km
    )
    return span.samples(spectra * band)[..., window]


def grade(snr: float, harm_share: float) -> str:
    return "good" if snr >= ACCEPTED_SNR and harm_share < SPOILT_SHARE else "poor"


def _record(
    rng: np.random.Generator,
    event: Event,
    magnitude: float,
    strike: float,
    number: int,
    job: JobSettings,
) -> Record:
    distance, azimuth = rng.uniform(*job.simulate.distance_deg), rng.uniform(0, 360)
    station, distance_km = (
        scene.Station.around(event, number, azimuth, distance),
        distance * KM_PER_DEG,
    )
    opens_s, closes_s = distance_km / FASTEST_KM_S, distance_km / SLOWEST_KM_S
    span, lobe = span_at(distance_km), 2 * np.radians(azimuth - strike)
    sent = signal(rng, span, distance, (magnitude, event.depth_km), lobe, job)
    waves, others, coda, paths = sent.waves, sent.others, sent.coda, sent.paths
    level = rng.beta(1.5, 2)
    noise = np.array(
        [trains.noise(rng, span, min(level + tilt, 1)) for tilt in (0, *[rng.uniform(0, 0.3)] * 2)]
    )
    if (kind := rng.random()) < job.simulate.absent:
        waves, others, coda = 1e-6 * waves, 0 * others, 0 * coda
    elif kind > 1 - job.simulate.very_clear:
        gain, share = log_uniform(rng, 1, 1000), log_uniform(rng, 1e-4, 1)
        waves, others, coda = gain * waves, gain * share * others, gain * share * coda
    ground = waves + noise + others + coda

    epicentre = geometry.unit_vectors(event.latitude_deg, event.longitude_deg)
    away = np.radians(geometry.azimuth_deg(station.at, epicentre) + 180)
    to_zne = np.array(
        [[1, 0, 0], [0, np.cos(away), -np.sin(away)], [0, np.sin(away), np.cos(away)]]
    )
    sensor = scene.sensor_gain(span.frequency_hz, _SENSOR_S)
    counts = span.samples(to_zne @ ground * sensor)
    spoilt = (
        _spoil(rng, span, counts, sensor, closes_s)
        if rng.random() < job.simulate.faults
        else counts
    )

    fault = others + to_zne.T @ span.spectrum(spoilt - counts) / (sensor + 1e-9)
    train, ambient, harm = in_band(span, np.array([waves, noise, fault]), distance_km, job)
    peak = np.abs(train).max(axis=1)
    grades = map(grade, peak / ambient.std(axis=1), np.abs(harm).max(axis=1) / peak)
    spoilt = spoilt / max(1, np.abs(spoilt).max() / 2e9)

    late = rng.random() < 0.3
    first = round(
        rng.uniform(0, max(opens_s - job.prepare.min_noise_s - 2, 0) * rng.random() + 400) * late
    )
    truth = {
        f"planted_{wave}_{period}s_km_s": float(path.group_km_s(np.log(period)))
        for wave, path in zip(("Rayleigh", "Love"), paths, strict=True)
        for period in job.prepare.group_periods_s
    }
    traces = [
        station.trace(
            "LH" + name,
            start_ns=after(event.time_ns, span.time_s[first]),
            rate_hz=1.0,
            samples=np.round(own[first : round(closes_s) + 900]).astype(np.int32),
            response=scene.sensor_response(1.0, _SENSOR_S),
            headers=truth,
        )
        for name, own in zip("ZNE", spoilt, strict=True)
    ]
    return scene.record_of(traces, {}, dict(zip(WAVES.values(), grades, strict=True)))


def _spoil(
    rng: np.random.Generator, span: Span, counts: np.ndarray, sensor: np.ndarray, closes_s: float
) -> np.ndarray:
    """The counts (Z, N, E) with one fault."""
    spoilt, peak = counts.copy(), np.abs(counts).max(axis=1, keepdims=True)
    hit = slice(None) if rng.random() < 0.5 else slice(one := rng.integers(3), one + 1)
    kind = rng.choice(["glitch", "gap", "clipping", "dead", "overlap"], p=[0.4, 0.15] + [0.15] * 3)
    if kind == "glitch":
        for _ in range(1 + rng.poisson(0.7)):
            # A spike, a step in counts, or a step in acceleration as from a tilt.
            turn = 2j * np.pi * span.frequency_hz + 2e-3
            shape = (turn**0, 1 / turn, sensor / turn**3)[rng.integers(3)]
            glitch = span.samples(shape * span.delay(rng.uniform(0, closes_s)))
            spoilt[hit] += (
                peak[hit]
                * log_uniform(rng, 0.5, 100)
                * rng.normal(size=(3, 1))[hit]
                * glitch
                / np.abs(glitch).max()
            )
    elif kind == "gap":
        first = round(rng.uniform(0, closes_s) - span.start_s)
        offset = rng.choice([0, 1]) * rng.normal() * peak[hit]  # zeros in a record that has one
        spoilt[hit, first : first + round(log_uniform(rng, 3, 600))] = offset
    elif kind == "clipping":
        limit = peak.max() * log_uniform(rng, 0.02, 0.6)
        spoilt = counts.clip(-limit, limit)
    elif kind == "dead":
        spoilt[hit] = rng.normal(0, 2, counts.shape)[hit]
    else:
        path = trains.PathStructure.draw(rng, "Rayleigh", rng.uniform(1500, 15000), rng.uniform())
        shift_s = rng.uniform(0, closes_s) - path.distance_km / 3.7
        other = span.samples(path.train(rng, span, 6, 15) * sensor * span.delay(shift_s))
        spoilt += (
            peak
            * log_uniform(rng, 0.3, 5)
            * rng.uniform(0.5, 1, (3, 1))
            * other
            / np.abs(other).max()
        )
    return spoilt
