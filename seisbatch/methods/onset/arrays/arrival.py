"""One phase across a group: its beam, what its slowness says it is, and each station's share."""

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

Detector = Callable[[Windows], Detections]
#: Other phases by name: their time and their slowness, less those of this one.
InterferingPhases = Mapping[str, tuple[float, float]]

#: A phase's slowness may differ this much from the model's, in s/°, beyond what the errors allow.
_ANOMALY = 0.5
#: A pulse is compared over these times from its first break.
COMPARED_S = (-0.5, 3.5)
#: A station may lie this far from the plane wave, which is well under half a cycle.
_LAG_S = 0.24
#: An arrival that moves like another phase claims single picks from this score.
_CLAIMS = 6.0
#: Coda alone reaches about this coherence.
_COHERENT = 4.5


def rivals_of(layout: Layout, phase: str, job: JobSettings) -> InterferingPhases:
    own = layout.arrival(job.prepare.model, phase)
    names = {*job.prepare.other_phases, job.prepare.phase, job.arrays.reference} - {phase}
    found = {
        name: np.subtract(layout.arrival(job.prepare.model, name), own) for name in sorted(names)
    }
    return {name: (float(t), float(s)) for name, (t, s) in found.items() if np.isfinite(t)}


def gather(
    section: RecordSection, reference: Reference, layout: Layout, top_hz: float, shift_s: float = 0
) -> ArrayTraces:
    traces = section.cut(reference.delays_s + shift_s - HALF_S, 2 * HALF_S)
    traces *= reference.polarity[:, None] / (traces.std(axis=1, keepdims=True) + 1e-300)
    return ArrayTraces(traces.astype(np.float32), layout.offsets_deg, top_hz)


def search_span_s(reference: Reference, job: JobSettings) -> tuple[float, float]:
    """Where the pulse's energy may peak. A wrong origin time moves both phases alike."""
    residual_s, reach_s = np.nan_to_num(reference.onset_s), job.arrays.search_s
    return min(residual_s, 0) - reach_s + 1, max(residual_s, 0) + reach_s + 1.5


