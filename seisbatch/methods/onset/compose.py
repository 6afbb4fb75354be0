"""Compose one window: an arrival in simulated or real noise, labelled by what was planted.

Times are read from the noise-free arrival after the job's own filter, and the grade follows from
its planted height over the noise.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from seisbatch.dsp import peaks
from seisbatch.methods.onset import pulses
from seisbatch.methods.onset.prepare import RATE_HZ, TIME_S
from seisbatch.methods.onset.settings import JobSettings
from seisbatch.synthetic.scene import log_uniform
from seisbatch.synthetic.waves import Span
from seisbatch.text.labels import GRADES

#: A window is fair from the first of these planted signal-to-noise ratios, and good from the
#: second. A wider band shows a smaller arrival.
GRADE_LIMITS = {"local": (2.5, 10.0), "teleseismic": (4.0, 12.0)}
#: An arrival's height is its largest swing in the window, within so many seconds of its start.
_RISE_S = {"local": 1.0, "teleseismic": 8.0}
#: A swing is visible from so many times the RMS noise. In a narrow band, noise looks like a pulse.
_VISIBLE_SNR = {"local": 1.0, "teleseismic": 2.0}
#: A swing below the first of these shares of the largest never counts as the first, and one above
#: the second counts even if the noise hides it.
_FIRST_SWING_SHARES = {"local": (0.03, 0.5), "teleseismic": (0.003, 0.25)}
#: The arrival of a great earthquake peaks at between so many times the RMS noise.
_GREAT_SNR = (15.0, 2000.0)
#: An analyst may see in another band what the noise hides in this one. So this share of the great
#: earthquakes is labelled at its true start, and the picker learns to doubt an emergent onset.
_LABELLED_UNSEEN = 0.2
#: A plain local pulse peaks at least so high, since a smaller one is like a burst of noise.
_MIN_WAVELET_SNR = 8.0
#: A smaller arrival could not be told from a swell of the noise before it, and gets none.
_MIN_SNR_IN_SWELL = 4.0


@dataclass(frozen=True)
class Composed:
    """This is one simulated window, with its labels.

    Attributes:
        displacement: The spectrum of the noise and of any arrival.
        times_s: The first break and the first peak from the window's centre, if anything was
            planted.
        snr: The arrival's peak over the RMS noise, or 0.
    """

    displacement: np.ndarray
    times_s: tuple[float, ...] = ()
    snr: float = 0.0

    def grade(self, family: str) -> str:
        """Return the grade that the planted signal-to-noise ratio earns: poor, fair or good."""
        return GRADES[int(np.searchsorted(GRADE_LIMITS[family], self.snr))]


@dataclass(frozen=True)
class Composer:
    """A composer draws noise and arrivals, all as spectra of displacement over `span`.

    Multiplying by the spectrum `band` turns displacement into the prepared window. `depth_km` is
    the depth of the source.
    """

    rng: np.random.Generator
    span: Span
    band: np.ndarray
    depth_km: float
    job: JobSettings

    def pulse(self) -> pulses.Pulse:
        """Draw an arrival of the job's family, and the phases that follow it."""
        if self.job.family == "local":
            return pulses.local(self.rng, self.span)
        return pulses.teleseismic(self.rng, self.span, self.depth_km)

    def chance(self, share: float) -> bool:
        """Draw whether something happens. A share of 0 leaves the random numbers as they are."""
        return share > 0 and self.rng.random() < share

    def _arrival(self) -> tuple[pulses.Pulse, tuple[float, float]]:
        """Draw an arrival of any kind that the job asks for, and the range of its heights."""
        settings = self.job.simulate
        local = self.job.family == "local"
        # In training these keep the network from taking every sharp pulse for a spike.
        if self.chance(settings.plain_pulses):
            if not local:
                return pulses.ringing(self.rng, self.span), settings.snr
            low, high = (max(snr, _MIN_WAVELET_SNR) for snr in settings.snr)
            return pulses.wavelet(self.rng, self.span), (low, high)
        if not local and self.chance(settings.great_events):
            return pulses.great(self.rng, self.span), _GREAT_SNR
        return self.pulse(), settings.snr

    def with_swell(self, noise: np.ndarray, first_s: float) -> np.ndarray:
        """Return the noise, at times grown up to 2.5 times louder for a while from `first_s` on."""
        if not self.chance(self.job.simulate.swells):
            return noise
        rng, span = self.rng, self.span
        since_s = (span.time_s - first_s).clip(0)
        swell = -np.expm1(-since_s / log_uniform(rng, 0.1, 2))
        swell *= np.exp(-np.square(since_s / log_uniform(rng, 1, 10)))
        velocity = 2j * np.pi * span.frequency_hz + 0.5
        louder = span.samples(noise * velocity) * rng.uniform(0.3, 1.5) * swell / swell.max()
        return noise + span.spectrum(louder) / velocity

    def without_arrival(self, noise: np.ndarray) -> Composed:
        """Return a window of normalised noise alone."""
        if self.job.simulate.swells:
            noise = self.with_swell(noise, self.rng.uniform(-9, 7))
        return Composed(noise)

    def normalised(self, noise: np.ndarray) -> np.ndarray:
        """Return the noise scaled so that its RMS in the prepared window is 1."""
        inside = np.abs(self.span.time_s) <= -TIME_S[0]
        return noise / self.span.samples(noise * self.band)[inside].std()

    def noise(self) -> np.ndarray:
        """Draw ambient noise, at times with the fading coda of an arrival before the window."""
        rng, span = self.rng, self.span
        integral = 1 / (2j * np.pi * span.frequency_hz + 0.5)
        noise = span.noise(rng, self.band * integral) * integral
        if rng.random() < (0.1 if self.job.family == "local" else 0.35):
            fading = (1 + (span.time_s + 11).clip(0) / log_uniform(rng, 4, 100)) ** -1.5
            scatter = span.spectrum(fading * rng.normal(size=len(fading)))
            noise += log_uniform(rng, 1, 10) * self.normalised(scatter * self.pulse()[0])
        return self.normalised(noise)

    def with_bursts(self, noise: np.ndarray) -> np.ndarray:
        """Return the noise, for local records at times with short bursts that have no coda.

        Near the surface, wind and traffic cause such bursts.
        """
        rng, span = self.rng, self.span
        if self.job.family != "local" or rng.random() < 0.6:
            return noise
        swells = sum(
            log_uniform(rng, 0.7, 3)
            * np.exp(-np.square((span.time_s - rng.uniform(-10, 10)) / log_uniform(rng, 0.05, 1)))
            for _ in range(1 + rng.poisson(2))
        )
        velocity = 2j * np.pi * span.frequency_hz + 0.5
        bursts = span.spectrum(swells * span.samples(self.noise() * velocity)) / velocity
        return self.normalised(noise + bursts)

    def with_arrival(self, noise: np.ndarray, real: np.ndarray | None = None) -> Composed:
        """Add an arrival of random time, sign and size to normalised noise, and label it.

        `real` is the spectrum of a recorded arrival whose first break is at time zero. Without one,
        the arrival is simulated.
        """
        rng, span, settings = self.rng, self.span, self.job.simulate
        (arrival, later), heights = (
            self._arrival() if real is None else ((real, 0 * real), settings.snr)
        )
        onset_s = rng.uniform(-settings.residual_s, settings.residual_s)
        rise_s = max(min(_RISE_S[self.job.family], TIME_S[-1] - onset_s), 1)
        clean = span.samples(arrival * self.band)[span.time_s >= 0]
        clean = clean[: round(rise_s * RATE_HZ)]
        snr = log_uniform(rng, *heights)
        visible_share = _VISIBLE_SNR[self.job.family] / snr
        if heights == _GREAT_SNR and self.chance(_LABELLED_UNSEEN):
            visible_share = 0
        first_break_s, first_peak_s = _first_break_and_peak_s(
            clean, float(np.clip(visible_share, *_FIRST_SWING_SHARES[self.job.family]))
        )
        lags_s = (first_break_s if real is None else 0, first_peak_s)
        gain = rng.choice([-1, 1]) * snr / np.abs(clean).max() * span.delay(onset_s)
        event = arrival + later
        if self.job.family == "local" and rng.random() < 0.08:  # a smaller event comes first
            event = event + log_uniform(rng, 0.02, 0.25) * self._foreshock(event, onset_s)
        if settings.swells and snr > _MIN_SNR_IN_SWELL:
            noise = self.with_swell(noise, onset_s - log_uniform(rng, 0.3, 4))
        return Composed(noise + gain * event, tuple(onset_s + lag for lag in lags_s), snr)

    def _foreshock(self, event: np.ndarray, onset_s: float) -> np.ndarray:
        """Return an earlier copy of the event that has died away before the event begins."""
        lead_s = self.rng.uniform(2.5, max(onset_s + 10, 3))
        fading = np.exp(-np.square(self.span.time_s.clip(0) / (0.45 * lead_s)))
        velocity = 2j * np.pi * self.span.frequency_hz + 0.5
        short = self.span.spectrum(self.span.samples(event * velocity) * fading)
        return short / velocity * self.span.delay(-lead_s)


