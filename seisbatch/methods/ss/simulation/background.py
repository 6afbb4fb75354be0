"""Real noise and coda, with SS or PP and its precursors planted in it."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from seisbatch.core.records import Event, Record
from seisbatch.core.times import NS, after
from seisbatch.dsp import spectral
from seisbatch.earth import geometry, traveltimes
from seisbatch.errors import Rejected
from seisbatch.methods.protocol import PLANTED_SNR, Window
from seisbatch.methods.ss import decoys, prepare
from seisbatch.methods.ss.picking.candidates import PickerInput
from seisbatch.methods.ss.settings import JobSettings
from seisbatch.methods.ss.simulation import arrivals, pulses
from seisbatch.methods.ss.simulation.pulses import DURATION_S, FREQUENCY_HZ, LEAD_S, delay
from seisbatch.methods.ss.simulation.simulate import spike_spectrum
from seisbatch.synthetic import backgrounds, scene
from seisbatch.synthetic.backgrounds import Background
from seisbatch.synthetic.scene import log_uniform

#: Noise is taken only until this time from SS, since precursors may lie later.
_UNTIL_S = -260.0
#: Quiet time lies between these phases. Those that are not S waves still leak onto the transverse.
_PHASES = ("SS", *decoys.PHASES, *backgrounds.FIRST_PHASES, "PP", "PPP", "SKS", "SKKS")
#: If no quiet time is this long, all of the time before the precursors is taken instead.
_QUIET_S = 300.0
#: No stretch of noise is shorter than this.
_SHORTEST_S = 60.0
#: A record's SS serves as a wavelet if it stands this far above the noise.
_CLEAR_SNR = 10.0
#: The wavelet is cut out over these times from its peak.
_PULSE_S = (-40, 50)


def background(record: Record, job: JobSettings) -> Background:
    """Return a record's noise and, if it is clear, its main pulse, as the job's motion at 1 Hz.

    Records of any distance serve, if they are long enough.
    """
    settings = job.prepare
    main, component = job.family.main, job.family.component
    if job.simulate.varied and {trace.component for trace in record.traces} == {"Z"}:
        component = "Z"
    window = None
    try:
        window = prepare.prepare(record, settings)
    except Rejected:
        if not backgrounds.predicted_s(record, settings.model, [main]):
            raise
    kind = str(window.values["kind"]) if window else "record"
    predicted = backgrounds.predicted_s(record, settings.model, _PHASES)
    ss_ns = window.reference_ns if window else after(record.event.time_ns, predicted[main])
    narrow = prepare.recipe(settings, kind == "stack")
    band_hz = narrow.band_hz and (narrow.band_hz[0] / 3, min(3 * narrow.band_hz[1], 0.25))
    broad = replace(narrow, band_hz=band_hz, rate_hz=1, pad_s=100)
    start_s = backgrounds.covered_s(record, ss_ns)[0]
    if kind == "record":
        start_s += 60
    phase_times_s = [(record.event.time_ns - ss_ns) / NS + time_s for time_s in predicted.values()]
    spans_s = backgrounds.between((start_s, _UNTIL_S), phase_times_s, (decoys.CLEAR_S, 150))
    spans_s = [span for span in spans_s if span[1] - span[0] >= _QUIET_S] or [(start_s, _UNTIL_S)]
    spans_s = [(math.ceil(first_s), math.floor(last_s)) for first_s, last_s in spans_s]
    stretches = backgrounds.excerpts(record, component, ss_ns, spans_s, broad, _SHORTEST_S)
    pulse = None
    peak_s = _clear_peak_s(window, job) if window else None
    if peak_s is not None:
        with suppress(Rejected):
            time_s = np.arange(_PULSE_S[0], _PULSE_S[1] + 1)
            broad = replace(broad, pad_s=400)
            pulse = backgrounds.excerpt(record, component, after(ss_ns, peak_s), _PULSE_S, broad)
            pulse *= spectral.ramp(time_s, time_s[0], -20) * spectral.ramp(time_s, time_s[-1], 25)
    return Background(record, stretches, pulse)


def _clear_peak_s(window: Window, job: JobSettings) -> float | None:
    """Return the time of the main phase's largest swing, or None if that is not clear enough."""
    search_s = job.scan.stack_search_s if window.values["kind"] == "stack" else job.scan.search_s
    trace = PickerInput(window.samples, job.prepare.window_s[0], search_s)
    searched = trace.span(*search_s)
    size = np.abs(trace.samples[searched])
    peak_s = float(trace.time_s(searched.start + int(size.argmax())))
    return peak_s if size.max() >= _CLEAR_SNR * trace.noise(peak_s, job.family.noise_s) else None


