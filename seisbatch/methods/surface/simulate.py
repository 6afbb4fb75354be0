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

#: A component is graded good only if its train's peak is at least this many times the RMS noise.
ACCEPTED_SNR = 5.0
#: It is graded poor if a fault or another phase reaches this share of that peak within the window.
SPOILT_SHARE = 0.6

_SENSOR_S = 120.0
#: A rupture is long from the first of these magnitudes. None is larger than the second.
_LONG_RUPTURE_FROM, _GREATEST = 7.0, 9.5
#: Nearer than this, the train of the major arc comes long after the window.
_MAJOR_ARC_FROM_DEG = 125.0


def simulate(count: int, rng: np.random.Generator, job: JobSettings) -> list[Record]:
    """Return `count` graded records of one new event."""
    magnitude = draw_magnitude(rng, job)
    catalogue_magnitude = magnitude + rng.normal(0, 0.3) if rng.random() < 0.8 else math.nan
    event = scene.draw_event(rng, log_uniform(rng, 4, 80), catalogue_magnitude)
    strike = rng.uniform(0, 180)
    return [_record(rng, event, magnitude, strike, number, job) for number in range(count)]


def draw_magnitude(rng: np.random.Generator, job: JobSettings) -> float:
    """Draw the magnitude of an event."""
    settings = job.simulate
    if settings.great_events and rng.random() < settings.great_events:
        return rng.uniform(min(settings.magnitude[1], _GREATEST), _GREATEST)
    return rng.uniform(*settings.magnitude)


@dataclass(frozen=True)
class Signal:
    """All that an event sends to one station. Each array holds spectra of Z, R and T.

    Attributes:
        paths: The paths of the Rayleigh and the Love wave.
        waves: The trains along the minor arc.
        others: Body waves, and the trains along the major arc.
        coda: The coda of both.
    """

    paths: list[trains.PathStructure]
    waves: np.ndarray
    others: np.ndarray
    coda: np.ndarray


def span_at(distance_km: float) -> Span:
    """Return a time axis at 1 Hz, from 400 s before the origin until well after the trains."""
    return Span(-400.0, 2 * fft.next_fast_len(int(distance_km / SLOWEST_KM_S + 1400) // 2, True), 1)


def signal(
    rng: np.random.Generator,
    span: Span,
    distance_deg: float,
    source: tuple[float, float],
    lobe: float,
    job: JobSettings,
) -> Signal:
    """Draw the signal that reaches a station at this distance.

    `source` is the magnitude and the depth in km. `lobe` is the station's phase in the four-lobed
    radiation pattern, in radians: twice its azimuth from the strike.
    """
    oceanic = rng.uniform()
    distance_km = distance_deg * KM_PER_DEG
    paths = [
        trains.PathStructure.draw(rng, wave, distance_km, oceanic) for wave in ("Rayleigh", "Love")
    ]
    if rng.random() < 0.15:  # near an Airy phase, all periods arrive together
        paths = [path.flattened(rng.uniform(0.1, 1)) for path in paths]
    ellipticity = 1j * rng.uniform(0.6, 0.9)
    pattern = np.array([np.sin(lobe), ellipticity * np.sin(lobe), 1.5 * np.cos(lobe)])[:, None]
    minor = np.array([path.train(rng, span, *source) for path in paths])
    waves = pattern * minor[[0, 0, 1]]
    share = job.simulate.multipathing
    if share:
        waves *= 1 + rng.uniform(-share, share) * span.delay(rng.uniform(20, 120))
    size = float(np.interp(1 / 40, span.frequency_hz, np.abs(minor[0])))
    others = np.array([trains.body_waves(rng, span, distance_deg, size) for _ in WAVES])
    if distance_deg > _MAJOR_ARC_FROM_DEG:
        longer = Span(span.start_s, 2 * span.duration_s, span.rate_hz)  # or it would wrap around
        major = [path.major_arc().train(rng, longer, *source) for path in paths]
        kept = longer.samples(np.array(major))[:, : len(span.time_s)]
        kept *= spectral.ramp(span.time_s, span.time_s[-1], span.time_s[-1] - 300)
        others += pattern * span.spectrum(kept)[[0, 0, 1]]
    if source[0] > _LONG_RUPTURE_FROM:
        patches = trains.rupture(rng, span, source[0])
        waves, others = waves * patches, others * patches
    coda = np.array([trains.coda(rng, span, spectrum) for spectrum in waves + others])
    return Signal(paths, waves, others, coda)


def in_band(span: Span, spectra: np.ndarray, distance_km: float, job: JobSettings) -> np.ndarray:
    """Return the samples of spectra in the surface-wave window, through the features' filter."""
    low_s, high_s = job.prepare.period_s
    band = spectral.causal_butterworth(span.frequency_hz, (1 / high_s, 1 / low_s), 4)
    opened = span.time_s * FASTEST_KM_S >= distance_km
    not_closed = span.time_s * SLOWEST_KM_S <= distance_km
    return span.samples(spectra * band)[..., opened & not_closed]


def grade(snr: float, harm_share: float) -> str:
    """Return "good" or "poor" for one component.

    `snr` is its train's peak over the RMS noise. `harm_share` is the peak of faults and other
    phases, as a share of the train's.
    """
    return "good" if snr >= ACCEPTED_SNR and harm_share < SPOILT_SHARE else "poor"


def _record(
    rng: np.random.Generator,
    event: Event,
    magnitude: float,
    strike: float,
    number: int,
    job: JobSettings,
) -> Record:
    distance_deg = rng.uniform(*job.simulate.distance_deg)
    azimuth_deg = rng.uniform(0, 360)
    station = scene.Station.around(event, number, azimuth_deg, distance_deg)
    distance_km = distance_deg * KM_PER_DEG
    opens_s, closes_s = distance_km / FASTEST_KM_S, distance_km / SLOWEST_KM_S
    span = span_at(distance_km)
    lobe = 2 * np.radians(azimuth_deg - strike)
    arrivals = signal(rng, span, distance_deg, (magnitude, event.depth_km), lobe, job)
    waves, others, coda, paths = arrivals.waves, arrivals.others, arrivals.coda, arrivals.paths
    level = rng.beta(1.5, 2)
    tilt = rng.uniform(0, 0.3)  # it makes the horizontals noisier than the vertical
    noise = np.array([trains.noise(rng, span, min(level + extra, 1)) for extra in (0, tilt, tilt)])
    kind = rng.random()
    if kind < job.simulate.absent:
        waves, others, coda = 1e-6 * waves, 0 * others, 0 * coda
    elif kind > 1 - job.simulate.very_clear:
        gain = log_uniform(rng, 1, 1000)
        share = log_uniform(rng, 1e-4, 1)
        waves, others, coda = gain * waves, gain * share * others, gain * share * coda
    ground = waves + noise + others + coda

    epicentre = geometry.unit_vectors(event.latitude_deg, event.longitude_deg)
    away = np.radians(geometry.azimuth_deg(station.at, epicentre) + 180)
    to_zne = np.array(
        [[1, 0, 0], [0, np.cos(away), -np.sin(away)], [0, np.sin(away), np.cos(away)]]
    )
    sensor = scene.sensor_gain(span.frequency_hz, _SENSOR_S)
    counts = span.samples(to_zne @ ground * sensor)
    recorded = counts
    if rng.random() < job.simulate.faults:
        recorded = _add_fault(rng, span, counts, sensor, closes_s)

    fault = others + to_zne.T @ span.spectrum(recorded - counts) / (sensor + 1e-9)
    train, ambient, interference = in_band(span, np.array([waves, noise, fault]), distance_km, job)
    peak = np.abs(train).max(axis=1)
    grades = map(grade, peak / ambient.std(axis=1), np.abs(interference).max(axis=1) / peak)
    recorded = recorded / max(1, np.abs(recorded).max() / 2e9)  # to fit into 32 bits

    starts_late = rng.random() < 0.3
    spare_s = max(opens_s - job.prepare.min_noise_s - 2, 0)
    late_by_s = rng.uniform(0, spare_s * rng.random() + 400)
    first = round(late_by_s) if starts_late else 0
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
            samples=np.round(channel_counts[first : round(closes_s) + 900]).astype(np.int32),
            response=scene.sensor_response(1.0, _SENSOR_S),
            headers=truth,
        )
        for name, channel_counts in zip("ZNE", recorded, strict=True)
    ]
    return scene.record_of(traces, {}, dict(zip(WAVES.values(), grades, strict=True)))


