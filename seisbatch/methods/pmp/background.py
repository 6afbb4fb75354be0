"""Take real P waves with their coda, and plant echoes in them at the time of PmP."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from seisbatch.core.records import Event, Record
from seisbatch.dsp import ground, spectral
from seisbatch.earth.layered import Layers
from seisbatch.earth.paths import KM_PER_DEG, path_of
from seisbatch.errors import Rejected
from seisbatch.methods.pmp import decoys, moho, simulate
from seisbatch.methods.pmp.prepare import RATE_HZ, TAPERED_S, TIME_S, recipe, with_noise
from seisbatch.methods.pmp.settings import JobSettings
from seisbatch.methods.protocol import Window
from seisbatch.synthetic import scene
from seisbatch.synthetic.backgrounds import Background
from seisbatch.synthetic.scene import log_uniform
from seisbatch.synthetic.waves import Span

#: A background runs from the window's start to 10 s after P; the rest of this span is padding.
_SPAN = Span(TIME_S[0], 20.0, RATE_HZ)
_KEPT_SAMPLES = round((10 - TIME_S[0]) * RATE_HZ)
#: Noise is taken from this span, as far as the record has it.
_NOISE_S = (-20.0, -0.4)
#: A record's own PmP cannot be mistaken for one that is due this much earlier or later.
_APART_S = 1.5


def background(record: Record, window: Window, job: JobSettings, crust: Layers) -> Background:
    """Return the record's velocity from 2 s before P to 10 s after, as both coda and pulse.

    Its second stretch is the noise before P, of which up to 20 s are kept. `window` is the record
    as it was prepared, and gives the time of its P.

    Raises:
        Rejected: Its P is weaker than `gather.min_p_snr`.
    """
    if float(window.values["p_snr"]) < job.gather.min_p_snr:
        raise Rejected("weak P", "it does not stand gather.min_p_snr above the noise")
    broad = replace(recipe(job.prepare), band_hz=(job.prepare.band_hz[0] / 2, 12))
    broad = replace(broad, window_s=(TIME_S[0], _SPAN.time_s[_KEPT_SAMPLES - 1]))
    motion = ground.along("Z", record, math.nan, window.reference_ns, broad)
    samples = with_noise(_SPAN.time_s[:_KEPT_SAMPLES], motion.scaled(), motion.valid_s[0]).astype(
        float
    )
    # From S on, or from the record's end, the coda before it goes on mirrored.
    path_km = (np.array(window.values[name]) for name in ("distance_km", "source_depth_km"))
    end_s = max(min(float(moho.s_lag_s(crust, *path_km)), motion.valid_s[1]) - 0.5, TIME_S[-1] - 1)
    first, last = np.searchsorted(_SPAN.time_s[:_KEPT_SAMPLES], (end_s - 3, end_s))
    samples[first:] = np.pad(samples[first:last], (0, _KEPT_SAMPLES - last), "reflect")

    before_p = replace(broad, window_s=_NOISE_S, needed_s=(-0.9, _NOISE_S[1]), until_s=-0.1)
    motion = ground.along("Z", record, math.nan, window.reference_ns, before_p)
    tapered_s = motion.valid_s[0] + TAPERED_S - _NOISE_S[0]
    noise = motion.scaled()[round(tapered_s * RATE_HZ) :].astype(float)
    return Background(record, [samples, noise], samples)


def plant(
    backgrounds: Sequence[Background],
    count: int,
    rng: np.random.Generator,
    job: JobSettings,
    crust: Layers,
) -> list[Record]:
    """Return `count` labelled records of one new event, each built on a random background."""
    event = simulate.draw_event(rng, job)
    chosen = (backgrounds[number] for number in rng.integers(len(backgrounds), size=count))
    return [
        _record(rng, event, number, background, job, crust)
        for number, background in enumerate(chosen)
    ]


def _record(
    rng: np.random.Generator,
    event: Event,
    number: int,
    background: Background,
    job: JobSettings,
    crust: Layers,
) -> Record:
    settings, time_s = job.simulate, _SPAN.time_s
    distance_km, samples = _new_distance(rng, event, background, job, crust)
    station = scene.Station.around(event, number, rng.uniform(0, 360), distance_km / KM_PER_DEG)
    factor = log_uniform(rng, 1 / settings.stretch, settings.stretch)
    trace = _stretched(samples, factor)
    original = _stretched(background.stretches[0], factor)
    band = recipe(job.prepare).filter(_SPAN.frequency_hz)
    moho_km = simulate.moho_under(station, job)
    path_km = np.array(distance_km), np.array(event.depth_km), moho_km
    lag_s = float(moho.lag_s(crust, *path_km))
    direct_s = float(moho.direct_lag_s(crust, *path_km))
    filtered = _SPAN.samples(_SPAN.spectrum(trace) * band)
    coda = filtered[np.abs(time_s - max(lag_s, direct_s + 1.5)) < 1].std()
    # Where P is emergent, its size shows in the coda.
    p_peak = max(np.abs(filtered[(time_s > -0.1) & (time_s < direct_s + 0.7)]).max(), 2.5 * coda)

    def echo(at_s: float) -> np.ndarray:
        """Return a simulated pulse, or a copy of the record's own P, with the size of that P."""
        if background.wavelet(rng, settings) is None:
            spectrum = simulate.arrival(rng, _SPAN, simulate.pulse(rng, _SPAN), band)
        else:
            length_s = log_uniform(rng, 0.6, 2) if rng.random() < 0.7 else 9
            taper = spectral.ramp(time_s, -0.4, -0.1) * spectral.ramp(
                time_s, length_s, length_s / 2
            )
            spectrum = _SPAN.spectrum(original * taper) * np.exp(1j * rng.uniform(0, 2 * np.pi))
            spectrum /= np.abs(_SPAN.samples(spectrum * band)[np.abs(time_s - 0.3) < 0.4]).max()
        return p_peak * _SPAN.samples(spectrum * _SPAN.delay(at_s))

    snr = 0.0
    if rng.random() < settings.planted:
        strength = log_uniform(rng, *settings.echo_strength)
        snr = strength * p_peak / coda
        trace = trace + strength * echo(lag_s)
    stray_s = simulate.stray_s(rng, distance_km, event, job, crust)
    if stray_s is not None:
        trace = trace + log_uniform(rng, 0.5, 3) * echo(stray_s)
    first_s = float(crust.first_s(*path_km))
    fields = {"samples": trace[:_KEPT_SAMPLES].astype(np.float32), "units": "velocity"}
    truth = simulate.Truth(first_s, 0.0, lag_s, direct_s, snr, moho_km)
    return simulate.labelled(station, truth, time_s[0], path=background.path, **fields)


