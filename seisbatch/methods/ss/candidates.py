"""What every SS picker shares: a prepared trace, its candidates, and their table."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import pairwise

import numpy as np

from seisbatch.earth import reflectors, resonance
from seisbatch.methods.protocol import Detections, Windows
from seisbatch.methods.ss.family import SS, Family
from seisbatch.methods.ss.prepare import RATE_HZ, REFERENCE_DEG
from seisbatch.methods.ss.settings import Scan

#: The paper's noise window, from SS.
NOISE_S = SS.noise_s
#: Swings this close to the peak of SS are part of it.
SS_LOBES_S = 20.0

_SAME_SWING_S = 6.0
_PULSE_S = np.arange(-60.0, 61)
_DISTANCES_DEG = np.arange(70.0, 181)
_DECOY_COLUMNS = ("row", "phase", "time_s", "quality", "probability")


@dataclass(frozen=True)
class Wave:
    """The part of a window that has data. Times count from the reference time."""

    samples: np.ndarray
    start_s: float
    search_s: tuple[float, float]
    is_stack: bool = False
    #: In a decoy for SS, nothing but SS is sought.
    is_decoy: bool = False

    def span(self, first_s: float, last_s: float) -> slice:
        first, last = (round((t - self.start_s) * RATE_HZ) for t in (first_s, last_s))
        return slice(max(first, 0), min(max(last + 1, 0), len(self.samples)))

    def time_s(self, index: np.ndarray | float) -> np.ndarray:
        return self.start_s + np.asarray(index) / RATE_HZ

    def height(self, time_s: np.ndarray | float) -> np.ndarray:
        index = np.rint((time_s - self.start_s) * RATE_HZ).astype(int)
        return self.samples.take(index, mode="clip")

    def period_s(self, peak_s: float) -> float:
        """Of the pulse whose swing peaks at this time."""
        samples = self.height(peak_s + _PULSE_S) * np.hanning(len(_PULSE_S)) * self.height(peak_s)
        spectrum = np.fft.rfft(np.fft.ifftshift(samples)).real
        return resonance.period_s(np.fft.rfftfreq(len(samples)), spectrum)

    def noise(self, ss_s: float, span_s: tuple[float, float] = NOISE_S) -> float:
        quiet = self.samples[self.span(ss_s + span_s[0], ss_s + span_s[1])].astype(float)
        return max(math.sqrt(np.square(quiet).mean()), 1e-6) if len(quiet) else math.nan


def waves(windows: Windows, settings: Scan) -> list[Wave]:
    found = []
    table = windows.table
    for i, samples in enumerate(windows.samples):
        start_s = float(table["start_s"][i])
        first = math.ceil((table["first_s"][i] - start_s) * RATE_HZ - 0.01)
        last = math.floor((table["last_s"][i] - start_s) * RATE_HZ + 0.01)
        stack = table["kind"][i] == "stack"
        search_s = settings.stack_search_s if stack else settings.search_s
        decoy = table["kind"][i] == "decoy"
        start_s += first / RATE_HZ
        found.append(Wave(samples[first : last + 1], start_s, search_s, stack, decoy))
    return found


#: One candidate. `score` ranks a record's candidates; a picker leaves NaN in what it lacks.
CANDIDATE = np.dtype(
    [(name, "f8") for name in ("time_s", "error_s", "quality", "probability", "score")]
)


def candidates(**fields: np.ndarray) -> np.ndarray:
    """An array of `CANDIDATE`, best first."""
    found = np.full(len(fields["time_s"]), np.nan, CANDIDATE)
    for name, values in fields.items():
        found[name] = values
    return found[np.argsort(-found["score"], kind="stable")]


def within(found: np.ndarray, span_s: tuple[float, float], origin_s: float = 0) -> np.ndarray:
    offsets = found["time_s"] - origin_s
    return found[(offsets >= span_s[0]) & (offsets <= span_s[1])]


@dataclass(frozen=True)
class Picked:
    """One record's SS (one candidate, or none) and the precursors of that polarity, best first."""

    ss: np.ndarray
    polarity: int
    precursors: np.ndarray


Picker = Callable[[Sequence[Wave]], list[Picked]]


def best_ss(upright: np.ndarray, inverted: np.ndarray, wave: Wave) -> tuple[np.ndarray, int]:
    """The better of the best candidates for SS on the trace and on its negative."""
    up, down = (within(found, wave.search_s)[:1] for found in (upright, inverted))
    if len(down) and (not len(up) or down["score"][0] > up["score"][0]):
        return down, -1
    return up, 1


