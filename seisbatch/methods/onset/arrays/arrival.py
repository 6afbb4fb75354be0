"""Measure one phase across a group: its beam, its slowness, and its time at each station."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from seisbatch.dsp import align
from seisbatch.dsp.spectral import resized
from seisbatch.methods.onset import prepare, template
from seisbatch.methods.onset.arrays.reference import Reference
from seisbatch.methods.onset.arrays.search import HALF_S, ArrayTraces, Peak, Plane
from seisbatch.methods.onset.arrays.sections import RATE_HZ, Layout, RecordSection
from seisbatch.methods.onset.depths import SourceDepth, unshared_s
from seisbatch.methods.onset.settings import JobSettings
from seisbatch.methods.onset.template import Match, timing_error_s
from seisbatch.methods.protocol import Detections, Windows

#: The job's own picker.
Detector = Callable[[Windows], Detections]
#: Other phases by name: their time in s and their slowness in s/°, less those of the phase sought.
InterferingPhases = Mapping[str, tuple[float, float]]

#: A phase's slowness may differ this much from the model's, in s/°, beyond what the errors allow.
_SLOWNESS_TOLERANCE = 0.5
#: A station may lie this far from the plane wave, which is well under half a cycle.
_MAX_LAG_S = 0.24
#: A template's first break is sought within these times of a beam's greatest power.
_BREAK_FROM_PEAK_S = (-4.0, 1.0)
#: From this score, an arrival that moves like another phase vetoes the single picks on it.
_MIN_INTRUDER_SCORE = 6.0
#: A peak this near to the edge of the search is the flank of an arrival beyond it.
_EDGE_S = 0.1
#: These samples of a picker's window lie near the beam's peak.
_NEAR_PEAK = np.abs(prepare.TIME_S - 1) < 3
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
    section: RecordSection,
    reference: Reference,
    layout: Layout,
    top_hz: float,
    shift_s: float = 0,
    coda_from_s: float = -np.inf,
) -> ArrayTraces:
    """Return the traces around `shift_s`, without their stations' delays and reversals.

    Each is scaled to an RMS of 1. `top_hz` is the upper corner of their band, and `coda_from_s` the
    time of the first arrival in the section.
    """
    traces = section.cut(reference.delays_s + shift_s - HALF_S, 2 * HALF_S)
    traces *= reference.polarity[:, None] / (traces.std(axis=1, keepdims=True) + 1e-300)
    return ArrayTraces(traces.astype(np.float32), layout.offsets_deg, top_hz, coda_from_s - shift_s)


def search_span_s(
    reference: Reference, job: JobSettings, moved_s: float = 0
) -> tuple[float, float]:
    """Return the span, from the predicted time, in which the pulse's energy may peak.

    It is moved by the reference phase's residual, since a wrong origin time moves both phases
    alike. A wrong depth may move the phase by another `moved_s`.
    """
    residual_s = np.nan_to_num(reference.onset_s)
    reach_s = job.arrays.search_s + moved_s
    return residual_s - reach_s + 1, residual_s + reach_s + 1.5


@dataclass(frozen=True)
class Onset:
    """This is the first break of a beam, with its error, its polarity and its first peak."""

    time_s: float
    error_s: float
    polarity: int
    peak_lag_s: float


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
        return self.gather_at(0)

    def gather_at(self, shift_s: float) -> ArrayTraces:
        """Return such traces around another time."""
        first_s = self.interfering_phases.get(self.job.arrays.reference, (0, 0))[0]
        coda_from_s = first_s + self.residual_s if first_s < 0 and self.reference.clear else -np.inf
        top_hz = self.job.prepare.band_hz[1]
        return gather(self.section, self.reference, self.layout, top_hz, shift_s, coda_from_s)

    @property
    def residual_s(self) -> float:
        """Return the residual of the reference phase, by which all phases are moved, or else 0."""
        return float(np.nan_to_num(self.reference.onset_s))

    @cached_property
    def span_s(self) -> tuple[float, float]:
        """Return the times between which the pulse's energy may peak."""
        if self.is_reference and self.reference.clear:
            return self.residual_s, self.residual_s + 3
        source = SourceDepth.of(self.job, self.layout.event.depth_km)
        moved_s = source.reach_s(self.phase, self.job.arrays.reference)
        return search_span_s(self.reference, self.job, moved_s + self.unshared_s)

    @property
    def unshared_s(self) -> float:
        """Return how much of `residual_s` may be the reference phase's own."""
        return min(unshared_s(self.layout.distance_deg), abs(self.residual_s))

    @cached_property
    def interfering_phases(self) -> InterferingPhases:
        """Return the other phases that could be mistaken for this one."""
        return interfering_phases_of(self.layout, self.phase, self.job)

    @cached_property
    def peak(self) -> Peak:
        """Return the best beam near the predicted slowness. Decoys are scored in the same way."""
        return self.gather.near_prediction(self.span_s)

    @cached_property
    def plane(self) -> Plane:
        """Return the plane wave that dominates the group at the peak's time, whatever it is."""
        if self.is_reference and self.reference.clear:  # the delays have made it flat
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

    @property
    def first_break(self) -> tuple[float, float, int]:
        """Return the time, the error and the polarity of `onset`."""
        return self.onset.time_s, self.onset.error_s, self.onset.polarity

    @cached_property
    def onset(self) -> Onset:
        """Return the first break that the job's picker finds on the beam.

        What lies far from the peak is turned down, so that it is this pulse that is picked. If the
        pick misses it even so, the time is 1 s before the peak, with an error of 1 s.
        """
        return _onsets([self])[0]

    @property
    def compared_s(self) -> tuple[float, float]:
        """Return the times from a first break over which pulses of this source are compared."""
        return template.compared_s(self.layout.event.depth_km)

    @cached_property
    def pulse(self) -> np.ndarray:
        """Return the beam over those times, which is the template for later phases."""
        return self.cut(self.onset.time_s + self.compared_s[0], float(np.ptp(self.compared_s)))

    def match_of(self, earlier: "Arrival") -> Match:
        """Find the pulse of `earlier` in this beam.

        The match's `start_s` is this phase's residual less that of `earlier`.
        """
        lead_s, end_s = self.compared_s
        first_s, last_s = (self.peak.time_s + time_s for time_s in _BREAK_FROM_PEAK_S)
        apart_s = self.interfering_phases.get(earlier.phase, (np.inf, 0))[0]
        if apart_s < 0:  # a pulse that is near would otherwise be matched with itself
            first_s = min(max(first_s, apart_s + earlier.onset.time_s + end_s), last_s - 1)
        first_s += lead_s
        stretch = self.cut(first_s, last_s + end_s - first_s)
        depth_km = self.layout.event.depth_km
        match = template.find(earlier.pulse, stretch, RATE_HZ, self.phase, earlier.phase, depth_km)
        return replace(match, start_s=first_s + match.start_s - lead_s - earlier.onset.time_s)

    def lag_behind(self, earlier: "Arrival") -> tuple[float, float]:
        """Return this phase's residual less that of `earlier`, and their signed correlation.

        The lag is in seconds, and is measured by correlating the two beams.
        """
        match = self.match_of(earlier)
        return match.start_s, match.correlation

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
        phase. `lag_s` is the `start_s` of `match_of`.
        """
        first_s = earlier.onset.time_s + self.compared_s[0]
        length_s = float(np.ptp(self.compared_s))
        amplitudes, earlier_amplitudes = (
            np.abs(
                arrival.section.cut(arrival.stations["after_s"] + at_s, length_s) @ earlier.pulse
            )
            for arrival, at_s in ((self, first_s + lag_s), (earlier, first_s))
        )
        return amplitudes / np.where(earlier_amplitudes > 0, earlier_amplitudes, np.nan)

    @cached_property
    def veto(self) -> str:
        """Return why the beam itself shows that this is not the phase sought, or empty text."""
        slowness = self.plane.slowness[0]
        if abs(slowness) > _SLOWNESS_TOLERANCE + 2 * self.plane.slowness_error[0]:
            return self._slowness_veto(slowness)
        from_edge_s = np.abs(np.subtract(self.span_s, self.peak.time_s)).min()
        if from_edge_s < _EDGE_S and not self.is_reference:
            return (
                f"outside the search: its power is greatest at the edge, {self.peak.time_s:+.1f} s"
            )
        return ""

    def not_ruled_out(self, others: InterferingPhases) -> str:
        """List those of the `others` that the beam could be, in the form "pP=5.0 sP=12.3".

        A phase's time counts, as on one record, if the group cannot rule out its slowness, or is so
        little coherent that the phase's scattered waves would do as well.
        """
        slowness, error = self.plane.slowness[0], self.plane.slowness_error[0]
        weak = self.peak.coherence < max(_CODA_COHERENCE, len(self.gather.traces) / 4)
        return " ".join(
            f"{name}={time_s:.2f}"
            for name, (time_s, other_slowness) in others.items()
            if prepare.INTERFERING_S[0] <= time_s <= prepare.INTERFERING_S[1]
            and (weak or not abs(other_slowness - slowness) > _SLOWNESS_TOLERANCE + 3 * error)
        )

    def intruder(self) -> tuple[str, np.ndarray]:
        """Test whether the group's strongest arrival moves like another phase.

        Returns:
            The reason to decline single picks on that arrival, or empty text if there is none; and
            the arrival's time at each station, in seconds.
        """
        reach_s = self.job.scan.search_s
        peak = self.gather.at_any_slowness(
            (self.residual_s - reach_s, self.residual_s + reach_s + 2)
        )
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
            (abs(time_s + self.residual_s + 3 - self.peak.time_s), name)
            for name, (time_s, other_slowness) in self.interfering_phases.items()
            if abs(other_slowness - slowness) < min(abs(slowness), 1)
        ]
        return (
            f"other phase: {min(candidates)[1]}, by its slowness"
            if candidates
            else "wrong slowness"
        )

    @property
    def is_reference(self) -> bool:
        """Return whether this is the phase on which the group was aligned."""
        return self.phase == self.job.arrays.reference


def pick_together(arrivals: Sequence[Arrival]) -> None:
    """Find the `onset` of several phases of one group, with a single call of the picker.

    That call costs hardly more than it would for one of them.
    """
    for arrival, onset in zip(arrivals, _onsets(arrivals), strict=True):
        vars(arrival)["onset"] = onset  # where `cached_property` keeps it


def _onsets(arrivals: Sequence[Arrival]) -> list[Onset]:
    windows = np.array([_window(arrival) for arrival in arrivals], np.float32)
    picks = arrivals[0].detect(Windows({}, windows)).picks
    onsets = []
    for row, (arrival, samples) in enumerate(zip(arrivals, windows, strict=True)):
        centre_s = arrival.peak.time_s - 1
        time_s, error_s, peak_s, polarity = (
            picks[name][row] for name in ("time_s", "error_s", "peak_offset_s", "polarity")
        )
        if -3.5 < time_s < 1.5:
            onsets.append(Onset(centre_s + time_s, error_s, int(polarity), peak_s - time_s))
        else:
            largest = np.abs(samples * _NEAR_PEAK).argmax()
            peak_lag_s = max(prepare.TIME_S[largest], 0.1)
            onsets.append(Onset(centre_s, 1.0, int(np.sign(samples[largest])), peak_lag_s))
    return onsets


def _window(arrival: Arrival) -> np.ndarray:
    """Return a beam as a window for the picker, centred 1 s before its peak."""
    samples = arrival.cut(arrival.peak.time_s - 13, 24 - 1 / RATE_HZ)
    samples = resized(samples, round(24 * prepare.RATE_HZ))[200 : 200 + prepare.SAMPLES]
    excess = max(np.abs(samples[~_NEAR_PEAK]).max() / np.abs(samples[_NEAR_PEAK]).max(), 1)
    samples = np.where(_NEAR_PEAK, samples, samples / excess)
    return samples / np.abs(samples).max()