def _add_fault(
    rng: np.random.Generator, span: Span, counts: np.ndarray, sensor: np.ndarray, closes_s: float
) -> np.ndarray:
    """Return the counts (Z, N, E) with one kind of fault, drawn at random."""
    faulty = counts.copy()
    peak = np.abs(counts).max(axis=1, keepdims=True)
    if rng.random() < 0.5:
        affected = slice(None)
    else:
        channel = rng.integers(3)
        affected = slice(channel, channel + 1)
    kind = rng.choice(["glitch", "gap", "clipping", "dead", "overlap"], p=[0.4, 0.15] + [0.15] * 3)
    if kind == "glitch":
        for _ in range(1 + rng.poisson(0.7)):
            # A spike, a step in counts, or a step in acceleration as from a tilt.
            s = 2j * np.pi * span.frequency_hz + 2e-3
            shape = (s**0, 1 / s, sensor / s**3)[rng.integers(3)]
            glitch = span.samples(shape * span.delay(rng.uniform(0, closes_s)))
            size = peak[affected] * log_uniform(rng, 0.5, 100) * rng.normal(size=(3, 1))[affected]
            faulty[affected] += size * glitch / np.abs(glitch).max()
    elif kind == "gap":
        first = round(rng.uniform(0, closes_s) - span.start_s)
        # In a record that has an offset, the zeros that fill a gap lie far from the mean.
        has_offset = rng.choice([0, 1])
        offset = rng.normal() * peak[affected]
        length = round(log_uniform(rng, 3, 600))
        faulty[affected, first : first + length] = offset if has_offset else 0
    elif kind == "clipping":
        limit = peak.max() * log_uniform(rng, 0.02, 0.6)
        faulty = counts.clip(-limit, limit)
    elif kind == "dead":
        faulty[affected] = rng.normal(0, 2, counts.shape)[affected]
    else:
        path = trains.PathStructure.draw(rng, "Rayleigh", rng.uniform(1500, 15000), rng.uniform())
        shift_s = rng.uniform(0, closes_s) - path.distance_km / 3.7
        other = span.samples(path.train(rng, span, 6, 15) * sensor * span.delay(shift_s))
        size = peak * log_uniform(rng, 0.3, 5) * rng.uniform(0.5, 1, (3, 1))
        faulty += size * other / np.abs(other).max()
    return faulty
