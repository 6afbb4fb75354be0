"""What the pages show of a pick, a beam or a stack, and how that is packed for a browser."""

import base64
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

#: The peak of a small trace's focus is stored as this number, which leaves room for a little more.
_SMALL_PEAK = 100


@dataclass(frozen=True)
class Waveform:
    """Evenly spaced samples, of any scale.

    Attributes:
        samples: The samples, with NaN where there are no data.
        start: The position of the first on the axis. For a record that is a time in seconds from
            its window's reference time.
        step: The distance between samples on the axis.
        label: A few words that say what they are.

    >>> Waveform(np.arange(10.0), start=-1, step=0.5).between(0, 1).samples.tolist()
    [2.0, 3.0, 4.0]
    """

    samples: np.ndarray
    start: float
    step: float
    label: str = ""

    @property
    def span(self) -> tuple[float, float]:
        """Return the positions of the first and the last sample that hold data."""
        known = np.flatnonzero(np.isfinite(self.samples))
        first, last = known[[0, -1]] if len(known) else (0, 0)
        return float(self.start + first * self.step), float(self.start + last * self.step)

    def between(self, low: float, high: float) -> "Waveform":
        """Return the part that lies between two positions on the axis."""
        first = max(math.floor((low - self.start) / self.step), 0)
        end = max(math.ceil((high - self.start) / self.step) + 1, first)
        return replace(self, samples=self.samples[first:end], start=self.start + first * self.step)

    def moved(self, by: float) -> "Waveform":
        """Return the same samples, that much further along the axis."""
        return replace(self, start=self.start + by)

    def packed(self, *, fine: bool = False) -> dict[str, Any]:
        """Return the waveform for a page, with 16 bits a sample if it is `fine` and else with 8."""
        return {
            "start": round(float(self.start), 5),
            "step": float(self.step),
            "label": self.label,
            "bits": 16 if fine else 8,
            "data": as_text(self.samples, fine=fine),
        }


def as_text(samples: np.ndarray, *, fine: bool = False) -> str:
    """Return samples as text, scaled to their peak. The lowest integer stands for NaN.

    >>> from_text(as_text(np.array([0.0, -4.0, 2.0]))).tolist()
    [0.0, -100.0, 50.0]
    """
    kind, top = ("<i2", 32_000) if fine else ("i1", _SMALL_PEAK)
    known = np.isfinite(samples)
    peak = float(np.abs(samples[known]).max(initial=0)) or 1.0
    scaled = np.where(known, np.rint(samples.astype(float) * (top / peak)), np.iinfo(kind).min)
    return base64.b64encode(scaled.astype(kind).tobytes()).decode()


def from_text(text: str) -> np.ndarray:
    """Return the samples that `as_text` has packed with 8 bits."""
    samples = np.frombuffer(base64.b64decode(text), "i1")
    return np.where(samples == np.iinfo("i1").min, np.nan, samples)


@dataclass(frozen=True, kw_only=True)
class View:
    """A waveform as a page shows it. All positions are on the waveform's axis.

    Attributes:
        waveform: The record, beam or stack.
        axis: The label of the axis.
        focus: The part that is shown at first, and scaled to fill the panel.
        zero: The labels of the axis count from here.
        expected: Where the phase is due. Neighbours are drawn with theirs at the same position.
        predicted: Where phases are due, by their names.
        beside: Further waveforms on the same axis, such as the other components.
        main_phase: The record's main phase, with its own pick at 0. It is drawn at the pick.

    >>> view = View(waveform=Waveform(np.zeros(200), -10, 0.1), axis="Time (s)", focus=(-2, 2))
    >>> view.around(5.0).focus
    (-2, 5.4)
    """

    waveform: Waveform
    axis: str
    focus: tuple[float, float]
    zero: float = 0.0
    expected: float = 0.0
    predicted: Mapping[str, float] = field(default_factory=dict)
    beside: Sequence[Waveform] = ()
    main_phase: Waveform | None = None

    def around(self, position: float) -> "View":
        """Return the view with its focus widened, if need be, to hold this position."""
        low, high = self.focus
        margin = (high - low) / 10
        if math.isnan(position):
            return self
        return replace(self, focus=(min(low, position - margin), max(high, position + margin)))

    def packed(self, *, fine: bool = True) -> dict[str, Any]:
        """Return the view for a page. Unless it is `fine`, it has only the waveform's focus."""
        waveform = self.waveform if fine else self.waveform.between(*self.focus)
        return {
            "waveform": waveform.packed(fine=fine),
            "span": [rounded(position) for position in waveform.span],
            "axis": self.axis,
            "focus": [rounded(position) for position in self.focus],
            "zero": rounded(self.zero),
            "predicted": {
                name: rounded(position)
                for name, position in self.predicted.items()
                if np.isfinite(position)
            },
            "beside": [other.between(*self.focus).packed() for other in self.beside if fine],
            "main_phase": self.main_phase.packed() if self.main_phase and fine else None,
        }


def rounded(value: Any) -> float | None:
    """Return a number with four decimals for a page, or None if it is missing."""
    return None if value is None or not np.isfinite(value) else round(float(value), 4)


@dataclass(frozen=True, kw_only=True)
class Finding:
    """What a beam or a stack says of one phase.

    Attributes:
        phase: The phase.
        position: Where its peak lies on the axis of the group's view.
        error: The standard error of that position.
        accepted: Whether it is accepted, by its tests or by a reviewer.
        declined: Why not.
        q_value: Its q-value, if it has one.
        result: A few words on what it gives, such as a depth.
        reviewed: Whether a reviewer's verdict has decided it.
        acceptable: Whether it has all that a result needs, so that a reviewer may accept it.
    """

    phase: str
    position: float
    error: float = math.nan
    accepted: bool
    declined: str = ""
    q_value: float = math.nan
    result: str = ""
    reviewed: bool = False
    acceptable: bool = True


@dataclass(frozen=True, kw_only=True)
class Group:
    """Some records that give a result together: a cap, a cell or a beam.

    A click on it in the report shows its stack and its records, and its findings can be reviewed.

    Attributes:
        name: Its name in the job's tables. A map that is given these names can be clicked.
        noun: What it is, such as "cap".
        phase: The phase whose picks are shown on its records.
        size: The number of its records.
        members: A function that returns the names of its records.
        view: A function that returns its stack, or None if it has none.
        findings: What it says of each phase.

    >>> Group(name="IU.ANMO", noun="station", phase="P", size=1, members=lambda: ["a"]).findings
    ()
    """

    name: str
    noun: str
    phase: str
    size: int
    members: Callable[[], Sequence[str]]
    view: Callable[[], View] | None = None
    findings: Sequence[Finding] = ()
