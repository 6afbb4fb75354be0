"""Measure one phase across a group: its beam, its slowness, and its time at each station."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from seisbatch.dsp import align
from seisbatch.dsp.spectral import resized
from seisbatch.methods.onset import prepare
from seisbatch.methods.onset.arrays.reference import Reference
from seisbatch.methods.onset.arrays.search import HALF_S, ArrayTraces, Peak, Plane
from seisbatch.methods.onset.arrays.sections import RATE_HZ, Layout, RecordSection
from seisbatch.methods.onset.screen import better_phase
from seisbatch.methods.onset.settings import JobSettings
from seisbatch.methods.protocol import Detections, Windows

#: The job's own picker.
Detector = Callable[[Windows], Detections]
#: Other phases by name: their time in s and their slowness in s/°, less those of the phase sought.
InterferingPhases = Mapping[str, tuple[float, float]]

#: A phase's slowness may differ this much from the model's, in s/°, beyond what the errors allow.
_SLOWNESS_TOLERANCE = 0.5
#: A pulse is compared over these times from its first break.
COMPARED_S = (-0.5, 3.5)
#: A station may lie this far from the plane wave, which is well under half a cycle.
_MAX_LAG_S = 0.24
#: From this score, an arrival that moves like another phase vetoes the single picks on it.
_MIN_INTRUDER_SCORE = 6.0
#: Coda alone reaches about this coherence.
_CODA_COHERENCE = 4.5


def interfering_phases_of(layout: Layout, phase: str, job: JobSettings) -> InterferingPhases:
    """Return the job's other phases that exist at the group's centre, relative to `phase`."""
    predicted = layout.arrival(job.prepare.model, phase)
    names = {*job.prepare.other_phases, job.prepare.phase, job.arrays.reference} - {phase}
    interfering_phases = {}
    for name in sorted(names):
        time_s, slowness = np.subtract(layout.arrival(job.prepare.model, name), predicted)
        if np.isfinite(time_s):
            interfering_phases[name] = float(time_s), float(slowness)
    return interfering_phases


def gather(
    section: RecordSection, reference: Reference, layout: Layout, top_hz: float, shift_s: float = 0
) -> ArrayTraces:
    """Return the traces around `shift_s`, without their stations' delays and reversals.

    Each is scaled to an RMS of 1. `top_hz` is the upper corner of their band.
    """
    traces = section.cut(reference.delays_s + shift_s - HALF_S, 2 * HALF_S)
    traces *= reference.polarity[:, None] / (traces.std(axis=1, keepdims=True) + 1e-300)
    return ArrayTraces(traces.astype(np.float32), layout.offsets_deg, top_hz)


def search_span_s(reference: Reference, job: JobSettings) -> tuple[float, float]:
    """Return the span, from the predicted time, in which the pulse's energy may peak.

    It includes the reference phase's residual, since a wrong origin time moves both phases alike.
    """
    residual_s = np.nan_to_num(reference.onset_s)
    reach_s = job.arrays.search_s
    return min(residual_s, 0) - reach_s + 1, max(residual_s, 0) + reach_s + 1.5


@dataclass(frozen=True)
class Arrival:
    """This is one phase on a group of stations. Each measure is computed when it is first used.

    Times count from the predicted time at the group's centre, and slownesses from the predicted
    slowness.
    """

    phase: str
    section: RecordSection
    reference: Reference
    layout: Layout
    job: JobSettings
    detect: Detector

    @cached_property
    def gather(self) -> ArrayTraces:
        """Return the aligned and scaled traces that are beamed."""
        return gather(self.section, self.reference, self.layout, self.job.prepare.band_hz[1])

    @cached_property
    def interfering_phases(self) -> InterferingPhases:
        """Return the other phases that could be mistaken for this one."""
        return interfering_phases_of(self.layout, self.phase, self.job)

    @cached_property
    def peak(self) -> Peak:
        """Return the best beam near the predicted slowness. Decoys are scored in the same way."""
        if self._is_reference:
            return self.gather.near_prediction((self.reference.onset_s, self.reference.onset_s + 3))
        return self.gather.near_prediction(search_span_s(self.reference, self.job))

    @cached_property
    def plane(self) -> Plane:
        """Return the plane wave that dominates the group at the peak's time, whatever it is."""
        if self._is_reference:  # the delays have made it flat
            return Plane(np.zeros(2), np.zeros(2), 0, 0)
        strongest = self.gather.at_any_slowness((self.peak.time_s - 1, self.peak.time_s + 1))
        return self.gather.plane(
            strongest if strongest.score > 1.05 * self.peak.score else self.peak
        )

    @cached_property
    def beam(self) -> np.ndarray:
        """Return the mean of the traces along that plane wave, from -`HALF_S` to `HALF_S`."""
        return self.gather.along(self.plane.slowness, -HALF_S, 2 * HALF_S).mean(axis=0)

    def cut(self, first_s: float, length_s: float) -> np.ndarray:
        """Return `length_s` of the beam from `first_s` on."""
        start = np.array([(HALF_S + first_s) * RATE_HZ])
        return align.shifted(self.beam[None], start, round(length_s * RATE_HZ) + 1)[0]

    @cached_property
    def first_break(self) -> tuple[float, float, int]:
        """Return the time, error and polarity that the job's picker finds on the beam.

        What lies far from the peak is turned down, so that it is this pulse that is picked. If the
        pick misses it even so, the time is 1 s before the peak, with an error of 1 s.
        """
        centre_s = self.peak.time_s - 1
        samples = self.cut(centre_s - 12, 24 - 1 / RATE_HZ)
        samples = resized(samples, round(24 * prepare.RATE_HZ))[200 : 200 + prepare.SAMPLES]
        near = np.abs(prepare.TIME_S - 1) < 3
        excess = max(np.abs(samples[~near]).max() / np.abs(samples[near]).max(), 1)
        samples = np.where(near, samples, samples / excess)
        picks = self.detect(Windows({}, (samples / np.abs(samples).max())[None].astype("f4"))).picks
        if not -3.5 < picks["time_s"][0] < 1.5:
            return centre_s, 1.0, int(np.sign(samples[near][np.abs(samples[near]).argmax()]))
        return centre_s + picks["time_s"][0], picks["error_s"][0], int(picks["polarity"][0])

    def lag_behind(self, earlier: "Arrival") -> tuple[float, float]:
        """Return this phase's residual less that of `earlier`, and their signed correlation.

        The lag is in seconds, and is measured by correlating the two beams.
        """
        onset_s = earlier.first_break[0]
        length_s = float(np.ptp(COMPARED_S))
        guess_s = onset_s + self.peak.time_s - earlier.peak.time_s
        template = earlier.cut(onset_s + COMPARED_S[0], length_s)
        stretch = self.cut(guess_s + COMPARED_S[0] - 1.5, length_s + 3)
        lag, correlation = best_match(
            template, stretch, same_source_wave(self.phase, earlier.phase)
        )
        return guess_s - 1.5 + lag / RATE_HZ - onset_s, correlation

    @cached_property
    def stations(self) -> dict[str, np.ndarray]:
        """Measure each station against the beam of the others.

        Returns:
            For each station `after_s`, its time after the beam; `error_s`, the error of that; the
            signed `correlation`; and `amplitude`, in units of ground motion.
        """
        reach = round(_MAX_LAG_S * RATE_HZ)
        slowness = self.plane.slowness
        first_s = self.peak.time_s - 2 - reach / RATE_HZ
        traces = self.gather.along(slowness, first_s, 4 + 2 * reach / RATE_HZ)
        others = (traces.sum(axis=0) - traces)[:, reach:-reach]
        others *= np.hanning(others.shape[1]) ** 0.5
        correlations = align.sliding_correlation(others, traces)
        # A pulse of the other sign is told from a late one only if it is clear.
        inverted = correlations[:, reach] < -0.7
        position, height = align.peak(np.where(inverted[:, None], -correlations, correlations))
        moveout_s = self.reference.delays_s + self.layout.offsets_deg @ slowness
        after_s = moveout_s + (position - reach) / RATE_HZ
        raw = self.section.cut(after_s + self.peak.time_s - 2, 4) * self.reference.polarity[:, None]
        beam = self.cut(self.peak.time_s - 2, 4)
        return {
            "after_s": after_s,
            "correlation": np.where(inverted, -height, height),
            "error_s": timing_error_s(height, beam, RATE_HZ),
            "amplitude": np.abs(raw @ beam) * np.abs(beam).max() / (beam @ beam),
        }

    def amplitude_ratios(self, earlier: "Arrival", lag_s: float) -> np.ndarray:
        """Return each station's amplitude of this phase over its amplitude of `earlier`.

        Both are measured against the beam of `earlier`, since noise would lift the peak of a weak
        phase. `lag_s` is the lag that `lag_behind` returns.
        """
        first_s = earlier.first_break[0] + COMPARED_S[0]
        length_s = float(np.ptp(COMPARED_S))
        template = earlier.cut(first_s, length_s)
        amplitudes, earlier_amplitudes = (
            np.abs(arrival.section.cut(arrival.stations["after_s"] + at_s, length_s) @ template)
            for arrival, at_s in ((self, first_s + lag_s), (earlier, first_s))
        )
        return amplitudes / np.where(earlier_amplitudes > 0, earlier_amplitudes, np.nan)

    @cached_property
    def veto(self) -> str:
        """Return why this is not the phase that was sought, or empty text."""
        slowness = self.plane.slowness[0]
        error = self.plane.slowness_error[0]
        if abs(slowness) > _SLOWNESS_TOLERANCE + 2 * error:
            return self._slowness_veto(slowness)
        # Another phase's time still counts, as on one record, if the group cannot rule out its
        # slowness, or is so little coherent that the phase's scattered waves would do as well.
        weak = self.peak.coherence < max(_CODA_COHERENCE, len(self.gather.traces) / 4)
        not_ruled_out = " ".join(
            f"{name}={time_s}"
            for name, (time_s, other_slowness) in self.interfering_phases.items()
            if weak or not abs(other_slowness - slowness) > _SLOWNESS_TOLERANCE + 3 * error
        )
        name = better_phase(
            self.phase, self.first_break[0], not_ruled_out, self.layout.event.magnitude
        )
        return f"other phase: {name}, which the beam does not rule out" if name else ""

    def intruder(self) -> tuple[str, np.ndarray]:
        """Test whether the group's strongest arrival moves like another phase.

        Returns:
            The reason to decline single picks on that arrival, or empty text if there is none; and
            the arrival's time at each station, in seconds.
        """
        peak = self.gather.at_any_slowness((-self.job.scan.search_s, self.job.scan.search_s + 2))
        times_s = peak.time_s + self.reference.delays_s + self.layout.offsets_deg @ peak.slowness
        wrong_slowness = abs(peak.slowness[0]) > _SLOWNESS_TOLERANCE + 2 * self.gather.resolution[0]
        if wrong_slowness and peak.score >= _MIN_INTRUDER_SCORE:
            return self._slowness_veto(peak.slowness[0]), times_s
        return "", times_s

    def _slowness_veto(self, slowness: float) -> str:
        """Return the reason to decline an arrival that has this slowness and not the right one.

        Of the phases with this slowness it names the last to have begun, since the coda of a phase
        moves as the phase does.
        """
        candidates = [
            (abs(time_s + 3 - self.peak.time_s), name)
            for name, (time_s, other_slowness) in self.interfering_phases.items()
            if abs(other_slowness - slowness) < min(abs(slowness), 1)
        ]
        return (
            f"other phase: {min(candidates)[1]}, by its slowness"
            if candidates
            else "wrong slowness"
        )

    @property
    def _is_reference(self) -> bool:
        return self.phase == self.job.arrays.reference