def _new_distance(
    rng: np.random.Generator, event: Event, background: Background, job: JobSettings, crust: Layers
) -> tuple[float, np.ndarray]:
    """Draw a distance in km at which Pn leads the direct P about as it does in the background.

    The samples are returned with it. If the record's true PmP would lie near the time of PmP at
    that distance, the halves of their coda are exchanged.
    """
    record, samples = background.record, background.stretches[0]
    # The last entry is the record's real path, and the others are trials.
    distances = np.append(rng.uniform(*job.prepare.distance_km, 40), path_of(record).distance_km)
    depths = np.append(np.full(40, event.depth_km), record.event.depth_km)
    path_km = distances, moho.in_crust_km(crust, depths), crust.moho_km
    lag_s = moho.lag_s(crust, *path_km)
    direct_s = moho.direct_lag_s(crust, *path_km)
    best_trials = np.argsort(np.abs(direct_s[:-1] - direct_s[-1]) // 0.3, kind="stable")[:3]
    for trial in best_trials:
        if abs(lag_s[trial] - lag_s[-1]) > _APART_S:
            return distances[trial], samples
    exchanged = decoys.exchanged(samples, direct_s[-1])
    return distances[best_trials[0]], samples if exchanged is None else exchanged


def _stretched(samples: np.ndarray, factor: float) -> np.ndarray:
    """Return the samples over the whole span, stretched in time about P by `factor`."""
    lead = round(-TIME_S[0] * RATE_HZ)
    padded = np.pad(samples, (lead, len(_SPAN.time_s)), "reflect")
    count = round(len(padded) * factor)
    stretched = spectral.resized(padded, count)[round(2 * lead * count / len(padded)) - lead :]
    stretched = np.pad(stretched, (0, len(_SPAN.time_s)))[: len(_SPAN.time_s)]
    return stretched * spectral.ramp(_SPAN.time_s, 13, 10)