def moveouts_s(distance_deg: float, family: Family) -> list[float]:
    """How much later than at 125° the two named precursors come; 0 without a distance."""
    distance = REFERENCE_DEG if math.isnan(distance_deg) else distance_deg
    return [float(np.interp(distance, _DISTANCES_DEG, own)) for own in _moveouts_s(family)]


@cache
def _moveouts_s(family: Family) -> list[np.ndarray]:
    curves = (reflectors.model_offset_s("iasp91", phase, _DISTANCES_DEG) for phase in family.named)
    return [own - np.interp(REFERENCE_DEG, _DISTANCES_DEG, own) for own in curves]


def name_phases(
    offsets_s: np.ndarray, settings: Scan, distance_deg: float = REFERENCE_DEG, family: Family = SS
) -> np.ndarray:
    """Phase names for one record's precursor candidates, which come best first."""
    names = np.full(len(offsets_s), family.other, dtype=object)
    for phase, (low, high), moved_s in zip(
        family.named,
        settings.phase_windows_s.values(),
        moveouts_s(distance_deg, family),
        strict=True,
    ):
        inside = (offsets_s >= low + moved_s) & (offsets_s <= high + moved_s)
        names[np.flatnonzero(inside & (names == family.other))[:1]] = phase
    return names


def decoy_spans_s(phase: str, settings: Scan, count: int) -> list[tuple[float, float]]:
    """Ranges as wide as the phase's own, before S660S, where no global reflector is known."""
    low, high = settings.phase_windows_s[phase]
    edges = [settings.s660s_s[0] - number * (high - low) for number in range(count + 1)]
    return [(early, late) for late, early in pairwise(edges) if early >= settings.precursors_s[0]]


def detect(
    picker: Picker, windows: Windows, settings: Scan, decoys: int = 0, family: Family = SS
) -> Detections:
    """Per record: SS, then its precursors in order of time; and up to `decoys` for each of them."""
    traces = waves(windows, settings)
    parts, (snr, period_s) = [], np.full((2, len(traces)), np.nan)
    spans = [(p, s) for p in settings.phase_windows_s for s in decoy_spans_s(p, settings, decoys)]
    distances = windows.table.get("distance_deg", np.full(len(windows), REFERENCE_DEG))
    false: list[tuple[int, str, float, float, float]] = []
    for row, (wave, picked) in enumerate(zip(traces, picker(traces), strict=True)):
        ss_s = picked.ss["time_s"][0] if len(picked.ss) else math.nan
        found = within(picked.precursors, settings.precursors_s, ss_s)[
            : 0 if wave.is_decoy else None
        ]
        # Ripples on one swing are not further reflectors.
        apart = np.abs(found["time_s"] - found["time_s"][:, None]) > _SAME_SWING_S
        found = found[~np.tril(~apart, -1).any(axis=1)]
        origin_s = ss_s + moveouts_s(distances[row], family)[1]  # they follow S660S
        for phase, span_s in spans * (not wave.is_decoy):
            best = within(picked.precursors, span_s, origin_s)
            if origin_s + span_s[0] >= wave.start_s and len(best):
                values = best[0][["time_s", "quality", "probability"]].item()
                false.append((row, family.name(phase[1:4]), *values))
        names = name_phases(found["time_s"] - ss_s, settings, distances[row], family)
        kept = np.flatnonzero(
            (np.arange(len(found)) < settings.candidates) | (names != family.other)
        )
        kept = kept[np.argsort(found["time_s"][kept])]
        rows = np.concatenate([picked.ss, found[kept]])
        heights = picked.polarity * wave.height(rows["time_s"]).astype(float)
        if len(rows):
            snr[row] = heights[0] / wave.noise(ss_s, family.noise_s)
            period_s[row] = math.nan if wave.is_decoy else wave.period_s(ss_s)
        parts.append(
            {
                "row": np.full(len(rows), row),
                "phase": np.concatenate(
                    [np.full(len(picked.ss), family.main, object), names[kept]]
                ),
                **{name: rows[name] for name in ("time_s", "error_s", "quality", "probability")},
                "offset_s": rows["time_s"] - ss_s * (np.arange(len(rows)) > 0),
                "polarity": np.full(len(rows), picked.polarity),
                "amplitude": heights / np.maximum(heights[:1], 1e-6),
            }
        )
    picks = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    columns = zip(_DECOY_COLUMNS, zip(*false, strict=True), strict=False)
    return Detections(
        picks,
        {"snr": snr, "period_s": period_s},
        {name: np.array(values) for name, values in columns},
    )
