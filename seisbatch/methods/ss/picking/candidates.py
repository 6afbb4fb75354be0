"""What every SS picker shares: a prepared trace, its candidates, and their table."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import pairwise

import numpy as np

from seisbatch.core.columns import Columns, join_columns
from seisbatch.earth import reflectors, resonance
from seisbatch.methods.protocol import Detections, Windows
from seisbatch.methods.ss.family import CODA_S, SS, Family
from seisbatch.methods.ss.physics import crossing
from seisbatch.methods.ss.picking import substitutes
from seisbatch.methods.ss.prepare import RATE_HZ, REFERENCE_DEG
from seisbatch.methods.ss.settings import Scan

#: The paper's noise window, from SS.
NOISE_S = SS.noise_s
#: Swings this close to the peak of SS are part of it.
SS_LOBES_S = 20.0

_SAME_SWING_S = 6.0
#: The leading lobes of the main phase begin after this time.
_BEFORE_LOBES_S = -55.0
#: Earlier noise is no fair decoy if that at these times is so many times larger, and also exceeds
#: this share of SS, which its own leading lobes and S220S do not.
_AFTER_PRECURSORS_S, _GROWTH, _LEADING_LOBES = (-125.0, -70.0), 2.0, 0.025
#: What a picker says of each candidate.
_SAID = ("time_s", "error_s", "quality", "probability")
_PULSE_S = np.arange(-60.0, 61)
_DISTANCES_DEG = np.arange(70.0, 181)


@dataclass(frozen=True)
class PickerInput:
    """The part of a window that has data. Times count from the reference time."""

    samples: np.ndarray
    start_s: float
    search_s: tuple[float, float]
    is_stack: bool = False
    #: In a decoy for SS, nothing but SS is sought.
    is_decoy: bool = False
    #: A decoy for a precursor has its SS upright, and only this span of it is searched.
    sought_s: tuple[float, float] | None = None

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
        return float(_periods_s(self.height(peak_s + _PULSE_S)))

    def noise(self, ss_s: float, span_s: tuple[float, float] = NOISE_S) -> float:
        quiet = self.samples[self.span(ss_s + span_s[0], ss_s + span_s[1])].astype(float)
        return max(math.sqrt(quiet @ quiet / len(quiet)), 1e-6) if len(quiet) else math.nan


def waves(windows: Windows, settings: Scan) -> list[PickerInput]:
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
        found.append(PickerInput(samples[first : last + 1], start_s, search_s, stack, decoy))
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


Picker = Callable[[Sequence[PickerInput]], list[Picked]]


def best_ss(upright: np.ndarray, inverted: np.ndarray, wave: PickerInput) -> tuple[np.ndarray, int]:
    """The better of the best candidates for SS on the trace and on its negative."""
    up, down = (within(found, wave.search_s)[:1] for found in (upright, inverted))
    if len(down) and (not len(up) or down["score"][0] > up["score"][0]):
        return down, -1
    return up, 1


def moveouts_s(distance_deg: float, family: Family) -> list[float]:
    """How much later than at 125° the two named precursors come; 0 without a distance."""
    return _moved_s(np.array([distance_deg]), family).ravel().tolist()


@cache
def _moveouts_s(family: Family) -> list[np.ndarray]:
    curves = (reflectors.model_offset_s("iasp91", phase, _DISTANCES_DEG) for phase in family.named)
    return [own - np.interp(REFERENCE_DEG, _DISTANCES_DEG, own) for own in curves]


def name_phases(
    offsets_s: np.ndarray, settings: Scan, distance_deg: float = REFERENCE_DEG, family: Family = SS
) -> np.ndarray:
    """Phase names for one record's precursor candidates, which come best first."""
    kinds = _kinds(offsets_s[None], _moved_s(np.array([distance_deg]), family), settings)[0]
    return np.array([*family.named, family.other], object)[kinds]


def _moved_s(distance_deg: np.ndarray, family: Family) -> np.ndarray:
    """`moveouts_s` as (phase, record, 1)."""
    distance = np.nan_to_num(distance_deg.astype(float), nan=REFERENCE_DEG)[:, None]
    return np.array([np.interp(distance, _DISTANCES_DEG, own) for own in _moveouts_s(family)])


def _first(holds: np.ndarray) -> np.ndarray:
    return holds & (holds.cumsum(axis=1) == 1)


def _kinds(offsets_s: np.ndarray, moved_s: np.ndarray, settings: Scan) -> np.ndarray:
    """For (record, candidate): 0 and 1 for the best in each named phase's range, and else 2."""
    kinds = np.full(offsets_s.shape, 2)
    for kind, (low, high) in enumerate(settings.phase_windows_s.values()):
        inside = (offsets_s >= low + moved_s[kind]) & (offsets_s <= high + moved_s[kind])
        kinds[_first(inside & (kinds == 2))] = kind
    return kinds


