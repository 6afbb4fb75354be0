"""Simulated short-period records in raw counts, with first breaks, first peaks and grades.

Times are read from the noise-free arrival after the job's own filter. A grade follows from what an
analyst would see in the noisy window: see `seen_ratio`.
"""

import math

import numpy as np

from seisbatch.dsp import peaks, spectral
from seisbatch.earth import traveltimes
from seisbatch.errors import SeisbatchError
from seisbatch.labels import GRADES
from seisbatch.methods.onset.picker import seen_ratio
from seisbatch.methods.onset.prepare import RATE_HZ, SAMPLES, TIME_S, recipe
from seisbatch.methods.onset.settings import JobSettings
from seisbatch.records import Event, Record
from seisbatch.synthetic import scene
from seisbatch.synthetic.scene import log_uniform
from seisbatch.synthetic.waves import Span
from seisbatch.times import after

#: Seen ratios from which a window is fair, and good.
GRADE_LIMITS = (5.0, 12.0)

#: Long enough that no coda wraps around into the window. A record keeps its first 36 s.
_SPAN = Span(-18.0, 60.0, RATE_HZ)
_KEPT_S = 36
_FIRST = round((TIME_S[0] - _SPAN.start_s) * RATE_HZ)
_LARGEST_RESIDUAL_S = 6.0
_VELOCITY = 2j * np.pi * _SPAN.frequency_hz
_INTEGRAL = 1 / (_VELOCITY + 0.5)


def simulate(count: int, rng: np.random.Generator, job: JobSettings) -> list[Record]:
    depth = rng.uniform(1, 20) if job.family == "local" else log_uniform(rng, 15, 650)
    event = scene.draw_event(rng, float(np.clip(depth, *job.prepare.depth_km)), math.nan)
    return [_record(rng, event, number, job) for number in range(count)]


