"""A record's labels, and which peaks or picks agree with them."""

import json
import re
from dataclasses import dataclass

import numpy as np

from seisbatch.methods.protocol import MARK, Windows

#: A pick this close to a label has found it: about an eighth of a period.
TOLERANCE_S = 3.0
#: The dense picker's probability is that of a true precursor, picked within this time.
ON_TIME_S = 1.0

_PRECURSOR = re.compile(rf"{MARK}([SP])(\d+|d)\1")


@dataclass(frozen=True)
class Truth:
    """The labels of a batch of windows.

    Attributes:
        ss_s: The time of each window's SS from its reference time, or NaN.
        offsets_s: The times (record, label) of its precursors from SS, with NaN for none.
        complete: Whether a peak without a label is taken to be no precursor. That holds for
            simulated records, and for those in which some precursor is labelled or graded poor.
    """

    ss_s: np.ndarray
    offsets_s: np.ndarray
    complete: np.ndarray


def read(windows: Windows, ss_label: str) -> Truth:
    """Return the windows' labels. SS is named `ss_label`, and precursors like S410S or PdP."""
    grades = [json.loads(text) for text in windows.table.get("grades", ["{}"] * len(windows))]

    def graded_poor(name: str) -> np.ndarray:
        return np.array([of_record.get(name) == "poor" for of_record in grades], bool)

    def mark_s(name: str) -> np.ndarray:
        return np.where(graded_poor(name), np.nan, windows.mark_s(name))

    ss_s = mark_s(ss_label)
    names = [name.removeprefix(MARK) for name in windows.table if _PRECURSOR.fullmatch(name)]
    marks = [mark_s(name) for name in names]
    offsets_s = np.column_stack([np.full(len(windows), np.nan), *marks]) - ss_s[:, None]
    simulated = np.isfinite(windows.table["planted_410_km"])
    rejected = np.array(
        [
            any(
                grade == "poor" and _PRECURSOR.fullmatch(MARK + name) for name, grade in one.items()
            )
            for one in grades
        ],
        bool,
    )
    return Truth(ss_s, offsets_s, simulated | rejected | np.isfinite(offsets_s).any(axis=1))


def chance_on_time(error_s: np.ndarray) -> np.ndarray:
    """Return the chance that a true pick with this error lies within `ON_TIME_S` of its label.

    Training takes the errors of true picks to follow a Laplace distribution.
    """
    return -np.expm1(-(2**0.5) * ON_TIME_S / error_s)


def needs(ss_label: str) -> str:
    """Return the sentence that tells a user which labels training needs."""
    return (
        f"It needs the peak of SS as a label or SAC marker named {ss_label}, and precursors under "
        "names like S410S: give --labels TABLE, or name the marker with --set train.label=t6."
    )


def match(times_s: np.ndarray, labels_s: np.ndarray) -> np.ndarray:
    """Return the residuals of times (..., n) from labels (..., m); NaN for those that match none.

    Each label matches only its nearest time, and only within `TOLERANCE_S`.

    >>> match(np.array([1.0, 2.5, 9.0]), np.array([2.0, np.nan])).tolist()
    [nan, 0.5, nan]
    """
    residuals = times_s[..., :, None] - labels_s[..., None, :]
    distance = np.nan_to_num(np.abs(residuals), nan=np.inf)
    nearest = distance == distance.min(axis=-2, keepdims=True, initial=np.inf)
    return np.fmax.reduce(np.where(nearest & (distance <= TOLERANCE_S), residuals, np.nan), axis=-1)
