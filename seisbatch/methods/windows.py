"""What passes between the engine and a method during a scan: windows, and what is found in them."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from seisbatch.core.columns import Columns, take
from seisbatch.text.labels import GRADES

#: Prefix of the columns that hold a record's markers and labels, in seconds from the reference.
MARK = "mark:"
#: Prefix of the headers, and of the columns, that hold a planted phase's peak over the RMS noise.
#: It is 0 where nothing was planted.
PLANTED_SNR = "planted_snr_"
#: Suffix of the label of a planted arrival that is too faint to train on.
FAINT = "_faint"
#: The id of a decoy window is its record's id, then this, then a number.
DECOY = "#decoy"


@dataclass(frozen=True, kw_only=True)
class Window:
    """One prepared record, as a method's `prepare` returns it.

    Args:
        samples: Whatever the detector needs. All windows of a job have the same shape.
        reference_ns: The time from which picks and marks count, in nanoseconds since 1970.
        values: Numbers or text, which become columns of the records' table. All windows of a job
            have the same names here.

    >>> window = Window(samples=np.zeros(600), reference_ns=0, values={"distance_deg": 60.0})
    >>> window.samples.shape
    (600,)
    """

    samples: np.ndarray
    reference_ns: int
    values: Mapping[str, float | str]


@dataclass(frozen=True)
class Windows:
    """A batch of prepared records. A slice, a mask or an array of indices selects some of them.

    Args:
        table: One row for each window. It has `record_id`, `event_id`, `source_files`,
            `reference_ns`, `grades`, the windows' `values`, and their marks.
        samples: The windows' samples, stacked so that `samples[i]` belongs to row `i`.

    >>> windows = Windows({MARK + "P": np.array([1.5, np.nan])}, np.zeros((2, 600)))
    >>> len(windows), windows[:1].mark_s("P").tolist()
    (2, [1.5])
    >>> windows.near("P", [1.4, 1.4], reach_s=0.5).tolist()
    [True, False]
    """

    table: Columns
    samples: np.ndarray

    def __len__(self) -> int:
        return len(self.samples)

    def __getitem__(self, rows: slice | np.ndarray) -> "Windows":
        return Windows(take(self.table, rows), self.samples[rows])

    def mark_s(self, name: str) -> np.ndarray:
        """Return a marker or label of each window, in seconds from its reference time, or NaN."""
        return self.table.get(MARK + name, np.full(len(self), np.nan))

    def near(self, name: str, time_s: ArrayLike, reach_s: float) -> np.ndarray:
        """Return whether each window's time is near an arrival that was planted, however faint.

        Args:
            name: The arrival's label.
            time_s: One time for each window, from its reference time.
            reach_s: The largest difference that counts as near.
        """
        planted_s = np.fmin(self.mark_s(name), self.mark_s(name + FAINT))
        return np.abs(np.asarray(time_s, float) - planted_s) <= reach_s

    def grade(self, phase: str, files: Sequence[str] | None = None) -> np.ndarray:
        """Return each record's grade as an index into `GRADES`, or NaN where it has none.

        The grade of the phase counts first, then the worst of the record's files, and then that of
        the whole record.

        Args:
            phase: The phase that is graded.
            files: For each window, the names of the files that count, joined by ";". By default all
                of the record's files count.
        """
        indices = np.full(len(self), np.nan)
        for row, names in enumerate(self.table["source_files"] if files is None else files):
            grades = json.loads(self.table["grades"][row])
            for keys in ([phase], names.split(";"), [""]):
                given = [GRADES.index(grades[key]) for key in keys if key in grades]
                if given:
                    indices[row] = min(given)
                    break
        return indices

    @property
    def groups(self) -> list[str]:
        """Each window's event, or else its record. Training and testing must not share a group."""
        pairs = zip(self.table["event_id"], self.table["record_id"], strict=True)
        return [event or record for event, record in pairs]


@dataclass(frozen=True)
class Detections:
    """What a detector found in a batch of windows.

    Args:
        picks: One row for each candidate. It has `row`, which is the window's index in the batch,
            `phase`, and `time_s`, which counts from that window's reference time. The best
            candidate of each window and phase comes first.
        records: Anything else that was measured, with one value for each window.
        decoys: Candidates like `picks`, found in parts of these same windows where their phase
            cannot be.

    >>> samples, rate_hz = np.array([[0, 0, 1, 0], [0, 1, 0, 0]]), 2
    >>> picks = {"row": np.arange(2), "phase": np.array(["P", "P"], object)}
    >>> detections = Detections(picks | {"time_s": samples.argmax(axis=1) / rate_hz})
    >>> detections.picks["time_s"].tolist()
    [1.0, 0.5]
    """

    picks: Columns
    records: Columns = field(default_factory=dict)
    decoys: Columns = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class Seismograms:
    """Windows as plain time series, for export to other programs.

    Args:
        samples: The waveforms, as (records, components, time).
        components: One letter for each component, such as "ZRT".
        start_s: The time of the first sample from the reference time, for all records or for each.
        rate_hz: The sampling rate, for all records or for each.

    >>> vertical = np.zeros((8, 600))
    >>> seismograms = Seismograms(samples=vertical[:, None], components="Z", start_s=0, rate_hz=20)
    >>> seismograms.samples.shape
    (8, 1, 600)
    """

    samples: np.ndarray
    components: str
    start_s: np.ndarray | float
    rate_hz: np.ndarray | float