def decoy_spans_s(phase: str, settings: Scan, count: int) -> list[tuple[float, float]]:
    """Return the ranges before S660S in which release 0.2.0 sought decoys, for its callers."""
    low, high = settings.phase_windows_s[phase]
    edges = [settings.s660s_s[0] - number * (high - low) for number in range(count + 1)]
    return [(early, late) for late, early in pairwise(edges) if early >= settings.precursors_s[0]]


def detect(
    picker: Picker,
    windows: Windows,
    settings: Scan,
    decoys: int = 0,
    family: Family = SS,
    pole: complex | None = None,
) -> Detections:
    """Per record: SS, then its precursors in order of time; and up to `decoys` for each of them.

    Given the slowest `pole` of the records' filter, the decoys keep the main phase's ringing.
    """
    traces = waves(windows, settings)
    picked, every = picker(traces), np.arange(len(traces))
    ss, found = _padded([own.ss for own in picked]), _padded([own.precursors for own in picked])
    sought = np.array([not wave.is_decoy for wave in traces])
    ss_s = ss["time_s"]
    distances = windows.table.get("distance_deg", np.full(len(windows), REFERENCE_DEG))
    moved_s = _moved_s(distances, family)
    offsets_s = _distinct_s(np.where(sought[:, None], found["time_s"], np.nan) - ss_s, settings)
    kinds, real = _kinds(offsets_s, moved_s, settings), np.isfinite(offsets_s)
    kept = real & ((real.cumsum(axis=1) <= settings.candidates) | (kinds < 2))

    order = np.argsort(np.hstack([np.full(ss_s.shape, -np.inf), offsets_s]), axis=1, kind="stable")
    row, column = np.nonzero(np.take_along_axis(np.hstack([np.isfinite(ss_s), kept]), order, 1))
    column = order[row, column]
    rows, kinds = np.hstack([ss, found])[row, column], np.insert(kinds, 0, 3, axis=1)[row, column]
    polarity = np.array([own.polarity for own in picked])
    heights = polarity[row] * _heights(windows, traces, row, rows["time_s"])
    ss_height = np.full(len(traces), np.nan)
    ss_height[row[column == 0]] = heights[column == 0]
    picks = {
        "row": row,
        "phase": np.array([*family.named, family.other, family.main], object)[kinds],
        **{name: rows[name] for name in _SAID},
        "offset_s": rows["time_s"] - ss_s[row, 0] * (column > 0),
        "polarity": polarity[row],
        "amplitude": heights / np.maximum(ss_height[row], 1e-6),
    }
    pulses = _heights(windows, traces, every[:, None], np.nan_to_num(ss_s) + _PULSE_S)
    timed = sought & np.isfinite(ss_height)
    largest, early = np.full(len(traces), np.nan), picks["offset_s"] < _BEFORE_LOBES_S
    np.fmax.at(largest, row[early], picks["amplitude"][early])
    measures = {
        "largest_precursor": largest,
        **_signal_to_noise(windows, traces, ss_s[:, 0], ss_height, family),
        "period_s": np.where(timed, _periods_s(pulses), np.nan),
    }
    if not decoys or not timed.any():
        return Detections(picks, measures)
    depths_km = windows.table.get("source_depth_km", np.zeros(len(windows)))
    clear_s = crossing.clear_from_s(family, distances, depths_km)
    targets = [
        _Target(
            row, traces[row], picked[row], ss_height[row], moved_s[:, row, 0], clear_s[row], pole
        )
        for row in np.flatnonzero(timed).tolist()
    ]
    false = [_decoys(picker, targets, kind, decoys, settings, family) for kind in range(2)]
    return Detections(picks, measures, join_columns(false))


def _distinct_s(offsets_s: np.ndarray, settings: Scan) -> np.ndarray:
    """Keep those offsets (record, candidate) at which precursors are sought, one for each swing."""
    low, high = settings.precursors_s
    offsets_s = np.where((offsets_s >= low) & (offsets_s <= high), offsets_s, np.nan)
    # Ripples on one swing are not further reflectors.
    close = np.abs(offsets_s[:, None] - offsets_s[:, :, None]) <= _SAME_SWING_S
    offsets_s[np.tril(close, -1).any(axis=2)] = np.nan
    return offsets_s


def _signal_to_noise(
    windows: Windows,
    traces: Sequence[PickerInput],
    ss_s: np.ndarray,
    height: np.ndarray,
    family: Family,
) -> Columns:
    """Return the main phase's `snr` and, for PP, its height over P's coda as `coda_ratio`."""
    noise = np.array(
        [
            wave.noise(at_s, family.noise_s) if math.isfinite(at_s) else math.nan
            for wave, at_s in zip(traces, ss_s.tolist(), strict=True)
        ]
    )
    if family == SS:
        return {"snr": height / noise}
    before_p = windows.table.get("noise_before_p", np.full(len(windows), np.nan))
    return {
        "snr": height / np.where(np.isnan(before_p), noise, before_p),
        "coda_ratio": height / np.array([wave.noise(0, CODA_S) for wave in traces]),
    }