def plant(
    chosen: Sequence[Background], count: int, rng: np.random.Generator, job: JobSettings
) -> list[Record]:
    """Return `count` labelled records of one new event, each on one of the `chosen` backgrounds."""
    source = pulses.draw_source(rng, varied=job.simulate.varied)
    event = scene.draw_event(rng, source.depth_km, source.magnitude)
    rows = rng.integers(len(chosen), size=count)
    return [
        _record(rng, event, source, number, chosen[row], job) for number, row in enumerate(rows)
    ]


def _record(
    rng: np.random.Generator,
    event: Event,
    source: pulses.Source,
    number: int,
    background: Background,
    job: JobSettings,
) -> Record:
    settings = job.simulate
    kind = job.prepare.input
    family = job.family
    is_stack = kind == "stacks" or (kind == "mixed" and not background.record.event.located)
    low, high = job.prepare.distance_deg
    distance = prepare.REFERENCE_DEG if is_stack else rng.uniform(max(low, 80), min(high, 175))
    station = scene.Station.around(event, number, rng.uniform(0, 360), distance)
    bounce = geometry.unit_vectors(event.latitude_deg, event.longitude_deg) + station.at
    depths = arrivals.planted_depths_km(bounce / np.linalg.norm(bounce), settings)
    late_s = (0, 0) if is_stack else arrivals.flattening_s(event, bounce, distance, job)
    precursors, headers = arrivals.precursors(
        rng, distance, event.depth_km, depths, settings, late_s, family
    )
    # A precursor from the lower mantle would lie among the decoys.
    precursors = [arrival for arrival in precursors if arrival.label != family.other]

    # Stacks are already filtered, so there a simulated pulse must be too.
    low_s, high_s = job.prepare.period_s or (15, 50)
    band = spectral.butterworth(FREQUENCY_HZ, (1 / high_s, 1 / low_s), job.prepare.corners)
    job_filter = prepare.recipe(job.prepare, is_stack).filter(FREQUENCY_HZ)
    wavelet = background.wavelet(rng, settings)
    if wavelet is None:
        pulse = pulses.draw_pulse(rng, source, family.wave) * (
            band if np.all(job_filter == 1) else 1
        )
        pulse *= spectral.convert_motion(FREQUENCY_HZ, "displacement", job.prepare.motion)
    else:
        pulse = np.fft.rfft(wavelet, round(DURATION_S))[: len(FREQUENCY_HZ)] * delay(_PULSE_S[0])
    drawn_peak_s, height = pulses.largest_swing(pulse * job_filter)
    peak_s = 0 if is_stack else rng.normal(8, 4)
    pulse = pulse * delay(peak_s - drawn_peak_s) / height * (1 if is_stack else rng.choice([-1, 1]))
    precursors, headers = arrivals.shape_precursors(
        rng, precursors, headers, pulse * job_filter, distance, job
    )

    samples = background.noise(rng, round(DURATION_S), settings.stretch)
    time_s = np.arange(len(samples)) - LEAD_S
    samples = samples * spectral.ramp(time_s, time_s[0], time_s[0] + 30)
    noise = pulses.to_spectrum(samples * spectral.ramp(time_s, time_s[-1], time_s[-1] - 30))
    level = pulses.to_samples(noise * job_filter, 1)[(time_s > -400) & (time_s < 100)].std()
    snr = log_uniform(rng, *(settings.stack_snr if is_stack else settings.snr))
    if rng.random() >= settings.planted:
        snr = 0.0
    total = noise / level + snr * pulse * spike_spectrum(precursors)

    zero_ns = after(
        event.time_ns, traveltimes.first_s(job.prepare.model, family.main, distance, event.depth_km)
    )
    heights = {family.main: 1.0, **dict.fromkeys(family.named, 0.0)}
    heights |= {
        arrival.label: arrival.amplitude for arrival in precursors if arrival.label in heights
    }
    headers |= {PLANTED_SNR + phase: snr * height for phase, height in heights.items()}
    trace = station.trace(
        "LH" + family.component,
        start_ns=after(zero_ns, -LEAD_S),
        rate_hz=1.0,
        samples=pulses.to_samples(total, 1).astype(np.float32),
        units=job.prepare.motion,
        path=background.path,
        markers={job.prepare.marker or "t0": zero_ns},
        headers=headers,
    )
    if is_stack:
        trace = replace(trace, event=Event(id=event.id))
    labels: dict[str, float] = {}
    if snr:
        labels = {
            family.main: peak_s,
            **{arrival.label: peak_s + arrival.peak_s for arrival in precursors},
        }
    return scene.record_of(
        [trace], {name: after(zero_ns, label_s) for name, label_s in labels.items()}
    )
