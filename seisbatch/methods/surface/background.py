"""Real long-period noise, and trains planted in it: simulated, or the record's own."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from seisbatch.core.records import Event, Record
from seisbatch.core.times import after
from seisbatch.dsp import spectral
from seisbatch.earth import paths
from seisbatch.errors import Rejected
from seisbatch.methods.protocol import PLANTED_SNR
from seisbatch.methods.surface import simulate
from seisbatch.methods.surface.decoys import noise_s
from seisbatch.methods.surface.dispersion import FASTEST_KM_S, SLOWEST_KM_S
from seisbatch.methods.surface.prepare import WAVES, band_pass, recipe
from seisbatch.methods.surface.settings import JobSettings, Prepare
from seisbatch.synthetic import backgrounds, scene
from seisbatch.synthetic.backgrounds import Background
from seisbatch.synthetic.scene import log_uniform

_SHORTEST_S = 300.0
#: Deconvolution leaves this much of a record's start unsettled.
_SETTLING_S = 70.0
#: A record's train serves as a wavelet only if its peak is this many times the RMS noise, so that
#: the noise in it hardly counts.
_MIN_PULSE_SNR = 30.0


def background(record: Record, settings: Prepare) -> Background:
    """Return a record's noise before P, and its train as a pulse if that is clear.

    Both are displacement (Z, R, T) at 1 Hz. A missing component is NaN in the noise, and zero in
    the pulse. The pulse begins at the origin time.
    """
    event = record.event
    path = paths.path_of(record)
    paths.require_distance(record, path)
    if not event.timed:
        raise Rejected("no origin time", "noise cannot be told from the event")
    start_s, end_s = noise_s(record)
    span_s = math.ceil(start_s + _SETTLING_S), math.floor(end_s)
    if span_s[1] - span_s[0] < _SHORTEST_S:
        raise Rejected("too short", f"it has no {_SHORTEST_S:g} s of noise before P")
    noise = _components(record, span_s, settings)
    pulse = None
    opens_s, closes_s = (round(path.distance_km / speed) for speed in (FASTEST_KM_S, SLOWEST_KM_S))
    with suppress(Rejected):
        whole = _components(record, (span_s[0], closes_s), settings)
        narrowband = band_pass(whole, settings.period_s)
        ratios = np.abs(narrowband).max(axis=1) / narrowband[:, : noise.shape[1]].std(axis=1)
        if np.all((ratios >= _MIN_PULSE_SNR) | np.isnan(noise[:, 0])):
            time_s = np.arange(closes_s + 1)
            taper = spectral.ramp(time_s, 0.9 * opens_s, opens_s)
            taper *= spectral.ramp(time_s, closes_s, 0.9 * closes_s)
            pulse = np.nan_to_num(whole.take(time_s - span_s[0], axis=1, mode="clip")) * taper
    return Background(record, [noise], pulse)


def _components(record: Record, span_s: tuple[int, int], settings: Prepare) -> np.ndarray:
    """Return Z, R and T over a span from the origin, with NaN for any that is rejected."""
    samples = np.full((len(WAVES), span_s[1] - span_s[0] + 1), np.nan)
    rejections = []
    motion_recipe = recipe(settings, span_s)
    for row, component in enumerate(WAVES):
        try:
            samples[row] = backgrounds.excerpt(
                record, component, record.event.time_ns, span_s, motion_recipe
            )
        except Rejected as rejection:
            rejections.append(rejection)
    if len(rejections) == len(WAVES):
        raise rejections[0]
    return samples


def plant(
    chosen: Sequence[Background], count: int, rng: np.random.Generator, job: JobSettings
) -> list[Record]:
    """Return `count` graded records of one new event, each built on one of the backgrounds."""
    event = scene.draw_event(rng, log_uniform(rng, 4, 80), simulate.draw_magnitude(rng, job))
    choices = rng.integers(len(chosen), size=count)
    return [
        _record(rng, event, number, chosen[choice], job) for number, choice in enumerate(choices)
    ]


def _record(
    rng: np.random.Generator, event: Event, number: int, background: Background, job: JobSettings
) -> Record:
    settings = job.simulate
    pulse = background.wavelet(rng, settings)
    distance_deg = rng.uniform(*settings.distance_deg)
    if pulse is not None:  # a real train fits only the distance at which it was recorded
        distance_deg = paths.path_of(background.record).distance_deg
    station = scene.Station.around(event, number, rng.uniform(0, 360), distance_deg)
    distance_km = distance_deg * paths.KM_PER_DEG
    span = simulate.span_at(distance_km)
    noise = span.spectrum(background.noise(rng, len(span.time_s), settings.stretch))
    if pulse is None:
        signal = simulate.signal(rng, span, distance_deg, (event.magnitude, event.depth_km), 1, job)
        share = log_uniform(rng, 1e-4, 1) if rng.random() < settings.very_clear else 1
        signal = replace(signal, others=share * signal.others, coda=share * signal.coda)
    else:
        waves = np.fft.rfft(pulse, len(span.time_s))
        signal = simulate.Signal([], waves, 0 * waves, 0 * waves)
    spectra = np.array([signal.waves, noise, signal.others])
    train, ambient, interference = simulate.in_band(span, spectra, distance_km, job)
    snr = log_uniform(rng, *settings.snr)
    if rng.random() >= settings.planted:
        snr = 0.0
    traces, grades = [], {}
    for row, (component, wave) in enumerate(WAVES.items()):
        if np.isnan(noise[row, 0]):
            continue
        peak = np.abs(train[row]).max()
        unscaled = (signal.waves + signal.others + signal.coda)[row]
        arrivals = unscaled * snr * ambient[row].std() / peak
        grades[wave] = simulate.grade(snr, np.abs(interference[row]).max() / peak)
        traces.append(
            station.trace(
                "LH" + component,
                start_ns=after(event.time_ns, span.start_s),
                rate_hz=1.0,
                samples=span.samples(noise[row] + arrivals)[:-100].astype(np.float32),
                units="displacement",
                path=background.path,
                headers={PLANTED_SNR + wave: snr},
            )
        )
    return scene.record_of(traces, {}, grades)
