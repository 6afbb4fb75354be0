"""Simulated SS records: raw counts from turned sensors, or ready-made stacks, with their truth.

Each label is the peak of its phase's noise-free pulse, after the job's own filter.
"""

import numpy as np

from seisbatch.core.records import Event, Record, Trace
from seisbatch.core.times import NS, after, time_name
from seisbatch.dsp import rotate, spectral
from seisbatch.earth import geometry, traveltimes
from seisbatch.methods.ss.prepare import REFERENCE_DEG
from seisbatch.methods.ss.settings import JobSettings
from seisbatch.methods.ss.simulation import arrivals, pulses
from seisbatch.methods.ss.simulation.arrivals import Arrival
from seisbatch.methods.ss.simulation.pulses import FREQUENCY_HZ, LEAD_S, delay
from seisbatch.synthetic.scene import (
    FROM_1990_TO_2025,
    Station,
    log_uniform,
    record_of,
    sensor_gain,
    sensor_response,
)

#: The least, the commonest and the greatest distance of a simulated record.
_DISTANCES_DEG = {"SS": (100.5, 110, 175), "PP": (80.5, 100, 139.5)}
_STACK_RATE_HZ = 10.0
_STACK_SPAN_S = (-364, 75)
#: In training, this share of the stacks has a broader pulse, as other groups' filters give it.
_BROAD_SHARE = 0.4


def simulate(count: int, rng: np.random.Generator, settings: JobSettings) -> list[Record]:
    """Return `count` labelled records of one new event, or stacks if `prepare.input` says so."""
    kind = settings.prepare.input
    time_ns = int(rng.integers(*FROM_1990_TO_2025)) * NS  # `draw_event` draws in another order
    name = f"{time_name(time_ns)}-{rng.integers(16**4):04x}"
    if kind == "stacks" or (kind == "mixed" and rng.random() < 0.5):
        return [_stack(rng, Event(id=name), number, settings) for number in range(count)]
    source = pulses.draw_source(rng, varied=settings.simulate.varied)
    latitude, longitude = geometry.coordinates(rng.normal(size=3))
    event = Event(
        id=name,
        time_ns=time_ns,
        latitude_deg=float(latitude),
        longitude_deg=float(longitude),
        depth_km=source.depth_km,
        magnitude=source.magnitude,
    )
    return [_raw(rng, event, source, number, settings) for number in range(count)]


def _raw(
    rng: np.random.Generator, event: Event, source: pulses.Source, number: int, job: JobSettings
) -> Record:
    """Return one record of three components, in counts, from a sensor that is turned at random."""
    epicentre = geometry.unit_vectors(event.latitude_deg, event.longitude_deg)
    family = job.family
    distance = rng.triangular(*_DISTANCES_DEG[family.main])
    station = Station.around(event, number, rng.uniform(0, 360), distance)
    bounce = (epicentre + station.at) / np.linalg.norm(epicentre + station.at)
    depths = arrivals.planted_depths_km(bounce, job.simulate)
    late_s = arrivals.flattening_s(event, bounce, distance, job)
    phases, truth = arrivals.precursors(
        rng, distance, event.depth_km, depths, job.simulate, late_s, family
    )

    low_s, high_s = job.prepare.period_s or (15, 50)
    band = spectral.butterworth(FREQUENCY_HZ, (1 / high_s, 1 / low_s), job.prepare.corners)
    band = band * spectral.convert_motion(FREQUENCY_HZ, "displacement", job.prepare.motion)
    pulse = (
        rng.choice([-1, 1]) * pulses.draw_pulse(rng, source, family.wave) * delay(rng.normal(-2, 4))
    )
    peak_s, height = pulses.largest_swing(pulse * band)
    pulse /= abs(height)
    phases, truth = arrivals.shape_precursors(rng, phases, truth, pulse * band, distance, job)
    phases += arrivals.crossing_phases(
        rng, distance, event.depth_km, family
    ) + arrivals.stray_arrivals(rng)
    noise = 1 / log_uniform(rng, *job.simulate.snr)
    transverse = pulse * spike_spectrum(phases) + noise * pulses.draw_noise(rng, pulse, band)
    # SV is as strong and comes at other times, so that a wrong rotation shows.
    radial, up = (
        pulses.draw_pulse(rng, source) / abs(height) * delay(rng.uniform(-30, 30))
        + noise * pulses.draw_noise(rng, pulse, band)
        for _ in range(2)
    )
    if family.component == "Z":
        transverse, up = up, transverse

    predicted_s = traveltimes.time_s(job.prepare.model, family.main, distance, event.depth_km)
    zero_ns = after(event.time_ns, float(predicted_s))
    transverse_azimuth = rotate.transverse_azimuth_deg(
        float(geometry.azimuth_deg(station.at, epicentre))
    )
    sensor_azimuth = rng.uniform(0, 360)
    rate_hz, corner_s = job.simulate.rate_hz, float(rng.choice([120, 360]))
    metres = 2e-6 * 10 ** (event.magnitude - 6) / abs(pulses.largest_swing(pulse)[1])
    traces = []
    for name, azimuth, dip in (
        ("1", sensor_azimuth, 0),
        ("2", (sensor_azimuth + 90) % 360, 0),
        ("Z", 0, -90),
    ):
        angle = np.radians(azimuth - transverse_azimuth)
        motion = up if dip else transverse * np.cos(angle) - radial * np.sin(angle)
        counts = pulses.to_samples(metres * motion * sensor_gain(FREQUENCY_HZ, corner_s), rate_hz)
        traces.append(
            station.trace(
                ("LH" if rate_hz < 10 else "BH") + name,
                start_ns=after(zero_ns, -LEAD_S),
                rate_hz=rate_hz,
                samples=np.round(counts + rng.normal(0, 500)).astype(np.int32),
                azimuth_deg=float(azimuth),
                dip_deg=float(dip),
                response=sensor_response(rate_hz, corner_s),
                headers=truth,
            )
        )
    labels = {
        arrival.label: after(zero_ns, peak_s + arrival.peak_s)
        for arrival in phases
        if arrival.label
    }
    return record_of(traces, {family.main: after(zero_ns, peak_s), **labels})


