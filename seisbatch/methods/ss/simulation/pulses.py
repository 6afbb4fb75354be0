"""Spectra of simulated long-period S pulses and noise, on a fixed grid of frequencies."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from seisbatch.dsp import peaks
from seisbatch.earth.radial import Wave
from seisbatch.synthetic.scene import log_uniform

#: Simulated records are this long, and time zero (the predicted SS) lies this far into them.
DURATION_S = 1000.0
LEAD_S = 660.0
FREQUENCY_HZ = np.arange(250) / DURATION_S
_FINE_HZ = 4.0


def delay(seconds: float) -> np.ndarray:
    """Return the spectrum that delays a pulse by this time."""
    return np.exp(-2j * np.pi * FREQUENCY_HZ * seconds)


def to_samples(spectrum: np.ndarray, rate_hz: float) -> np.ndarray:
    """Return the trace from `-LEAD_S` on, with amplitudes that do not depend on the rate."""
    return fft.irfft(spectrum * delay(LEAD_S), round(DURATION_S * rate_hz), norm="forward")


def to_spectrum(samples: np.ndarray) -> np.ndarray:
    """Return the spectrum of a trace that begins at `-LEAD_S`. This undoes `to_samples`."""
    return fft.rfft(samples, norm="forward")[: len(FREQUENCY_HZ)] * delay(-LEAD_S)


def rms(spectrum: np.ndarray) -> float:
    """Return the RMS of the trace that has this spectrum."""
    return float(np.sqrt(2 * (np.abs(spectrum) ** 2).sum()))


def largest_swing(spectrum: np.ndarray) -> tuple[float, float]:
    """Return the time and the signed height of the largest swing."""
    samples = to_samples(spectrum, _FINE_HZ)
    at = int(np.abs(samples[1:-1]).argmax()) + 1
    position = peaks.refine(np.abs(samples), np.array([at]))[0]
    return float(position / _FINE_HZ - LEAD_S), float(samples[at])


def peak_near(spectrum: np.ndarray, time_s: float) -> tuple[float, float]:
    """Return the time and the height of the positive peak that is nearest to this time."""
    samples = to_samples(spectrum, _FINE_HZ)
    position = peaks.nearest_peak(samples, np.array([(time_s + LEAD_S) * _FINE_HZ]), np.inf)[0]
    return float(position / _FINE_HZ - LEAD_S), float(samples[round(position)])


@dataclass(frozen=True)
class Source:
    """What the records of one event share. `spectrum` is that of its source time function."""

    depth_km: float
    magnitude: float
    spectrum: np.ndarray


def draw_source(
    rng: np.random.Generator, deepest_km: float = 70, *, varied: bool = False
) -> Source:
    """Draw an omega-square pulse whose length follows the magnitude, at times with a second one.

    If `varied`, some sources are slow and smooth instead.
    """
    magnitude = min(5.9 + rng.exponential(0.4), 7.3)
    rise_s = 1.0 * 10 ** (0.5 * (magnitude - 6)) * log_uniform(rng, 0.6, 1.6)
    spectrum = (1 + 2j * np.pi * FREQUENCY_HZ * rise_s) ** -2
    if rng.random() < 0.3:
        spectrum = spectrum * (1 + rng.uniform(0.2, 0.7) * delay(rng.uniform(2, 5) * rise_s))
    if varied and rng.random() < 0.25:
        width_s = rng.uniform(2, 5)
        spectrum = np.exp(-0.5 * (2 * np.pi * FREQUENCY_HZ * width_s) ** 2) * delay(width_s)
    return Source(log_uniform(rng, 6, deepest_km), magnitude, spectrum)


def draw_pulse(rng: np.random.Generator, source: Source, wave: Wave = "S") -> np.ndarray:
    """Draw the spectrum of the displacement pulse of SS or PP, which begins at time zero."""
    t_star, speed = (rng.uniform(3, 9), 4.2) if wave == "S" else (rng.uniform(1, 2.5), 7.0)
    frequency = np.maximum(FREQUENCY_HZ, 1e-4)
    # Causal attenuation: waves longer than the 1 s of the travel times are also late.
    attenuation = np.exp(-np.pi * frequency * t_star + 2j * frequency * t_star * np.log(frequency))
    # The caustic turns the phase by 90°; structure and multipathing scatter that.
    turn = np.exp(1j * np.radians(rng.normal(90, 45)))
    depth_phase = 1 + rng.uniform(-0.9, 1) * delay(2 * source.depth_km / speed)
    crust = 1 + rng.normal(0, 0.15) * delay(rng.uniform(4, 25))
    return source.spectrum * attenuation * turn * depth_phase * crust


def draw_noise(rng: np.random.Generator, pulse: np.ndarray, band: np.ndarray) -> np.ndarray:
    """Draw the spectrum of noise with unit RMS within `band`, whose level wanders with time.

    It mixes ambient noise of any colour with scattered waves. Those have the spectrum of the pulse,
    and so are the hard case.
    """
    ambient = np.maximum(FREQUENCY_HZ, 0.004) ** rng.uniform(-2, 0.5)
    share = rng.uniform()
    shape = np.sqrt(
        share * (np.abs(pulse) / rms(pulse * band)) ** 2
        + (1 - share) * (ambient / rms(ambient * band)) ** 2
    )
    samples = to_samples(shape * _white(rng), 1)
    wander = to_samples(_white(rng) * (FREQUENCY_HZ < 0.005), 1)
    noise = to_spectrum(samples * np.exp(rng.uniform(0, 0.3) * wander / wander.std()))
    return noise / rms(noise * band)


def _white(rng: np.random.Generator) -> np.ndarray:
    real, imaginary = rng.normal(size=(2, len(FREQUENCY_HZ)))
    return (real + 1j * imaginary) * (FREQUENCY_HZ > 0)
