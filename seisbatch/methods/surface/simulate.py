"""Simulated three-component records in raw counts, each component graded by what was planted."""

import math

import numpy as np
from scipy import fft

from seisbatch.dsp import spectral
from seisbatch.earth import geometry
from seisbatch.earth.paths import KM_PER_DEG
from seisbatch.methods.surface import trains
from seisbatch.methods.surface.dispersion import FASTEST_KM_S, SLOWEST_KM_S
from seisbatch.methods.surface.prepare import WAVES
from seisbatch.methods.surface.settings import JobSettings
from seisbatch.records import Event, Record
from seisbatch.synthetic import scene
from seisbatch.synthetic.scene import log_uniform
from seisbatch.synthetic.waves import Span
from seisbatch.times import after

#: A component is accepted if its train peaks this far above the RMS noise...
ACCEPTED_SNR = 5.0
#: ...and no fault or body wave reaches this share of that peak within the window.
SPOILT_SHARE = 0.6

_SENSOR_S = 120.0


def simulate(count: int, rng: np.random.Generator, job: JobSettings) -> list[Record]:
    magnitude = rng.uniform(*job.simulate.magnitude)
    stated = magnitude + rng.normal(0, 0.3) if rng.random() < 0.8 else math.nan
    event = scene.draw_event(rng, log_uniform(rng, 4, 80), stated)
    strike = rng.uniform(0, 180)
    return [_record(rng, event, magnitude, strike, number, job) for number in range(count)]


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
    span = Span(-400.0, 2 * fft.next_fast_len(int(closes_s + 1400) // 2, real=True), 1.0)
    oceanic = rng.uniform()
    paths = [trains.Path.draw(rng, wave, distance_km, oceanic) for wave in ("Rayleigh", "Love")]
    rayleigh, love = (path.train(rng, span, magnitude, event.depth_km) for path in paths)
    # Four lobes, between which lie the nodal stations.
    lobe = 2 * np.radians(azimuth - strike)
    ellipticity = 1j * rng.uniform(0.6, 0.9)
    waves = np.array([rayleigh, ellipticity * rayleigh, 1.5 * love])
    waves *= np.array([np.sin(lobe), np.sin(lobe), np.cos(lobe)])[:, None]
    if share := job.simulate.multipathing:
        waves *= 1 + rng.uniform(-share, share) * span.delay(rng.uniform(20, 120))

    size = float(np.interp(1 / 40, span.frequency_hz, np.abs(rayleigh)))
    level = rng.beta(1.5, 2)
    noise = np.array(
        [trains.noise(rng, span, min(level + tilt, 1)) for tilt in (0, *[rng.uniform(0, 0.3)] * 2)]
    )
    others = np.array([trains.body_waves(rng, span, distance, size) for _ in WAVES])
    ground = waves + noise + others + [trains.coda(rng, span, own) for own in waves + others]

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

    low_s, high_s = job.prepare.period_s
    band = spectral.causal_butterworth(span.frequency_hz, (1 / high_s, 1 / low_s), 4)
    fault = others + to_zne.T @ span.spectrum(spoilt - counts) / (sensor + 1e-9)
    window = (span.time_s >= opens_s) & (span.time_s <= closes_s)
    train, ambient, harm = (span.samples(own * band)[:, window] for own in (waves, noise, fault))
    peak = np.abs(train).max(axis=1)
    good = (peak >= ACCEPTED_SNR * ambient.std(axis=1)) & (
        np.abs(harm).max(axis=1) < SPOILT_SHARE * peak
    )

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
            samples=np.round(own[first : round(closes_s) + 900]).clip(-2e9, 2e9).astype(np.int32),
            response=scene.sensor_response(1.0, _SENSOR_S),
            headers=truth,
        )
        for name, own in zip("ZNE", spoilt, strict=True)
    ]
    grades = {
        wave: "good" if own else "poor" for wave, own in zip(WAVES.values(), good, strict=True)
    }
    return scene.record_of(traces, {}, grades)


def _spoil(
    rng: np.random.Generator, span: Span, counts: np.ndarray, sensor: np.ndarray, closes_s: float
) -> np.ndarray:
    """The counts (Z, N, E) with one fault."""
    spoilt, peak = counts.copy(), np.abs(counts).max(axis=1, keepdims=True)
    hit = slice(None) if rng.random() < 0.5 else slice(one := rng.integers(3), one + 1)
    kind = rng.choice(["glitch", "clipping", "dead", "overlap"], p=[0.5, 0.15, 0.15, 0.2])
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
    elif kind == "clipping":
        limit = peak.max() * log_uniform(rng, 0.02, 0.6)
        spoilt = counts.clip(-limit, limit)
    elif kind == "dead":
        spoilt[hit] = rng.normal(0, 2, counts.shape)[hit]
    else:
        path = trains.Path.draw(rng, "Rayleigh", rng.uniform(1500, 15000), rng.uniform())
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
