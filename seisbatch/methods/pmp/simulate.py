"""Simulate local records: Pn, the direct P, depth phases and coda, with or without PmP.

Each path has its own Moho and velocities, and the catalogue's depth is a little wrong. PmP is
labelled where an analyst could mark it, and a record without it is graded so. Where it is planted
but cannot be seen, neither would be true, and its time is kept under another name.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from seisbatch.core.records import Event, Record
from seisbatch.core.times import after
from seisbatch.earth import geometry
from seisbatch.earth.layered import Layers
from seisbatch.earth.paths import KM_PER_DEG
from seisbatch.methods.pmp import moho
from seisbatch.methods.pmp.prepare import RATE_HZ, TIME_S, recipe
from seisbatch.methods.pmp.screen import RESOLVED_S
from seisbatch.methods.pmp.settings import JobSettings
from seisbatch.methods.protocol import FAINT, PLANTED_SNR
from seisbatch.synthetic import scene
from seisbatch.synthetic.scene import log_uniform
from seisbatch.synthetic.waves import Span

#: PmP is labelled if its peak is at least this many times the RMS of the noise and coda around it.
MARKED_SNR = 3.0

_SPAN = Span(-10.0, 40.0, RATE_HZ)
_KEPT_SAMPLES = round(22 * RATE_HZ)
_VELOCITY = 2j * np.pi * _SPAN.frequency_hz
_SENSOR_CORNER_S = 30.0
#: Events lie in this box of latitude and longitude, in southern California.
_REGION = ((33.0, -119.0), (36.0, -115.5))


@dataclass(frozen=True)
class Truth:
    """This is what was planted in one record.

    Attributes:
        first_s: The time of the first P from the origin. The other times count from the first P.
        picked_s: The time that is labelled as P.
        pmp_s: The time of PmP.
        direct_s: The time of the direct P.
        snr: PmP's peak over the RMS of the noise and coda around it, or 0 if there is no PmP.
        moho_km: The depth of the Moho.
        p_snr: The direct P's peak over the RMS noise, or NaN if the P is real.
    """

    first_s: float
    picked_s: float
    pmp_s: float
    direct_s: float
    snr: float
    moho_km: float
    p_snr: float = math.nan


def planted_moho_km(place: np.ndarray, limits_km: tuple[float, float]) -> float:
    """Return the depth, within the limits, of the undulating Moho under a unit vector."""
    latitude, longitude = map(float, geometry.coordinates(place))
    swell = math.sin(1.5 * longitude + 0.7 * latitude + math.sin(1.5 * latitude))
    return float(np.interp(swell, (-1, 1), limits_km))


def moho_under(station: scene.Station, job: JobSettings) -> float:
    """Return the planted Moho's depth in km near the point of reflection of a station's PmP."""
    epicentre = geometry.unit_vectors(station.event.latitude_deg, station.event.longitude_deg)
    return planted_moho_km(0.6 * epicentre + 0.4 * station.at, job.simulate.moho_km)


def draw_event(rng: np.random.Generator, job: JobSettings) -> Event:
    """Draw an event in southern California, at least 4 km above the shallowest planted Moho."""
    deepest_km = min(job.prepare.depth_km[1], job.simulate.moho_km[0] - 4)
    depth_km = rng.uniform(min(1, deepest_km), deepest_km)
    latitude, longitude = rng.uniform(*_REGION)
    return scene.draw_event(rng, depth_km, math.nan, (latitude, longitude))


def simulate(count: int, rng: np.random.Generator, job: JobSettings, crust: Layers) -> list[Record]:
    """Return `count` wholly simulated, labelled records of one new event."""
    event = draw_event(rng, job)
    true_depth_km = float(
        np.clip(event.depth_km + rng.normal(0, 0.7), 0.5, job.simulate.moho_km[0] - 3)
    )
    return [_record(rng, event, true_depth_km, number, job, crust) for number in range(count)]


def _record(
    rng: np.random.Generator,
    event: Event,
    depth_km: float,
    number: int,
    job: JobSettings,
    crust: Layers,
) -> Record:
    settings, time_s = job.simulate, _SPAN.time_s
    distance_km = rng.uniform(*job.prepare.distance_km)
    station = scene.Station.around(event, number, rng.uniform(0, 360), distance_km / KM_PER_DEG)
    speeds = np.array(crust.vp_km_s) * (
        1 + rng.normal(0, 0.01) + rng.normal(0, 0.003, len(crust.vp_km_s))
    )
    true_crust = Layers(crust.tops_km, tuple(speeds))
    moho_km = moho_under(station, job)
    first_s = float(true_crust.first_s(distance_km, depth_km, moho_km))
    direct_s, pn_s, pmp_s = (
        float(travel_s(distance_km, depth_km, moho_km)) - first_s
        for travel_s in (true_crust.direct_s, true_crust.pn_s, true_crust.pmp_s)
    )
    strength = log_uniform(rng, *settings.strength)
    if rng.random() >= settings.reflecting:
        strength = 0.0
    pn_size = log_uniform(rng, 0.02, 0.5)
    # The time and size of the direct P, Pn, sP, PmP's depth phase, and a few scattered arrivals.
    arrivals = [
        (direct_s, 1),
        (pn_s, pn_size),
        (direct_s + float(moho.sp_lag_s(true_crust, depth_km)), log_uniform(rng, 0.1, 1)),
        (pmp_s + 0.38 * depth_km, strength * log_uniform(rng, 0.1, 0.6)),
        *(
            (direct_s + rng.uniform(0.3, 5), log_uniform(rng, 0.2, 0.7))
            for _ in range(rng.poisson(0.7))
        ),
    ]
    stray_at_s = stray_s(rng, distance_km, event, job, crust)
    if stray_at_s is not None:
        arrivals.append((stray_at_s, log_uniform(rng, 0.5, 3)))
    band = recipe(job.prepare).filter(_SPAN.frequency_hz)
    wavelet = pulse(rng, _SPAN)
    without_pmp = sum(
        size * arrival(rng, _SPAN, wavelet, band) * _SPAN.delay(at_s)
        for at_s, size in arrivals
        if at_s < 9
    )
    if rng.random() < settings.long_coda:
        coda = wavelet * _SPAN.coda(rng, log_uniform(rng, 0.1, 1.5), log_uniform(rng, 4, 50))
        level = log_uniform(rng, 0.05, 0.5) / _SPAN.samples(coda * band)[abs(time_s - 2) < 2].std()
        without_pmp = without_pmp + level * coda * _SPAN.delay(direct_s)
    p_snr = log_uniform(rng, *settings.snr)
    if rng.random() < settings.absent:
        p_snr = 0.0
    without_pmp = p_snr * without_pmp + _SPAN.noise(rng, band)
    around = np.abs(time_s - max(pmp_s, direct_s + 1.5)) < 1
    snr = p_snr * strength / _SPAN.samples(without_pmp * band)[around].std()
    velocity = without_pmp + p_snr * strength * arrival(rng, _SPAN, wavelet, band) * _SPAN.delay(
        pmp_s
    )
    sensor = scene.sensor_gain(_SPAN.frequency_hz, _SENSOR_CORNER_S) / (_VELOCITY + 1e-9)
    counts = _SPAN.recorded(velocity * sensor, RATE_HZ)[:_KEPT_SAMPLES] * 1e-7

    # A Pn that is lost in the noise is not picked; the direct P is.
    picked_s = (direct_s if p_snr * pn_size < 2 and p_snr >= 3 else 0) + rng.normal(0, 0.05)
    truth = Truth(first_s, picked_s, pmp_s, direct_s, snr, moho_km, p_snr)
    response = scene.sensor_response(RATE_HZ, _SENSOR_CORNER_S)
    samples = np.round(counts).astype(np.int32)
    return labelled(station, truth, _SPAN.start_s, samples=samples, response=response)


def labelled(station: scene.Station, truth: Truth, start_s: float, **fields: Any) -> Record:
    """Return the labelled record of a trace that begins `start_s` from the first P.

    `fields` are further fields of the trace, such as its `samples`.
    """
    first_ns = after(station.event.time_ns, truth.first_s)
    headers = {"planted_snr": truth.p_snr, "planted_moho_km": truth.moho_km}
    headers = {name: value for name, value in headers.items() if math.isfinite(value)}
    trace = station.trace(
        "BHZ",
        start_ns=after(first_ns, start_s),
        rate_hz=RATE_HZ,
        headers={**headers, PLANTED_SNR + "PmP": truth.snr},
        **fields,
    )
    labels = {"P": after(first_ns, truth.picked_s)}
    if not truth.snr:
        return scene.record_of([trace], labels, {"PmP": "poor"})
    visible = (
        truth.snr >= MARKED_SNR
        and truth.direct_s + RESOLVED_S <= truth.pmp_s < TIME_S[-1] - 0.3
        and truth.picked_s < 0.3  # behind a missed Pn, its time would give a wrong Moho
    )
    labels["PmP" if visible else "PmP" + FAINT] = after(first_ns, truth.pmp_s)
    return scene.record_of([trace], labels)


def stray_s(
    rng: np.random.Generator, distance_km: float, event: Event, job: JobSettings, crust: Layers
) -> float | None:
    """Draw a time from P for a strong pulse that no Moho in the simulated range would give.

    That is tried with the chance `simulate.strays`. Otherwise, or if it fails, return None.
    """
    if rng.random() >= job.simulate.strays:
        return None
    depths_km = np.linspace(*job.simulate.moho_km, 6)
    lags_s = moho.lag_s(crust, np.array(distance_km), np.array(event.depth_km), depths_km)
    times_s = rng.uniform(0.5, TIME_S[-1], 4)
    earliest_s, latest_s = lags_s.min() - 0.6, lags_s.max() + 0.3
    return next((time_s for time_s in times_s if not earliest_s < time_s < latest_s), None)


def pulse(rng: np.random.Generator, span: Span) -> np.ndarray:
    """Draw the velocity spectrum of one source."""
    source = span.pulse(log_uniform(rng, 2, 15), rng.uniform(0.02, 0.08))
    return 2j * np.pi * span.frequency_hz * source


def arrival(
    rng: np.random.Generator, span: Span, wavelet: np.ndarray, band: np.ndarray
) -> np.ndarray:
    """Return the wavelet's spectrum with a random sign and coda, peaking at 1 within `band`."""
    scattered = log_uniform(rng, 0.3, 1.5) * span.coda(rng, 0.05, log_uniform(rng, 0.3, 3))
    spectrum = rng.choice([-1, 1]) * wavelet * (1 + scattered)
    return spectrum / np.abs(span.samples(spectrum * band)).max()