def same_source_wave(phase: str, other: str) -> bool:
    """Return whether both phases leave the source as one kind of wave, so mostly with one sign."""
    return phase[0] == other[0]


def best_match(template: np.ndarray, stretch: np.ndarray, same_sign: bool) -> tuple[float, float]:
    """Return where the template begins in the stretch, in samples, and their signed correlation.

    In a narrow band, a shift of half a cycle looks much like the other sign. So if the `same_sign`
    is expected, the other must fit clearly better to be chosen.
    """
    correlations = align.sliding_correlation(template, stretch)
    upright_at, upright = align.peak(correlations)
    inverted_at, inverted = align.peak(-correlations)
    margin = 0.1 if same_sign else 0.0
    if inverted > upright + margin:
        return float(inverted_at), -float(inverted)
    return float(upright_at), float(upright)


def timing_error_s(
    correlation: np.ndarray | float, pulse: np.ndarray, rate_hz: float
) -> np.ndarray:
    """Return the scatter of a lag that is caused by noise which leaves this `correlation`.

    It is the phase error of a wave of the pulse's mean frequency, over about as many independent
    samples as the pulse has half cycles.
    """
    radians_per_s = rate_hz * np.sqrt(np.square(np.diff(pulse)).sum() / np.square(pulse).sum())
    half_cycles = radians_per_s / np.pi * min(len(pulse) / rate_hz, 2.5)
    clipped = np.clip(np.abs(correlation), 0.1, 0.9999)
    return np.sqrt((1 / clipped**2 - 1) / half_cycles) / radians_per_s
