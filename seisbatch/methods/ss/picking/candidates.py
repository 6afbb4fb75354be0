"""What the pickers share: the trace that they are given, and the candidates that they return.

`detection` turns a picker's candidates into the table of picks, and `phase_names` names them.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from seisbatch.earth import resonance
from seisbatch.methods.protocol import Windows
from seisbatch.methods.ss.family import SS
from seisbatch.methods.ss.prepare import RATE_HZ
from seisbatch.methods.ss.settings import Scan

#: The paper measures noise at these times from SS.
NOISE_S = SS.noise_s
#: Swings this close to the peak of SS are part of it.
SS_LOBES_S = 20.0
#: Peaks this close together are ripples on one swing.
SAME_SWING_S = 6.0
#: To measure its period, a pulse is sampled at these times from its peak.
PULSE_S = np.arange(-60.0, 61)


@dataclass(frozen=True)
class PickerInput:
    """The part of a window that has data. All times are in s from the window's reference time.

    Attributes:
        samples: The trace, at `RATE_HZ`.
        start_s: The time of its first sample.
        search_s: The times between which the peak of SS is sought.
        is_stack: Whether it is a stack, and not a single record.
        is_decoy: Whether it is a decoy for SS, in which nothing but SS is sought.
        sought_s: It is set only in a decoy for a precursor. That has its SS upright, and only this
            span of it is searched.
    """

    samples: np.ndarray
    start_s: float
    search_s: tuple[float, float]
    is_stack: bool = False
    is_decoy: bool = False
    sought_s: tuple[float, float] | None = None

    def span(self, first_s: float, last_s: float) -> slice:
        """Return the slice of the samples between two times, both included."""
        first, last = (round((time_s - self.start_s) * RATE_HZ) for time_s in (first_s, last_s))
        return slice(max(first, 0), min(max(last + 1, 0), len(self.samples)))

    def time_s(self, index: np.ndarray | float) -> np.ndarray:
        """Return the time of a sample's index, which may be fractional."""
        return self.start_s + np.asarray(index) / RATE_HZ

    def height(self, time_s: np.ndarray | float) -> np.ndarray:
        """Return the sample that is nearest to each time."""
        index = np.rint((time_s - self.start_s) * RATE_HZ).astype(int)
        return self.samples.take(index, mode="clip")

    def noise(self, ss_s: float, span_s: tuple[float, float] = NOISE_S) -> float:
        """Return the RMS within `span_s` of the time `ss_s`, or NaN if no sample lies there."""
        quiet = self.samples[self.span(ss_s + span_s[0], ss_s + span_s[1])].astype(float)
        return max(math.sqrt(quiet @ quiet / len(quiet)), 1e-6) if len(quiet) else math.nan


def picker_inputs(windows: Windows, settings: Scan) -> list[PickerInput]:
    """Return each window as a picker takes it, without the samples that hold no data."""
    traces = []
    table = windows.table
    for row, samples in enumerate(windows.samples):
        start_s = float(table["start_s"][row])
        first = math.ceil((table["first_s"][row] - start_s) * RATE_HZ - 0.01)
        last = math.floor((table["last_s"][row] - start_s) * RATE_HZ + 0.01)
        is_stack = table["kind"][row] == "stack"
        search_s = settings.stack_search_s if is_stack else settings.search_s
        is_decoy = table["kind"][row] == "decoy"
        start_s += first / RATE_HZ
        traces.append(PickerInput(samples[first : last + 1], start_s, search_s, is_stack, is_decoy))
    return traces


#: One candidate. `score` ranks a record's candidates; a picker leaves NaN in what it lacks.
CANDIDATE = np.dtype(
    [(name, "f8") for name in ("time_s", "error_s", "quality", "probability", "score")]
)
#: These fields of a candidate become columns of the picks.
PICK_FIELDS = ("time_s", "error_s", "quality", "probability")


def candidates(**fields: np.ndarray) -> np.ndarray:
    """Return an array of `CANDIDATE` with these fields, best first. Other fields are NaN."""
    array = np.full(len(fields["time_s"]), np.nan, CANDIDATE)
    for name, values in fields.items():
        array[name] = values
    return array[np.argsort(-array["score"], kind="stable")]


def within(peaks: np.ndarray, span_s: tuple[float, float], origin_s: float = 0) -> np.ndarray:
    """Return the candidates whose times from `origin_s` lie within `span_s`."""
    offsets = peaks["time_s"] - origin_s
    return peaks[(offsets >= span_s[0]) & (offsets <= span_s[1])]


@dataclass(frozen=True)
class Picked:
    """What a picker finds in one trace.

    Attributes:
        ss: An array of one `CANDIDATE` for SS, or of none.
        polarity: The sign of SS, 1 or -1.
        precursors: The candidates for precursors of that sign, best first.
    """

    ss: np.ndarray
    polarity: int
    precursors: np.ndarray


#: A picker is given a batch of traces, and returns what it finds in each.
Picker = Callable[[Sequence[PickerInput]], list[Picked]]


def best_ss(
    upright: np.ndarray, inverted: np.ndarray, trace: PickerInput
) -> tuple[np.ndarray, int]:
    """Return the best candidate for SS, of those on a trace and on its negative, and its sign."""
    up, down = (within(peaks, trace.search_s)[:1] for peaks in (upright, inverted))
    if len(down) and (not len(up) or down["score"][0] > up["score"][0]):
        return down, -1
    return up, 1


def distinct_offsets_s(offsets_s: np.ndarray, settings: Scan) -> np.ndarray:
    """Return the offsets (record, candidate) from SS, with NaN for those that are no precursors.

    Those lie outside `scan.precursors_s`, or on the same swing as a better candidate. Each record's
    candidates must come best first.
    """
    low, high = settings.precursors_s
    offsets_s = np.where((offsets_s >= low) & (offsets_s <= high), offsets_s, np.nan)
    # Ripples on one swing are not further reflectors.
    close = np.abs(offsets_s[:, None] - offsets_s[:, :, None]) <= SAME_SWING_S
    offsets_s[np.tril(close, -1).any(axis=2)] = np.nan
    return offsets_s


def padded(arrays: Sequence[np.ndarray]) -> np.ndarray:
    """Return arrays of candidates as the rows of one array, filled up with NaN."""
    values = np.full((len(arrays), max(1, *map(len, arrays)), CANDIDATE.itemsize // 8), np.nan)
    for row, array in zip(values, arrays, strict=True):
        row[: len(array)] = np.ascontiguousarray(array)[:, None].view(float)
    return values.view(CANDIDATE)[..., 0]


def pulse_periods_s(pulses: np.ndarray) -> np.ndarray:
    """Return the period of each of the pulses (..., time), which are sampled at `PULSE_S`."""
    upright = pulses * np.hanning(len(PULSE_S)) * pulses[..., len(PULSE_S) // 2, None]
    spectra = np.fft.rfft(np.fft.ifftshift(upright, axes=-1)).real
    return resonance.periods_s(np.fft.rfftfreq(len(PULSE_S)), spectra)