def _record(rng: np.random.Generator, event: Event, number: int, job: JobSettings) -> Record:
    settings, local = job.prepare, job.family == "local"
    distance, centres_s = _place(rng, event, job)
    station = scene.Station.around(event, number, rng.uniform(0, 360), distance)
    rates = [
        r
        for r in ((40, 50, 100, 100, 100) if local else (20, 40, 100))
        if r >= 2 * settings.band_hz[1]
    ]
    rate_hz, corner_s = float(rng.choice(rates or [100])), float(rng.choice([1, 30]))
    sensor = scene.sensor_gain(_SPAN.frequency_hz, corner_s)
    own = recipe(settings)
    wanted = (
        sensor
        if settings.response == "none"
        else own.from_motion(_SPAN.frequency_hz, "displacement")
    )
    band = wanted * own.filter(_SPAN.frequency_hz)
    traces, labels, grades = [], {}, {}
    for phase, centre_s in centres_s.items():
        centre_ns = after(event.time_ns, centre_s)
        ground, times_s, grades[phase], snr = _window(rng, event, band, rate_hz, job)
        for name, time_s in zip((phase, f"{phase}_peak"), times_s, strict=False):
            labels[name] = after(centre_ns, time_s)
        counts = _SPAN.recorded(ground * sensor, rate_hz)[: round(_KEPT_S * rate_hz)]
        counts *= 1e3 / np.abs(counts[: len(counts) // 4]).mean()
        traces.append(
            station.trace(
                "HH" + settings.component,
                start_ns=after(centre_ns, _SPAN.start_s),
                rate_hz=rate_hz,
                samples=np.round(counts).astype(np.int32),
                response=scene.sensor_response(rate_hz, corner_s),
                markers={settings.marker: centre_ns} if settings.marker else {},
                headers={f"planted_snr_{phase}": snr},
            )
        )
    return scene.record_of(traces, labels, grades)


def _place(
    rng: np.random.Generator, event: Event, job: JobSettings
) -> tuple[float, dict[str, float]]:
    """A distance at which all the phases exist apart from each other, and their times there."""
    settings = job.prepare
    phases = job.simulate.phases or (settings.phase,)
    low, high = settings.distance_deg
    for _ in range(1000):
        distance = rng.uniform(low, min(high, low + 1) if job.family == "local" else high)
        if settings.marker:
            return distance, {settings.phase: 19 * distance}
        times = [traveltimes.first_s(settings.model, p, distance, event.depth_km) for p in phases]
        if np.isfinite(times).all() and (np.diff(np.sort(times)) > _KEPT_S + 1).all():
            return distance, dict(zip(phases, times, strict=True))
    raise SeisbatchError(
        f"{', '.join(phases)} cannot be simulated at {low:g} to {high:g}°",
        "Set prepare.distance_deg to where they exist.",
    )


def _window(
    rng: np.random.Generator, event: Event, band: np.ndarray, rate_hz: float, job: JobSettings
) -> tuple[np.ndarray, list[float], str, float]:
    """The spectrum of displacement, the two labelled times, the grade and the planted ratio."""
    through = band * spectral.ramp(_SPAN.frequency_hz, rate_hz / 2, 0.4 * rate_hz)
    noise = _SPAN.noise(rng, through * _INTEGRAL) * _INTEGRAL
    if rng.random() < 0.05:  # a digitiser's spike
        spike = _INTEGRAL * _SPAN.delay(rng.uniform(-10, 10))
        noise += spike * rng.normal(0, 6) / np.abs(_SPAN.samples(spike * through)).max()
    if rng.random() < job.simulate.absent:
        return noise, [], GRADES[0], 0.0
    arrival, later = _local(rng) if job.family == "local" else _teleseismic(rng, event.depth_km)
    clean = _SPAN.samples(arrival * band)[_SPAN.time_s >= 0][: 3 * round(RATE_HZ)]
    onset_s = rng.uniform(-_LARGEST_RESIDUAL_S, _LARGEST_RESIDUAL_S)
    times_s = [onset_s + lag for lag in _first_break_and_peak_s(clean)]
    snr = log_uniform(rng, *job.simulate.snr)
    gain = rng.choice([-1, 1]) * snr / np.abs(clean).max() * _SPAN.delay(onset_s)
    seen = _SPAN.samples((gain * arrival + noise) * through)[_FIRST:][:SAMPLES]
    ratio = seen_ratio(seen, round((times_s[0] - TIME_S[0]) * RATE_HZ))
    grade = GRADES[int(np.searchsorted(GRADE_LIMITS, ratio))]
    return gain * (arrival + later) + noise, times_s, grade, snr


def _first_break_and_peak_s(clean: np.ndarray) -> tuple[float, float]:
    """The first swing that reaches a tenth of the largest, and where it stands at a twentieth."""
    size = np.abs(clean)
    swings = peaks.local_maxima(size)
    peak = swings[size[swings] >= 0.1 * size[swings].max()][:1]
    first_break = np.flatnonzero(size[: peak[0] + 1] >= 0.05 * size[peak[0]])[0]
    return (first_break - 0.5) / RATE_HZ, float(peaks.refine(size, peak)[0]) / RATE_HZ


def _teleseismic(rng: np.random.Generator, depth_km: float) -> tuple[np.ndarray, np.ndarray]:
    """An attenuated pulse with subevents, crustal echoes and coda; and its depth phases."""
    pulse = _SPAN.pulse(log_uniform(rng, 0.4, 4), rng.uniform(0.15, 0.9))
    series = 1 + log_uniform(rng, 0.05, 0.6) * _SPAN.coda(rng, 0.3, log_uniform(rng, 1, 10))
    for _ in range(rng.poisson(1)):
        series = series + rng.normal(0, 0.4) * _SPAN.delay(rng.uniform(0.3, 3))
    lags_s = [lag for lag in (0.27 * depth_km, 0.38 * depth_km) if lag < 13]
    echoes = sum((rng.uniform(-1, 1) * _SPAN.delay(lag) for lag in lags_s), 0 * series)
    return pulse * series, pulse * series * echoes


def _local(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """A sharp or emergent P with strong scattering; and S, which is often the larger."""
    corner_hz, t_star_s = log_uniform(rng, 1.5, 30), log_uniform(rng, 0.003, 0.1)
    site = np.ones(len(_VELOCITY), complex)
    if rng.random() < 0.5:  # a soft layer rings
        site /= 1 + rng.uniform(0.2, 0.7) * _SPAN.delay(log_uniform(rng, 0.02, 0.25))
    if rng.random() < 0.25:  # an accelerometer
        site *= _VELOCITY / 40
    rise_s, decay_s = log_uniform(rng, 0.01, 0.5), log_uniform(rng, 0.3, 10)
    scattered = log_uniform(rng, 0.7, 12) * _SPAN.coda(rng, rise_s, decay_s)
    p = _SPAN.pulse(corner_hz, t_star_s) * site * (1 + scattered)
    s = _SPAN.pulse(corner_hz / rng.uniform(1, 2), t_star_s * rng.uniform(1, 2.5)) * site
    s *= _SPAN.coda(rng, log_uniform(rng, 0.03, 1), log_uniform(rng, 0.5, 6))
    lag_s = log_uniform(rng, 0.4, 13)
    s *= _SPAN.delay(lag_s)
    sizes = [np.abs(_SPAN.samples(own * _VELOCITY)).max() for own in (p, s)]
    return p, s * log_uniform(rng, 0.4, 6) * sizes[0] / sizes[1]
