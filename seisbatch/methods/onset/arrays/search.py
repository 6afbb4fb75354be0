"""Find a phase in a group's aligned traces, and measure how it crosses the group.

Slownesses here are (away from the source, to the right of that) in s/°, less the predicted one.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from seisbatch.dsp import align, beams
from seisbatch.dsp.spectral import resized
from seisbatch.methods.onset.arrays.sections import RATE_HZ

#: A gather spans this long to either side of the predicted time.
HALF_S = 22.0
#: A phase is sought this close to its predicted slowness.
_NEAR = np.stack(np.meshgrid(*[np.linspace(-0.3, 0.3, 5)] * 2), axis=-1).reshape(-1, 2)
#: Power is averaged over about this long, and its background over this far to either side.
_PULSE_S, _BACKGROUND_S = 2.0, 14.0
#: A pulse's timing is felt if a trial slowness shifts it by this much across the group.
_FELT_S = 0.2
_STEPS, _FINER, _RESAMPLINGS = 9, 4, 60


@dataclass(frozen=True)
class Peak:
    """`coherence` is the semblance times the stations: about 1 for noise, and at most their count.

    `snr` is the beam's amplitude over its median. `score` asks for both, since coda can be
    coherent across a small group, and one station's burst can lift a beam.
    """

    time_s: float
    slowness: np.ndarray
    coherence: float
    snr: float

    @property
    def score(self) -> float:
        return self.snr * self.coherence**0.5


@dataclass(frozen=True)
class Plane:
    """A plane wave's slowness, and the scatter of its measures when the stations are resampled.

    A component that the group's shape cannot show is 0, and its error is NaN.
    """

    slowness: np.ndarray
    slowness_error: np.ndarray
    time_error_s: float
    coherence_error: float


@dataclass(frozen=True)
class ArrayTraces:
    """`traces` (stations, time) have an RMS of 1, and run from -`HALF_S` to `HALF_S`."""

    traces: np.ndarray
    offsets_deg: np.ndarray
    top_hz: float

    @cached_property
    def _stride(self) -> int:
        return max(int(RATE_HZ / (4 * self.top_hz)), 1)

    @cached_property
    def time_s(self) -> np.ndarray:
        return np.arange(-_BACKGROUND_S, _BACKGROUND_S, self._stride / RATE_HZ)

    @cached_property
    def in_line(self) -> bool:
        across, along = np.sqrt(np.linalg.eigvalsh(np.cov(self.offsets_deg.T)).clip(0))
        return bool(across < max(0.12 * along, 0.004))

    @cached_property
    def resolution(self) -> np.ndarray:
        """The change in each component of slowness that is felt, or NaN if none is."""
        spread = self.offsets_deg.std(axis=0)
        seen = spread > max(0.2 * spread.max() * self.in_line, 0.01)
        seen[1] &= not self.in_line  # along a line, only one component can be measured
        return np.where(seen, np.minimum(_FELT_S / (2 * spread + 1e-9), 3), np.nan)

    def power(self, slownesses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The beams' power and their coherence, each (slownesses, `time_s`)."""
        index = np.rint((self.time_s + HALF_S) * RATE_HZ).astype(int)
        steered = beams.steered(self.traces, slownesses @ self.offsets_deg.T * RATE_HZ, index)
        width = _PULSE_S * RATE_HZ / self._stride
        power = beams.smoothed(np.square(steered.mean(axis=1)), width)
        energy = beams.smoothed(np.square(steered).mean(axis=1), width)
        return power, len(self.traces) * power / (energy + 1e-30)

    def near_prediction(self, span_s: tuple[float, float]) -> Peak:
        return self._peak(_NEAR, self.power(_NEAR), span_s)

    @cached_property
    def vespagram(self) -> tuple[np.ndarray, tuple[np.ndarray, np.ndarray]]:
        """Slownesses along the path, from faster than the phase to as slow as PP; and `power`."""
        step = float(np.clip(np.nan_to_num(self.resolution[0], nan=1), 0.04, 0.2))
        radial = step * np.arange(round(-3 / step), round(7 / step) + 1)
        slownesses = np.column_stack([radial, 0 * radial])
        return slownesses, self.power(slownesses)

    def at_any_slowness(self, span_s: tuple[float, float]) -> Peak:
        return self._peak(*self.vespagram, span_s)

    def _peak(
        self,
        slownesses: np.ndarray,
        measured: tuple[np.ndarray, np.ndarray],
        span_s: tuple[float, float],
    ) -> Peak:
        power, coherence = measured
        inside = (self.time_s >= span_s[0]) & (self.time_s <= span_s[1])
        trial, at = np.unravel_index((power * coherence * inside).argmax(), power.shape)
        usual = np.median(power[np.abs(slownesses).sum(axis=1).argmin()])
        snr = np.sqrt(power[trial, at] / (usual + 1e-30))
        return Peak(
            float(self.time_s[at]), slownesses[trial], float(coherence[trial, at]), float(snr)
        )

    def along(self, slowness: np.ndarray, first_s: float, length_s: float) -> np.ndarray:
        """The traces with this plane wave's delays taken out."""
        starts = (HALF_S + first_s + self.offsets_deg @ slowness) * RATE_HZ
        return align.shifted(self.traces, starts, round(length_s * RATE_HZ) + 1)

    def plane(self, peak: Peak) -> Plane:
        """Refine the peak's slowness on a grid, for the group and for its stations resampled."""
        count, seen = len(self.traces), np.isfinite(self.resolution)
        start, reach = peak.slowness * seen, 2 * np.nan_to_num(self.resolution)
        steps = np.linspace(-1, 1, _STEPS)
        grid = reach * np.stack(np.meshgrid(steps, steps, indexing="ij"), axis=-1).reshape(-1, 2)
        traces = self.along(start, peak.time_s - 4, 8)
        fine, rate_hz = resized(traces, _FINER * traces.shape[1]), _FINER * RATE_HZ
        time_s = np.arange(-_PULSE_S, _PULSE_S, self._stride / RATE_HZ)
        index = np.rint((time_s + 4) * rate_hz).astype(int)
        steered = beams.steered(fine, grid @ self.offsets_deg.T * rate_hz, index)
        steered *= np.cos(0.5 * np.pi * time_s / _PULSE_S)
        draws = np.random.default_rng(0).multinomial(count, np.full(count, 1 / count), _RESAMPLINGS)
        weights = np.vstack([np.ones(count), draws])
        power = np.square(weights @ steered).sum(axis=2).T.reshape(-1, _STEPS, _STEPS)
        best = np.column_stack([align.peak(power.max(axis=other))[0] for other in (2, 1)])
        found = reach * (2 * best / (_STEPS - 1) - 1)

        # Each resampling's beam, at its own slowness, against the whole group's.
        index = np.arange(round(2.5 * rate_hz), round(5.5 * rate_hz), _FINER)
        own = beams.steered(fine, found @ self.offsets_deg.T * rate_hz, index)
        stacks = (weights[:, None] @ own)[:, 0]
        lags = align.peak(align.sliding_correlation(stacks[0, 15:-15], stacks[1:]))[0]
        errors = np.where(seen, np.hypot(found[1:].std(axis=0), reach / 50), np.nan)
        spread = count * beams.semblance(own[0], draws).std()
        return Plane(start + found[0], errors, float(lags.std() / RATE_HZ), float(spread))