def _padded(lists: Sequence[np.ndarray]) -> np.ndarray:
    """Lists of candidates as rows, filled up with NaN."""
    values = np.full((len(lists), max(1, *map(len, lists)), CANDIDATE.itemsize // 8), np.nan)
    for row, own in zip(values, lists, strict=True):
        row[: len(own)] = np.ascontiguousarray(own)[:, None].view(float)
    return values.view(CANDIDATE)[..., 0]


def _heights(
    windows: Windows, traces: Sequence[PickerInput], row: np.ndarray, time_s: np.ndarray
) -> np.ndarray:
    """`Wave.height`, of several at once."""
    starts_s, sizes = np.array([(wave.start_s, len(wave.samples)) for wave in traces]).T
    first = np.rint((starts_s - windows.table["start_s"]) * RATE_HZ)
    index = first[row] + np.rint((time_s - starts_s[row]) * RATE_HZ).clip(0, sizes[row] - 1)
    return windows.samples[row, index.astype(int)].astype(float)


def _periods_s(pulses: np.ndarray) -> np.ndarray:
    """Of pulses over `_PULSE_S`."""
    upright = pulses * np.hanning(len(_PULSE_S)) * pulses[..., len(_PULSE_S) // 2, None]
    spectra = np.fft.rfft(np.fft.ifftshift(upright, axes=-1)).real
    return resonance.periods_s(np.fft.rfftfreq(len(_PULSE_S)), spectra)


@dataclass(frozen=True)
class _Target:
    """A record whose main phase is picked. No large phase is due after `clear_s` from that."""

    row: int
    wave: PickerInput
    picked: Picked
    height: float
    moved_s: np.ndarray
    clear_s: float
    pole: complex | None

    @property
    def ss_s(self) -> float:
        return float(self.picked.ss["time_s"][0])

    def _noise_grows(self, quiet_s: tuple[float, float]) -> bool:
        """Return whether the noise after the precursors is far above the earlier noise."""
        late = self.wave.noise(self.ss_s, _AFTER_PRECURSORS_S)
        early = self.wave.noise(self.ss_s, quiet_s)
        return late > max(_GROWTH * early, _LEADING_LOBES * self.height)

    def decoys(self, kind: int, count: int, settings: Scan) -> list[PickerInput]:
        """Return the decoys for the 410 if `kind` is 0, and for the 660 if it is 1."""
        wave = self.wave
        # Single records are many, and each decoy costs a pass through the network.
        count = count if wave.is_stack else math.ceil(count / 2)
        time_s = wave.time_s(np.arange(len(wave.samples))) - self.ss_s
        low, high = np.add(list(settings.phase_windows_s.values())[kind], self.moved_s[kind])
        quiet_s = (
            time_s[0] if wave.is_stack else max(time_s[0], self.clear_s),
            settings.s660s_s[0] + self.moved_s[1] - substitutes.MARGIN_S,
        )
        if not wave.is_stack and self._noise_grows(quiet_s):
            quiet_s = (0.0, 0.0)
        upright = self.picked.polarity * wave.samples
        ringing = substitutes.ringing(upright, time_s, self.pole) if self.pole else 0
        sought_s = self.ss_s + low - _SAME_SWING_S, self.ss_s + high + _SAME_SWING_S
        return [
            replace(wave, samples=samples + ringing, sought_s=sought_s)
            for samples in substitutes.precursor_decoys(
                upright - ringing, time_s, (low, high), quiet_s, count
            )
        ]


def _decoys(
    picker: Picker,
    targets: Sequence[_Target],
    kind: int,
    count: int,
    settings: Scan,
    family: Family,
) -> Columns:
    """Pick the decoys of one named precursor, and return the best candidate of each."""
    pairs = [(target, wave) for target in targets for wave in target.decoys(kind, count, settings)]
    picked = picker([wave for _, wave in pairs])
    found = _padded(
        [
            within(result.precursors, wave.sought_s or settings.precursors_s)
            for result, (_, wave) in zip(picked, pairs, strict=True)
        ]
    )
    ss_s = np.array([[target.ss_s] for target, _ in pairs])
    moved_s = np.array([target.moved_s for target, _ in pairs]).T[..., None]
    offsets_s = _distinct_s(found["time_s"] - ss_s, settings)
    number, column = np.nonzero(_kinds(offsets_s, moved_s, settings) == kind)
    if not len(number):
        return {}
    best, pairs = found[number, column], [pairs[i] for i in number]
    heights = [
        wave.height(time_s) / max(target.height, 1e-6)
        for (target, wave), time_s in zip(pairs, best["time_s"], strict=True)
    ]
    return {
        "row": np.array([target.row for target, _ in pairs]),
        "phase": np.full(len(best), family.named[kind], object),
        **{name: best[name] for name in _SAID},
        "offset_s": offsets_s[number, column],
        "amplitude": np.array(heights, float),
    }
