"""Make short-period records with labelled onsets and grades, in simulated or real noise."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from seisbatch.core.records import Event, Record
from seisbatch.core.times import after
from seisbatch.dsp import spectral
from seisbatch.earth import traveltimes
from seisbatch.errors import SeisbatchError
from seisbatch.methods.onset.background import PULSE_LEAD_S
from seisbatch.methods.onset.compose import Composed, Composer, add_fault
from seisbatch.methods.onset.prepare import RATE_HZ, recipe
from seisbatch.methods.onset.settings import JobSettings
from seisbatch.methods.protocol import PLANTED_SNR
from seisbatch.synthetic import scene
from seisbatch.synthetic.backgrounds import Background
from seisbatch.synthetic.scene import log_uniform
from seisbatch.synthetic.waves import Span

#: The time that is simulated, without and with room for decoys before the window. Both are so long
#: that no coda wraps around into the record.
_SPAN = Span(-18.0, 60.0, RATE_HZ)
_SPAN_WITH_DECOYS = Span(-48.0, 90.0, RATE_HZ)
#: A record ends this long after its window's centre.
_END_S = 18

#: A maker returns a window, and the fields of its trace, such as the samples over the whole span.
Maker = Callable[[Event], tuple[Composed, dict[str, Any]]]


def simulate(count: int, rng: np.random.Generator, job: JobSettings) -> list[Record]:
    """Return `count` wholly simulated, labelled records of one new event."""
    event = _event(rng, job)
    phases = job.simulate.phases or (job.prepare.phase,)
    usual_hz = (40, 50, 100, 100, 100, 100) if job.family == "local" else (20, 40, 100)
    rates_hz = [rate for rate in usual_hz if rate >= 2 * job.prepare.band_hz[1]] or [100]
    records = []
    for number in range(count):
        rate_hz = float(rng.choice(rates_hz))
        corner_s = float(rng.choice([1, 30]))
        make = partial(_simulated, rng, job, rate_hz, corner_s)
        records.append(_record(rng, event, number, phases, make, job))
    return records


def plant(
    backgrounds: Sequence[Background], count: int, rng: np.random.Generator, job: JobSettings
) -> list[Record]:
    """Return `count` labelled records of one new event, each in a random background's noise."""
    event = _event(rng, job)
    records = []
    for number in range(count):
        make = partial(_planted, rng, job, backgrounds[int(rng.integers(len(backgrounds)))])
        records.append(_record(rng, event, number, [job.prepare.phase], make, job, clear=True))
    return records


def _span(job: JobSettings) -> Span:
    return _SPAN_WITH_DECOYS if job.decoys.count > 0 else _SPAN


def _event(rng: np.random.Generator, job: JobSettings) -> Event:
    depth = rng.uniform(1, 20) if job.family == "local" else log_uniform(rng, 15, 650)
    return scene.draw_event(rng, float(np.clip(depth, *job.prepare.depth_km)), math.nan)


def _composer(
    rng: np.random.Generator, job: JobSettings, event: Event, sensor: np.ndarray
) -> Composer:
    """Return a composer for a sensor whose gain from displacement is the spectrum `sensor`."""
    span = _span(job)
    processing = recipe(job.prepare)
    raw = job.prepare.response == "none"
    to_motion = sensor if raw else processing.from_motion(span.frequency_hz, "displacement")
    return Composer(
        rng, span, to_motion * processing.filter(span.frequency_hz), event.depth_km, job
    )


def _simulated(
    rng: np.random.Generator, job: JobSettings, rate_hz: float, corner_s: float, event: Event
) -> tuple[Composed, dict[str, Any]]:
    """Make a window in simulated noise, in counts of a sensor with the corner period `corner_s`."""
    span = _span(job)
    sensor = scene.sensor_gain(span.frequency_hz, corner_s)
    composer = _composer(rng, job, event, sensor)
    noise = composer.with_bursts(composer.noise())
    composed = (
        composer.without_arrival(noise)
        if rng.random() < job.simulate.absent
        else composer.with_arrival(noise)
    )
    counts = span.recorded(composed.displacement * sensor, rate_hz)
    counts *= 1e3 / np.abs(counts[: round(9 * rate_hz)]).mean()
    response = scene.sensor_response(rate_hz, corner_s)
    return composed, {"samples": counts, "rate_hz": rate_hz, "response": response}


def _planted(
    rng: np.random.Generator, job: JobSettings, background: Background, event: Event
) -> tuple[Composed, dict[str, Any]]:
    """Make a window in the background's noise, with a real or simulated arrival or with none."""
    span = _span(job)
    settings = job.simulate
    velocity = 2j * np.pi * span.frequency_hz + 0.01
    composer = _composer(rng, job, event, velocity)
    shaping = _as_broadband(span, job) if composer.chance(settings.broadband) else 1
    composer = replace(composer, band=composer.band * shaping)
    samples = background.noise(rng, len(span.time_s), settings.stretch)
    samples *= spectral.ramp(span.time_s, span.time_s[0], span.time_s[0] + 1)
    samples *= spectral.ramp(span.time_s, span.time_s[-1], _END_S)
    noise = composer.normalised(span.spectrum(samples) / velocity)
    if settings.stretch > 1 and rng.random() < 0.5:
        noise = composer.normalised(noise + log_uniform(rng, 0.3, 10) * composer.noise())
        noise = composer.with_bursts(noise)
    composed = composer.without_arrival(noise)
    if rng.random() < settings.planted:
        pulse = background.wavelet(rng, settings)
        real = None if pulse is None else _varied(rng, span, pulse, settings.stretch) / velocity
        composed = composer.with_arrival(noise, real)
    top_hz = min(background.record.traces[0].rate_hz, RATE_HZ) / 2  # the pulse is no sharper
    digitiser = spectral.ramp(span.frequency_hz, top_hz, 0.8 * top_hz)
    displacement = noise + (composed.displacement - noise) * digitiser
    samples = span.samples(displacement * shaping * velocity)
    units = "" if job.prepare.response == "none" else "velocity"
    return composed, {
        "samples": samples,
        "rate_hz": RATE_HZ,
        "units": units,
        "path": background.path,
    }


