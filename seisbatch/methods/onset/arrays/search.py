"""Find a phase in a group's aligned traces, and measure how it crosses the group.

A slowness here is a vector in s/°, less the predicted one. Its first component points away from the
source, and its second to the right of that.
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
_NEAR_SLOWNESSES = np.stack(np.meshgrid(*[np.linspace(-0.3, 0.3, 5)] * 2), axis=-1).reshape(-1, 2)
#: Power is averaged over about this long, and its background over this far to either side.
_PULSE_S, _BACKGROUND_S = 2.0, 14.0
#: A change of slowness is resolved if it shifts a pulse by this much across the group.
_RESOLVED_S = 0.2
#: A slowness is refined on a grid with so many points each way, on traces upsampled so many times.
_GRID_STEPS, _UPSAMPLING = 9, 4
#: Errors come from so many bootstrap samples of the stations.
_RESAMPLINGS = 60


@dataclass(frozen=True)
class Peak:
    """This is the time and the slowness at which a search finds its best beam.

    Attributes:
        time_s: The time from the predicted one.
        slowness: The trial slowness, (2,).
        coherence: The semblance times the number of stations. It is about 1 for noise, and at most
            that number.
        snr: The beam's amplitude over the median amplitude of the beam at the predicted slowness.
    """

    time_s: float
    slowness: np.ndarray
    coherence: float
    snr: float

    @property
    def score(self) -> float:
        """Return the signal-to-noise ratio times the square root of the coherence.

        Both are needed, since coda can be coherent across a small group, and one station's burst
        can lift a beam.
        """
        return self.snr * self.coherence**0.5


@dataclass(frozen=True)
class Plane:
    """This is a plane wave's slowness, with errors from resampling the stations.

    A component that the group's shape cannot resolve is 0, and its error is NaN.
    """

    slowness: np.ndarray
    slowness_error: np.ndarray
    time_error_s: float
    coherence_error: float


@dataclass(frozen=True)
class ArrayTraces:
    """These are a group's aligned traces, ready to be beamed.

    Attributes:
        traces: They are (stations, time), have an RMS of 1, and run from -`HALF_S` to `HALF_S`.
        offsets_deg: The stations' places, as in `Layout`.
        top_hz: The upper corner of the band, which sets how finely the beams are sampled.
        coda_from_s: The time of the first arrival. The quiet before it is no measure of the coda.
    """

    traces: np.ndarray
    offsets_deg: np.ndarray
    top_hz: float
    coda_from_s: float = -np.inf

    @cached_property
    def _stride(self) -> int:
        return max(int(RATE_HZ / (4 * self.top_hz)), 1)

    @cached_property
    def time_s(self) -> np.ndarray:
        """Return the times at which the power of beams is computed."""
        return np.arange(-_BACKGROUND_S, _BACKGROUND_S, self._stride / RATE_HZ)

    @cached_property
    def in_line(self) -> bool:
        """Return whether the stations lie nearly in a line."""
        across, along = np.sqrt(np.linalg.eigvalsh(np.cov(self.offsets_deg.T)).clip(0))
        return bool(across < max(0.12 * along, 0.004))

    @cached_property
    def resolution(self) -> np.ndarray:
        """Return the least change that is resolved in each component of slowness, or NaN."""
        spread = self.offsets_deg.std(axis=0)
        least_spread = max(0.2 * spread.max(), 0.01) if self.in_line else 0.01
        resolved = spread > least_spread
        resolved[1] &= not self.in_line  # along a line, only one component can be measured
        return np.where(resolved, np.minimum(_RESOLVED_S / (2 * spread + 1e-9), 3), np.nan)

    def power(
        self, slownesses: np.ndarray, times: slice = slice(None)
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the power and the coherence (trials, `time_s`) at slownesses (trials, 2).

        If some `times` are given, only that part of `time_s` is computed.
        """
        first, end, _ = times.indices(len(self.time_s))
        width = _PULSE_S * RATE_HZ / self._stride
        margin = beams.smoothing_reach(width)
        wider = slice(max(first - margin, 0), min(end + margin, len(self.time_s)))
        index = np.rint((self.time_s[wider] + HALF_S) * RATE_HZ).astype(int)
        steered = beams.steered(self.traces, slownesses @ self.offsets_deg.T * RATE_HZ, index)
        smoothing = beams.smoothing_matrix(len(self.time_s), width)[wider, times]
        power = np.square(steered.mean(axis=1)) @ smoothing
        energy = np.einsum("nst,nst->nt", steered, steered) @ smoothing / len(self.traces)
        return power, len(self.traces) * power / (energy + 1e-30)

    def times_within(self, span_s: tuple[float, float]) -> slice:
        """Return the part of `time_s` within a span, or else its first time."""
        inside = np.flatnonzero((self.time_s >= span_s[0]) & (self.time_s <= span_s[1]))
        return slice(inside[0], inside[-1] + 1) if len(inside) else slice(0, 1)

    def near_prediction(self, span_s: tuple[float, float]) -> Peak:
        """Return the best beam within this span of time, at about the predicted slowness."""
        return self._peak(_NEAR_SLOWNESSES, span_s)

    @cached_property
    def _radial_slownesses(self) -> np.ndarray:
        step = float(np.clip(np.nan_to_num(self.resolution[0], nan=1), 0.04, 0.2))
        radial = step * np.arange(round(-3 / step), round(7 / step) + 1)
        return np.column_stack([radial, 0 * radial])

    @cached_property
    def vespagram(self) -> tuple[np.ndarray, tuple[np.ndarray, np.ndarray]]:
        """Return trial slownesses along the path, and the result of `power` for them.

        They run from faster than the phase to as slow as PP.
        """
        return self._radial_slownesses, self.power(self._radial_slownesses)

    def at_any_slowness(self, span_s: tuple[float, float]) -> Peak:
        """Return the best beam within this span of time, at any slowness of the vespagram."""
        return self._peak(self._radial_slownesses, span_s)

    def _peak(self, slownesses: np.ndarray, span_s: tuple[float, float]) -> Peak:
        times = self.times_within(span_s)
        power, coherence = self.power(slownesses, times)
        trial, at = np.unravel_index((power * coherence).argmax(), power.shape)
        snr = np.sqrt(power[trial, at] / self._predicted_background)
        return Peak(
            float(self.time_s[times][at]),
            slownesses[trial],
            float(coherence[trial, at]),
            float(snr),
        )

    @cached_property
    def _predicted_background(self) -> float:
        """Return the background of the beam at the predicted slowness."""
        first = round((self.time_s[0] + HALF_S) * RATE_HZ)
        beam = self.traces[:, first :: self._stride][:, : len(self.time_s)].mean(axis=0)
        width = _PULSE_S * RATE_HZ / self._stride
        return self.background(beams.smoothed(np.square(beam), width))

    def background(self, power: np.ndarray) -> float:
        """Return the level of one beam's power, from which an arrival must stand out."""
        return float(np.median(power[self.time_s >= min(self.coda_from_s, 0)])) + 1e-30

    def along(self, slowness: np.ndarray, first_s: float, length_s: float) -> np.ndarray:
        """Return `length_s` of the traces from `first_s`, without this plane wave's delays."""
        starts = (HALF_S + first_s + self.offsets_deg @ slowness) * RATE_HZ
        return align.shifted(self.traces, starts, round(length_s * RATE_HZ) + 1)

    def plane(self, peak: Peak) -> Plane:
        """Refine the peak's slowness on a grid, for the group and for its stations resampled."""
        count = len(self.traces)
        resolved = np.isfinite(self.resolution)
        start = peak.slowness * resolved
        reach = 2 * np.nan_to_num(self.resolution)
        steps = np.linspace(-1, 1, _GRID_STEPS)
        grid = reach * np.stack(np.meshgrid(steps, steps, indexing="ij"), axis=-1).reshape(-1, 2)
        traces = self.along(start, peak.time_s - 4, 8 - 1 / RATE_HZ).astype(np.float32)
        fine = resized(traces, _UPSAMPLING * traces.shape[1])
        rate_hz = _UPSAMPLING * RATE_HZ
        time_s = np.arange(-_PULSE_S, _PULSE_S, self._stride / RATE_HZ)
        index = np.rint((time_s + 4) * rate_hz).astype(int)
        steered = beams.steered(fine, grid @ self.offsets_deg.T * rate_hz, index)
        steered *= np.cos(0.5 * np.pi * time_s / _PULSE_S, dtype=np.float32)
        draws = np.random.default_rng(0).multinomial(count, np.full(count, 1 / count), _RESAMPLINGS)
        weights = np.vstack([np.ones(count), draws])  # the first row is the whole group
        trial_beams = weights.astype(np.float32) @ steered
        power = np.einsum("grt,grt->rg", trial_beams, trial_beams).astype(float)
        power = power.reshape(-1, _GRID_STEPS, _GRID_STEPS)
        best = np.column_stack([align.peak(power.max(axis=other))[0] for other in (2, 1)])
        corrections = reach * (2 * best / (_GRID_STEPS - 1) - 1)

        # Time the beam of each resampling, at its own slowness, against the whole group's beam.
        index = np.arange(round(2.5 * rate_hz), round(5.5 * rate_hz), _UPSAMPLING)
        aligned = beams.steered(fine, corrections @ self.offsets_deg.T * rate_hz, index)
        stacks = (weights[:, None] @ aligned)[:, 0]
        lags = align.peak(align.sliding_correlation(stacks[0, 15:-15], stacks[1:]))[0]
        errors = np.where(resolved, np.hypot(corrections[1:].std(axis=0), reach / 50), np.nan)
        coherence_error = count * beams.semblance(aligned[0], draws).std()
        return Plane(
            start + corrections[0], errors, float(lags.std() / RATE_HZ), float(coherence_error)
        )