def add_fault(rng: np.random.Generator, samples: np.ndarray, index: Callable[[float], int]) -> None:
    """Put a spike, a step or a filled gap into `samples`, in place.

    `index` returns the sample at a time in seconds from the centre of the window.
    """
    at_s = rng.uniform(-9, 9)
    kind = ("spike", "step", "gap")[rng.integers(3)]
    size = rng.choice([-1, 1]) * log_uniform(rng, 5, 300) * np.median(np.abs(np.diff(samples)))
    start = index(at_s)
    if kind == "spike":
        samples[start : start + 1] += size
    elif kind == "step":
        samples[start:] += size
    else:
        end = index(at_s + log_uniform(rng, 0.1, 8))
        samples[start:end] = rng.choice([0, samples[start], size])


def _first_break_and_peak_s(clean: np.ndarray, visible_share: float) -> tuple[float, float]:
    """Return the first break and the first peak of a noise-free arrival, from its first sample.

    The peak is that of the first swing that reaches `visible_share` of the largest. Smaller swings
    before it could only be guessed at. The first break is where that swing reaches a twentieth of
    its own height.
    """
    size = np.abs(np.append(clean, 0))
    swings = peaks.local_maxima(size)
    peak = swings[size[swings] >= visible_share * size[swings].max()][:1]
    # It begins where the swing before it ends.
    before = np.flatnonzero(clean[: peak[0]] * clean[peak[0]] <= 0)
    size[: before.max(initial=-1) + 1] = 0
    first_break = np.flatnonzero(size[: peak[0] + 1] >= 0.05 * size[peak[0]])[0]
    return (first_break - 0.5) / RATE_HZ, float(peaks.refine(size, peak)[0]) / RATE_HZ