def _as_broadband(span: Span, job: JobSettings) -> np.ndarray:
    """Return the gain after which the job's ground motion looks like velocity, above 0.1 Hz."""
    frequency_hz = span.frequency_hz.clip(1e-3)
    from_velocity = recipe(job.prepare).from_motion(frequency_hz, "velocity")
    return (1j * frequency_hz / (1j * frequency_hz + 0.05)) ** 3 / from_velocity


def _varied(rng: np.random.Generator, span: Span, pulse: np.ndarray, stretch: float) -> np.ndarray:
    """Return a real pulse's spectrum, stretched and recoloured, with its first break at zero."""
    count = 20 * round(len(pulse) * log_uniform(rng, 1 / stretch, stretch) / 20)
    samples = spectral.resized(pulse, count)[: round(28 * RATE_HZ)]
    samples = samples * spectral.ramp(np.arange(len(samples)) / RATE_HZ, 28, 24)
    spectrum = np.fft.rfft(samples, len(span.time_s))
    spectrum *= span.delay(-PULSE_LEAD_S * count / len(pulse))
    if stretch > 1:  # in minimum phase, so that the first break stays
        spectrum *= (1 + 1j * span.frequency_hz / log_uniform(rng, 1, 10)) ** rng.uniform(-0.7, 0.7)
        if rng.random() < 0.3:
            spectrum *= 1 + log_uniform(rng, 0.5, 5) * span.coda(rng, log_uniform(rng, 0.05, 1), 2)
    return spectrum


def _record(
    rng: np.random.Generator,
    event: Event,
    number: int,
    phases: Sequence[str],
    make: Maker,
    job: JobSettings,
    *,
    clear: bool = False,
) -> Record:
    """Return the record of one station, with a labelled trace for each phase."""
    settings = job.prepare
    span = _span(job)
    distance, centres_s = _place(rng, event, phases, job, clear)
    station = scene.Station.around(event, number, rng.uniform(0, 360), distance)
    traces, labels, grades = [], {}, {}
    for phase, centre_s in centres_s.items():
        centre_ns = after(event.time_ns, centre_s)
        composed, fields = make(event)
        for name, time_s in zip((phase, f"{phase}_peak"), composed.times_s, strict=False):
            labels[name] = after(centre_ns, time_s)
        grades[phase] = composed.grade(job.family)
        index = partial(_index, span, fields["rate_hz"])
        samples = fields.pop("samples")[: index(_END_S)]
        if rng.random() < job.simulate.faults:
            add_fault(rng, samples, index)
        samples = samples.round().astype("i4") if "response" in fields else samples.astype("f4")
        traces.append(
            station.trace(
                "HH" + settings.component,
                start_ns=after(centre_ns, span.start_s),
                samples=samples,
                markers={settings.marker: centre_ns} if settings.marker else {},
                headers={PLANTED_SNR + phase: composed.snr},
                **fields,
            )
        )
    return scene.record_of(traces, labels, grades)


def _index(span: Span, rate_hz: float, time_s: float) -> int:
    return round((time_s - span.start_s) * rate_hz)


def _place(
    rng: np.random.Generator, event: Event, phases: Sequence[str], job: JobSettings, clear: bool
) -> tuple[float, dict[str, float]]:
    """Draw a distance at which all the phases exist, and come apart from each other.

    With `clear`, a distance is preferred at which the job would not take the first of them for one
    of `prepare.other_phases`.

    Returns:
        The distance in degrees, and the time of each phase in seconds from the origin.
    """
    settings = job.prepare
    length_s = _END_S - _span(job).start_s
    low, high = settings.distance_deg
    for trial in range(1000):
        distance = rng.uniform(low, min(high, low + 1) if job.family == "local" else high)
        if settings.marker:
            return distance, {settings.phase: 19 * distance}
        times_s = [
            traveltimes.first_s(settings.model, phase, distance, event.depth_km) for phase in phases
        ]
        if clear and trial < 100:
            interfering_s = (
                traveltimes.rough_first_s(settings.model, phase, distance, event.depth_km)
                for phase in settings.other_phases
                if phase != phases[0]
            )
            if any(abs(time_s - times_s[0]) < 15 for time_s in interfering_s):
                continue
        if job.reference and trial < 100:  # no reference is simulated, and nothing may pass for it
            reference_s = traveltimes.first_s(
                settings.model, job.reference, distance, event.depth_km
            )
            if min(times_s) - reference_s < settings.max_shift_s + job.simulate.residual_s:
                continue
        if np.isfinite(times_s).all() and (np.diff(np.sort(times_s)) > length_s + 1).all():
            return distance, dict(zip(phases, times_s, strict=True))
    raise SeisbatchError(
        f"{', '.join(phases)} cannot be simulated at {low:g} to {high:g}°",
        "Set prepare.distance_deg to where they exist.",
    )
