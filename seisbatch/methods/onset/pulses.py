"""Simulate the spectra of short-period arrivals, as displacement that begins at time zero."""

import numpy as np

from seisbatch.synthetic.scene import log_uniform
from seisbatch.synthetic.waves import Span

#: The spectrum of an arrival, and that of the phases which follow it.
Pulse = tuple[np.ndarray, np.ndarray]


def teleseismic(rng: np.random.Generator, span: Span, depth_km: float) -> Pulse:
    """Return an attenuated pulse with subevents, crustal echoes and coda, and its depth phases.

    A quarter are of large events, whose rupture begins small and grows for seconds.
    """
    large = rng.random() < 0.25
    corner_hz = log_uniform(rng, 0.1, 1) if large else log_uniform(rng, 0.4, 4)
    pulse = span.pulse(corner_hz, rng.uniform(0.15, 1.1))
    series = 1 + log_uniform(rng, 0.05, 0.6) * span.coda(rng, 0.3, log_uniform(rng, 1, 10))
    if large:
        series += log_uniform(rng, 0.5, 5) * span.coda(rng, log_uniform(rng, 0.7, 8), 10)
        if rng.random() < 0.6:  # a stronger patch breaks later
            series = series * (1 + rng.uniform(1, 3.5) * span.delay(rng.uniform(1.5, 8)))
    for _ in range(rng.poisson(1)):
        series = series + rng.normal(0, 0.4) * span.delay(rng.uniform(0.3, 3))
    lags_s = [lag for lag in (0.27 * depth_km, 0.38 * depth_km) if lag < 13]
    depth_phases = sum((rng.uniform(-1, 1) * span.delay(lag) for lag in lags_s), 0 * series)
    return pulse * series, pulse * series * depth_phases


def great(rng: np.random.Generator, span: Span) -> Pulse:
    """Return the P of a great earthquake: a small first break, and then ever larger patches."""
    t_star_s = rng.uniform(0.5, 1.1)
    near_1_hz = np.abs(span.frequency_hz - 1) < 0.3
    pulse = np.zeros(len(span.frequency_hz), complex)
    size, delay_s = 1.0, 0.0
    while delay_s < 9:
        patch = span.pulse(log_uniform(rng, 0.1, 1), t_star_s) * span.delay(delay_s)
        patch *= 1 + log_uniform(rng, 0.1, 1.5) * span.coda(rng, 0.5, 5)
        pulse += rng.choice([-1, 1, 1]) * size * patch / np.abs(patch[near_1_hz]).mean()
        delay_s += log_uniform(rng, 0.4, 4)
        size = min(size * log_uniform(rng, 0.8, 6), 60)
    return pulse, 0 * pulse


def wavelet(rng: np.random.Generator, span: Span) -> Pulse:
    """Return a few cycles of local velocity with no coda, as of a small source in hard rock."""
    frequency_hz = log_uniform(rng, 1.5, 10)
    cycles = span.time_s.clip(0) * frequency_hz
    length = log_uniform(rng, 1, 10)
    rise = rng.uniform(0, 3)
    if rng.random() < 0.5:
        envelope = np.sin(np.pi * (cycles / length).clip(max=1)) ** rise * (cycles < length)
    else:
        envelope = cycles ** (rise / 2) * np.exp(-3 * cycles / length)
    pulse = span.spectrum(envelope * np.sin(2 * np.pi * cycles))
    pulse /= 2j * np.pi * span.frequency_hz + 0.5
    return pulse * (1 + log_uniform(rng, 0.001, 0.3) * span.coda(rng, 0.1, 2)), 0 * pulse


def ringing(rng: np.random.Generator, span: Span) -> Pulse:
    """Return a sharp, simple pulse that rings, as on a resonant site or an uncorrected sensor.

    No phase follows it.
    """
    ratio = span.frequency_hz / log_uniform(rng, 0.8, 3)
    resonance = 1 / (1 - ratio**2 + 1j * ratio / log_uniform(rng, 1, 6))
    source = span.pulse(log_uniform(rng, 1.5, 30), rng.uniform(0, 0.2))
    pulse = source * resonance * (2j * np.pi * span.frequency_hz + 0.5) ** rng.uniform(-1, 1)
    return pulse * (1 + log_uniform(rng, 0.005, 0.3) * span.coda(rng, 0.3, 3)), 0 * pulse


def local(rng: np.random.Generator, span: Span) -> Pulse:
    """Return a sharp or emergent P with strong scattering, and S, which is often the larger.

    A fifth are regional or large: P grows for seconds, or a stronger P follows the first.
    """
    velocity = 2j * np.pi * span.frequency_hz
    slow = rng.random() < 0.2
    corner_hz = log_uniform(rng, 1.5, 40)
    t_star_s = log_uniform(rng, 0.002, 0.1)
    site = np.ones(len(velocity), complex)
    if rng.random() < 0.5:  # a soft layer rings
        site /= 1 + rng.uniform(0.2, 0.7) * span.delay(log_uniform(rng, 0.02, 0.25))
    if rng.random() < 0.25:  # an accelerometer
        site *= velocity / 40
    rise_s = log_uniform(rng, 0.01, 0.5)
    decay_s = log_uniform(rng, 0.3, 10)
    scattered = log_uniform(rng, 0.7, 12) * span.coda(rng, rise_s, decay_s)
    if slow:
        later = span.coda(rng, log_uniform(rng, 0.1, 3), log_uniform(rng, 3, 20))
        scattered += log_uniform(rng, 3, 30) * later * span.delay(rng.uniform(0, 1.5) ** 2)
    p_wave = span.pulse(corner_hz, t_star_s) * site * (1 + scattered)
    s_wave = span.pulse(corner_hz / rng.uniform(1, 2), t_star_s * rng.uniform(1, 2.5)) * site
    s_wave *= span.coda(rng, log_uniform(rng, 0.03, 1), log_uniform(rng, 0.5, 6))
    s_wave *= span.delay(log_uniform(rng, 4, 20) if slow else log_uniform(rng, 0.4, 13))
    p_peak, s_peak = (np.abs(span.samples(wave * velocity)).max() for wave in (p_wave, s_wave))
    return p_wave, s_wave * log_uniform(rng, 0.4, 8) * p_peak / s_peak
