"""Simulated local records: Pn, the direct P, depth phases and coda, with or without PmP.

Each path has its own Moho and velocities, and the catalogue's depth is a little wrong. PmP is
labelled where an analyst could mark it, and a record without it is graded so. Where it is planted
but cannot be seen, neither would be true, and the record has no label.
"""

import math

import numpy as np

from seisbatch.earth import geometry
from seisbatch.earth.layered import Layers
from seisbatch.earth.paths import KM_PER_DEG
from seisbatch.methods.pmp.prepare import RATE_HZ, TIME_S, recipe
from seisbatch.methods.pmp.settings import JobSettings
from seisbatch.records import Event, Record
from seisbatch.synthetic import scene
from seisbatch.synthetic.scene import log_uniform
from seisbatch.synthetic.waves import Span
from seisbatch.times import after

#: A marked PmP peaks at least this far above the RMS noise, and this long after the direct P.
MARKED_SNR, MARKED_LAG_S = 3.0, 0.4

_SPAN = Span(-10.0, 40.0, RATE_HZ)
_KEPT = round(22 * RATE_HZ)
_VELOCITY = 2j * np.pi * _SPAN.frequency_hz
_SENSOR_S = 30.0
#: Events lie in this box of latitude and longitude, in southern California.
_REGION = ((33.0, -119.0), (36.0, -115.5))
_VP_OVER_VS = 1.73


def planted_moho_km(place: np.ndarray, limits_km: tuple[float, float]) -> float:
    latitude, longitude = map(float, geometry.coordinates(place))
    swell = math.sin(1.5 * longitude + 0.7 * latitude + math.sin(1.5 * latitude))
    return float(np.interp(swell, (-1, 1), limits_km))


def simulate(count: int, rng: np.random.Generator, job: JobSettings, crust: Layers) -> list[Record]:
    deepest_km = min(job.prepare.depth_km[1], job.simulate.moho_km[0] - 4)
    depth_km = rng.uniform(min(1, deepest_km), deepest_km)
    latitude, longitude = rng.uniform(*_REGION)
    event = scene.draw_event(rng, depth_km, math.nan, (latitude, longitude))
    true_km = float(np.clip(depth_km + rng.normal(0, 0.7), 0.5, deepest_km + 1))
    return [_record(rng, event, true_km, number, job, crust) for number in range(count)]


def _record(
    rng: np.random.Generator,
    event: Event,
    depth_km: float,
    number: int,
    job: JobSettings,
    crust: Layers,
) -> Record:
    distance_km, azimuth = rng.uniform(*job.prepare.distance_km), rng.uniform(0, 360)
    station = scene.Station.around(event, number, azimuth, distance_km / KM_PER_DEG)
    middle = scene.Station.around(event, number, azimuth, 0.4 * distance_km / KM_PER_DEG).at
    moho_km = planted_moho_km(middle, job.simulate.moho_km)
    speeds = np.array(crust.vp_km_s) * (
        1 + rng.normal(0, 0.01) + rng.normal(0, 0.003, len(crust.vp_km_s))
    )
    own, where = Layers(crust.tops_km, tuple(speeds)), (distance_km, depth_km, moho_km)
    direct_s, pn_s, pmp_s = (float(t(*where)) for t in (own.direct_s, own.pn_s, own.pmp_s))
    first_s = float(np.fmin(direct_s, pn_s))

    reflecting = rng.random() < job.simulate.reflecting
    strength = log_uniform(rng, 1, 3) if reflecting else rng.uniform(0, 0.25)
    # sP runs up as S and along the surface as P; pP is lost in P's own coda at these distances.
    sp_s = direct_s + depth_km * math.sqrt(_VP_OVER_VS**2 - 1) / speeds[min(1, len(speeds) - 2)]
    arrivals = [
        (direct_s, 1),
        (pn_s, log_uniform(rng, 0.1, 0.5)),
        (pmp_s, strength),
        (sp_s, log_uniform(rng, 0.1, 1)),
        (pmp_s + 0.38 * depth_km, strength * log_uniform(rng, 0.1, 0.6)),
        *(
            (direct_s + rng.uniform(0.3, 5), log_uniform(rng, 0.2, 0.7))
            for _ in range(rng.poisson(0.7))
        ),
    ]
    band = recipe(job.prepare).filter(_SPAN.frequency_hz)
    pulse = _VELOCITY * _SPAN.pulse(log_uniform(rng, 2, 15), rng.uniform(0.02, 0.08))
    velocity = sum(
        size * _arrival(rng, pulse, band) * _SPAN.delay(time_s - first_s)
        for time_s, size in arrivals
        if time_s - first_s < 9
    )
    snr = log_uniform(rng, *job.simulate.snr)
    velocity = snr * velocity + _SPAN.noise(rng, band)
    sensor = scene.sensor_gain(_SPAN.frequency_hz, _SENSOR_S) / (_VELOCITY + 1e-9)
    counts = _SPAN.recorded(velocity * sensor, RATE_HZ)[:_KEPT] * 1e-7

    first_ns = after(event.time_ns, first_s)
    trace = station.trace(
        "BHZ",
        start_ns=after(first_ns, _SPAN.start_s),
        rate_hz=RATE_HZ,
        samples=np.round(counts).astype(np.int32),
        response=scene.sensor_response(RATE_HZ, _SENSOR_S),
        headers={"planted_snr": snr, "planted_moho_km": moho_km},
    )
    labels = {"P": after(first_ns, rng.normal(0, 0.05))}
    if not reflecting:
        return scene.record_of([trace], labels, {"PmP": "poor"})
    visible = snr * strength >= MARKED_SNR and pmp_s - direct_s >= MARKED_LAG_S
    if visible and pmp_s - first_s < TIME_S[-1] - 0.3:
        labels["PmP"] = after(event.time_ns, pmp_s)
    return scene.record_of([trace], labels)


def _arrival(rng: np.random.Generator, pulse: np.ndarray, band: np.ndarray) -> np.ndarray:
    """The pulse with a coda of its own, peaking at 1 within `band`."""
    scattered = log_uniform(rng, 0.3, 1.5) * _SPAN.coda(rng, 0.05, log_uniform(rng, 0.3, 3))
    spectrum = rng.choice([-1, 1]) * pulse * (1 + scattered)
    return spectrum / np.abs(_SPAN.samples(spectrum * band)).max()
