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
#: A decoy window is named by its record, this, and a number.
DECOY = "#decoy"


@dataclass(frozen=True, kw_only=True)
class Window:
    """One prepared record. All of a job's windows have the same shape and the same `values`."""

    samples: np.ndarray
    reference_ns: int
    values: Mapping[str, float | str]


@dataclass(frozen=True)
class Windows:
    """Prepared records: `samples[i]` belongs to row `i` of `table`.

    The table has `record_id`, `event_id`, `reference_ns`, `grades`, the windows' values and marks.
    """

    table: Columns
    samples: np.ndarray

    def __len__(self) -> int:
        return len(self.samples)

    def __getitem__(self, rows: slice | np.ndarray) -> "Windows":
        return Windows(take(self.table, rows), self.samples[rows])

    def mark_s(self, name: str) -> np.ndarray:
        """A marker or label of each record, NaN where it has none."""
        return self.table.get(MARK + name, np.full(len(self), np.nan))

    def near(self, name: str, time_s: ArrayLike, reach_s: float) -> np.ndarray:
        """Whether each time is within reach of a planted arrival, however faint that is."""
        planted_s = np.fmin(self.mark_s(name), self.mark_s(name + FAINT))
        return np.abs(np.asarray(time_s, float) - planted_s) <= reach_s

    def grade(self, phase: str, files: Sequence[str] | None = None) -> np.ndarray:
        """Each record's grade as an index into `GRADES`, NaN where it has none.

        That of the phase counts first, then the worst of its `files`, then the whole record's.
        """
        found = np.full(len(self), np.nan)
        for row, names in enumerate(self.table["source_files"] if files is None else files):
            grades = json.loads(self.table["grades"][row])
            for keys in ([phase], names.split(";"), [""]):
                if own := [GRADES.index(grades[key]) for key in keys if key in grades]:
                    found[row] = min(own)
                    break
        return found

    @property
    def groups(self) -> list[str]:
        """What must not be split between training and testing: the event, or else the record."""
        pairs = zip(self.table["event_id"], self.table["record_id"], strict=True)
        return [event or record for event, record in pairs]


@dataclass(frozen=True)
class Detections:
    """`picks` has `row`, the window's index, and `time_s` from its reference time.

    `records` holds anything else that was measured, one value per window. `decoys` are like
    `picks`, but were found in parts of these same windows where their phase cannot be.
    """

    picks: Columns
    records: Columns = field(default_factory=dict)
    decoys: Columns = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class Seismograms:
    """Windows as plain time series (records, component, time), for other programs.

    `start_s` counts from each window's reference time. It and `rate_hz` may differ by record.
    """

    samples: np.ndarray
    components: str
    start_s: np.ndarray | float
    rate_hz: np.ndarray | float