def _stack(rng: np.random.Generator, event: Event, number: int, job: JobSettings) -> Record:
    """Return a ready-made stack of any band, its precursors blurred by the spread in its cap."""
    centre = geometry.unit_vectors(*geometry.coordinates(rng.normal(size=3)))
    depths = arrivals.planted_depths_km(centre, job.simulate)
    family = job.family
    precursors, truth = arrivals.precursors(
        rng, REFERENCE_DEG, 0, depths, job.simulate, family=family
    )
    corners_hz = (1 / rng.uniform(40, 75), 1 / rng.uniform(10, 20))
    width_s = 0.0
    if job.simulate.varied and rng.random() < _BROAD_SHARE:
        corners_hz = (1 / rng.uniform(50, 100), 1 / rng.uniform(12, 30))
        width_s = rng.uniform(0, 6)
    band = spectral.butterworth(FREQUENCY_HZ, corners_hz, int(rng.integers(1, 4)))
    pulse = pulses.draw_pulse(rng, pulses.draw_source(rng, deepest_km=30), family.wave)
    pulse *= np.exp(-0.5 * (2 * np.pi * FREQUENCY_HZ * width_s) ** 2)
    peak_s, height = pulses.largest_swing(pulse * band)
    pulse *= delay(-peak_s) / height
    precursors, truth = arrivals.shape_precursors(
        rng, precursors, truth, pulse * band, REFERENCE_DEG, job
    )
    noise = pulses.draw_noise(rng, pulse, band) / log_uniform(rng, *job.simulate.stack_snr)
    total = pulse * spike_spectrum(arrivals.stray_arrivals(rng)) + noise
    labels = {family.main: 0}
    for arrival in precursors:
        blur = np.exp(-0.5 * (2 * np.pi * FREQUENCY_HZ * rng.uniform(0, 2.5)) ** 2)
        precursor_pulse = pulse * blur * np.exp(1j * np.radians(rng.normal(0, 12)))
        shift_s, height = pulses.largest_swing(precursor_pulse * band)
        shift_s = shift_s if height > 0 else 0
        total += arrival.amplitude * precursor_pulse * delay(arrival.peak_s - shift_s)
        labels[arrival.label] = after(0, arrival.peak_s)
    first, last = (round((LEAD_S + time_s) * _STACK_RATE_HZ) for time_s in _STACK_SPAN_S)
    latitude, longitude = geometry.coordinates(centre)
    trace = Trace(
        network="XX",
        station=f"C{number:03d}",
        location="",
        channel="BH" + family.component,
        start_ns=after(0, _STACK_SPAN_S[0]),
        rate_hz=_STACK_RATE_HZ,
        samples=pulses.to_samples(total * band, _STACK_RATE_HZ)[first : last + 1].astype("f4"),
        event=event,
        latitude_deg=float(latitude),
        longitude_deg=float(longitude),
        markers={"t0": 0},
        headers={"gcarc": REFERENCE_DEG, "user0": 10.0, **truth},
    )
    return record_of([trace], labels)


def spike_spectrum(phases: list[Arrival]) -> np.ndarray:
    """Return the spectrum of SS and these arrivals as spikes, without any that would wrap round."""
    inside = [
        arrival
        for arrival in phases
        if -LEAD_S + 40 < arrival.offset_s < pulses.DURATION_S - LEAD_S - 80
    ]
    return sum(
        (arrival.amplitude * arrival.shape * delay(arrival.offset_s) for arrival in inside),
        delay(0),
    )
