"""Spectra of short-period body waves and noise, over a span of time that wraps around."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft

from seisbatch.dsp.spectral import ramp
from seisbatch.synthetic.scene import log_uniform


@dataclass(frozen=True)
class Span:
    """A time axis of `duration_s` from `start_s`, sampled at `rate_hz`.

    The phases of all its spectra count from time zero, and not from `start_s`.
    """

    start_s: float
    duration_s: float
    rate_hz: float

    @cached_property
    def time_s(self) -> np.ndarray:
        return self.start_s + np.arange(round(self.duration_s * self.rate_hz)) / self.rate_hz

    @cached_property
    def frequency_hz(self) -> np.ndarray:
        return fft.rfftfreq(len(self.time_s), 1 / self.rate_hz)

    @cached_property
    def _from_start(self) -> np.ndarray:
        return self.delay(-self.start_s)

    @cached_property
    def _log_attenuation(self) -> np.ndarray:
        """The log spectrum of a t* of 1 s, made minimum-phase by folding the cepstrum."""
        cepstrum = fft.irfft(-np.pi * self.frequency_hz)
        half = len(cepstrum) // 2
        cepstrum[1:half] *= 2
        cepstrum[half + 1 :] = 0
        return fft.rfft(cepstrum)

    def delay(self, seconds: float) -> np.ndarray:
        """Return the spectrum that delays another by so many seconds."""
        return np.exp(-2j * np.pi * self.frequency_hz * seconds)

    def samples(self, spectrum: np.ndarray) -> np.ndarray:
        """Return the samples over the span that have this spectrum."""
        return fft.irfft(spectrum * self._from_start)

    def spectrum(self, samples: np.ndarray) -> np.ndarray:
        """Return the spectrum of samples over the span."""
        return fft.rfft(samples) / self._from_start

    def recorded(self, spectrum: np.ndarray, rate_hz: float) -> np.ndarray:
        """Return the samples at a lower rate, through a digitiser's sharp zero-phase filter."""
        kept = spectrum * self._from_start * ramp(self.frequency_hz, rate_hz / 2, 0.4 * rate_hz)
        return fft.irfft(kept, round(self.duration_s * rate_hz)) * rate_hz / self.rate_hz

    def pulse(self, corner_hz: float, t_star_s: float) -> np.ndarray:
        """Return the spectrum of Brune's displacement pulse at time zero, attenuated causally."""
        source = (1 + 1j * self.frequency_hz / corner_hz) ** -2
        return source * np.exp(t_star_s * self._log_attenuation)

    def coda(self, rng: np.random.Generator, rise_s: float, decay_s: float) -> np.ndarray:
        """Return the spectrum of random scatterers after time zero.

        At their peak they have about unit energy in a second.
        """
        time = self.time_s.clip(0)
        envelope = -np.expm1(-time / rise_s) * (1 + time / decay_s) ** -1.5
        envelope *= ramp(time, 0.7 * time[-1], 0.4 * time[-1]) / envelope.max()
        return self.spectrum(envelope * rng.normal(size=len(time))) / np.sqrt(self.rate_hz)

    def noise(self, rng: np.random.Generator, band: np.ndarray) -> np.ndarray:
        """Return the spectrum of noise that has an RMS of 1 once it is multiplied by `band`.

        Its colour is random, and its level wanders. Some stations also hum, or have bursts that
        swell and fade without an onset.
        """
        frequency = np.maximum(self.frequency_hz, 0.2)
        time = self.time_s
        knots = np.log(np.geomspace(0.2, 50, 9))
        colour = rng.uniform(-1.5, 0.7) * knots + rng.normal(0, rng.uniform(0, 0.8), len(knots))
        shape = np.exp(np.interp(np.log(frequency), knots, colour))
        if rng.random() < 0.2:
            line_hz = log_uniform(rng, 1, 30)
            shape *= 1 + log_uniform(rng, 2, 15) / (1 + (30 * (frequency / line_hz - 1)) ** 2)
        wander = rng.normal(0, rng.uniform(0, 0.25), 12)
        level = np.exp(np.interp(time, np.linspace(time[0], time[-1], len(wander)), wander))
        if rng.random() < 0.15:
            swell = (time - rng.choice(time)) / log_uniform(rng, 0.7, 4)
            level *= 1 + rng.uniform(0.3, 1.5) * np.exp(-0.5 * swell**2)
        spectrum = self.spectrum(level * rng.normal(size=len(time))) * shape
        return spectrum / self.samples(spectrum * band).std()