@dataclass(frozen=True)
class Arrival:
    """Times count from the predicted one at the group's centre."""

    phase: str
    section: RecordSection
    reference: Reference
    layout: Layout
    job: JobSettings
    detect: Detector

    @cached_property
    def gather(self) -> ArrayTraces:
        return gather(self.section, self.reference, self.layout, self.job.prepare.band_hz[1])

    @cached_property
    def rivals(self) -> InterferingPhases:
        return rivals_of(self.layout, self.phase, self.job)

    @cached_property
    def peak(self) -> Peak:
        """At about the predicted slowness, which is what the decoys' scores are compared with."""
        if self._is_reference:
            return self.gather.near_prediction((self.reference.onset_s, self.reference.onset_s + 3))
        return self.gather.near_prediction(search_span_s(self.reference, self.job))

    @cached_property
    def plane(self) -> Plane:
        """Of whatever dominates the group at the peak's time."""
        if self._is_reference:  # the delays have made it flat
            return Plane(np.zeros(2), np.zeros(2), 0, 0)
        free = self.gather.at_any_slowness((self.peak.time_s - 1, self.peak.time_s + 1))
        return self.gather.plane(free if free.score > 1.05 * self.peak.score else self.peak)

    @cached_property
    def beam(self) -> np.ndarray:
        """From -`HALF_S` on."""
        return self.gather.along(self.plane.slowness, -HALF_S, 2 * HALF_S).mean(axis=0)

    def cut(self, first_s: float, length_s: float) -> np.ndarray:
        start = np.array([(HALF_S + first_s) * RATE_HZ])
        return align.shifted(self.beam[None], start, round(length_s * RATE_HZ) + 1)[0]

    @cached_property
    def first_break(self) -> tuple[float, float, int]:
        """The job's own pick on the beam: its time, its error and its polarity.

        All that comes well before the peak is turned down, so that it is this pulse that is picked.
        """
        centre_s = self.peak.time_s - 1
        samples = self.cut(centre_s - 12, 24 - 1 / RATE_HZ)
        samples = resized(samples, round(24 * prepare.RATE_HZ))[200 : 200 + prepare.SAMPLES]
        near = np.abs(prepare.TIME_S - 1) < 3
        samples = np.where(
            near,
            samples,
            samples / max(np.abs(samples[~near]).max() / np.abs(samples[near]).max(), 1),
        )
        found = self.detect(Windows({}, (samples / np.abs(samples).max())[None].astype("f4"))).picks
        if not -3.5 < found["time_s"][0] < 1.5:
            return centre_s, 1.0, int(np.sign(samples[near][np.abs(samples[near]).argmax()]))
        return centre_s + found["time_s"][0], found["error_s"][0], int(found["polarity"][0])

    def behind(self, earlier: "Arrival") -> tuple[float, float]:
        """Its residual less that of `earlier`, by correlation; and that correlation, signed."""
        onset_s, length_s = earlier.first_break[0], float(np.ptp(COMPARED_S))
        guess_s = onset_s + self.peak.time_s - earlier.peak.time_s
        template = earlier.cut(onset_s + COMPARED_S[0], length_s)
        stretch = self.cut(guess_s + COMPARED_S[0] - 1.5, length_s + 3)
        lag, correlation = best_match(template, stretch, alike(self.phase, earlier.phase))
        return guess_s - 1.5 + lag / RATE_HZ - onset_s, correlation

    @cached_property
    def stations(self) -> dict[str, np.ndarray]:
        """Each station against the beam of the others: `after_s` the beam, `correlation`, `error_s`
        and `amplitude`, which is in units of ground motion."""
        reach, slowness = round(_LAG_S * RATE_HZ), self.plane.slowness
        first_s = self.peak.time_s - 2 - reach / RATE_HZ
        traces = self.gather.along(slowness, first_s, 4 + 2 * reach / RATE_HZ)
        others = (traces.sum(axis=0) - traces)[:, reach:-reach]
        others *= np.hanning(others.shape[1]) ** 0.5
        correlations = align.sliding_correlation(others, traces)
        # A pulse of the other sign is told from a late one only if it is clear.
        turned = correlations[:, reach] < -0.7
        position, height = align.peak(np.where(turned[:, None], -correlations, correlations))
        moveout_s = self.reference.delays_s + self.layout.offsets_deg @ slowness
        after_s = moveout_s + (position - reach) / RATE_HZ
        raw = self.section.cut(after_s + self.peak.time_s - 2, 4) * self.reference.polarity[:, None]
        beam = self.cut(self.peak.time_s - 2, 4)
        return {
            "after_s": after_s,
            "correlation": np.where(turned, -height, height),
            "error_s": timing_error_s(height, beam, RATE_HZ),
            "amplitude": np.abs(raw @ beam) * np.abs(beam).max() / (beam @ beam),
        }

    def sizes_over(self, earlier: "Arrival", lag_s: float) -> np.ndarray:
        """Each station's amplitude over its amplitude of `earlier`.

        Both are measured against that phase's beam, since noise would lift the peak of a weak one.
        """
        first_s, length_s = earlier.first_break[0] + COMPARED_S[0], float(np.ptp(COMPARED_S))
        template = earlier.cut(first_s, length_s)
        own, theirs = (
            np.abs(arrival.section.cut(arrival.stations["after_s"] + at_s, length_s) @ template)
            for arrival, at_s in ((self, first_s + lag_s), (earlier, first_s))
        )
        return own / np.where(theirs > 0, theirs, np.nan)

    @cached_property
    def veto(self) -> str:
        """Why this is not the phase that was sought, or empty text."""
        slowness, error = self.plane.slowness[0], self.plane.slowness_error[0]
        if abs(slowness) > _ANOMALY + 2 * error:
            return self._named(slowness)
        # Another phase's time still counts, as on one record, if the group cannot rule out its
        # slowness, or is so little coherent that the phase's scattered waves would do as well.
        weak = self.peak.coherence < max(_COHERENT, len(self.gather.traces) / 4)
        open_ones = " ".join(
            f"{name}={time_s}"
            for name, (time_s, theirs) in self.rivals.items()
            if weak or not abs(theirs - slowness) > _ANOMALY + 3 * error
        )
        name = better_phase(self.phase, self.first_break[0], open_ones, self.layout.event.magnitude)
        return name and f"other phase: {name}, which the beam does not rule out"

    def intruder(self) -> tuple[str, np.ndarray]:
        """Why a single pick on the group's strongest arrival is declined, if that moves like
        another phase; and its time at each station."""
        found = self.gather.at_any_slowness((-self.job.scan.search_s, self.job.scan.search_s + 2))
        times_s = found.time_s + self.reference.delays_s + self.layout.offsets_deg @ found.slowness
        moves = abs(found.slowness[0]) > _ANOMALY + 2 * self.gather.resolution[0]
        return self._named(found.slowness[0]) if moves and found.score >= _CLAIMS else "", times_s

    def _named(self, slowness: float) -> str:
        """Of the phases with this slowness, the last to have begun: its coda moves as it does."""
        alike = [
            (abs(time_s + 3 - self.peak.time_s), name)
            for name, (time_s, theirs) in self.rivals.items()
            if abs(theirs - slowness) < min(abs(slowness), 1)
        ]
        return f"other phase: {min(alike)[1]}, by its slowness" if alike else "wrong slowness"

    @property
    def _is_reference(self) -> bool:
        return self.phase == self.job.arrays.reference


def alike(phase: str, other: str) -> bool:
    """Whether both leave the source as the same kind of wave, and so mostly with the same sign."""
    return phase[0] == other[0]


def best_match(template: np.ndarray, stretch: np.ndarray, same_sign: bool) -> tuple[float, float]:
    """Where the template begins in the stretch, in samples, and their signed correlation.

    In a narrow band half a cycle looks much like the other sign, so with `same_sign` that must fit
    clearly better.
    """
    correlations = align.sliding_correlation(template, stretch)
    (up, height), (down, depth) = align.peak(correlations), align.peak(-correlations)
    return (
        (float(down), -float(depth))
        if depth > height + 0.1 * same_sign
        else (float(up), float(height))
    )


def timing_error_s(
    correlation: np.ndarray | float, pulse: np.ndarray, rate_hz: float
) -> np.ndarray:
    """The scatter of a lag that noise causes, when it leaves the pulse this well correlated.

    It is the phase error of a wave of the pulse's mean frequency, over about as many independent
    samples as the pulse has half cycles.
    """
    radians_per_s = rate_hz * np.sqrt(np.square(np.diff(pulse)).sum() / np.square(pulse).sum())
    half_cycles = radians_per_s / np.pi * min(len(pulse) / rate_hz, 2.5)
    likeness = np.clip(np.abs(correlation), 0.1, 0.9999)
    return np.sqrt((1 / likeness**2 - 1) / half_cycles) / radians_per_s
