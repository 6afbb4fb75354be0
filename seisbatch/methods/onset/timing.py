"""Give each pick the best time there is: by its beam, by its reference phase, or by the picker.

A picker that sees one noisy record can take any of the first swings for the first break. So records
of one waveform get times that differ by half cycles, and a correlation gives them all one.
"""

import numpy as np
import pandas as pd

from seisbatch.core.times import NS
from seisbatch.methods.common import from_records
from seisbatch.methods.onset.observed import TEMPLATE_VALUES
from seisbatch.methods.onset.template import COMPARED_S, SAME_WAVEFORM

BY_PICKER, BY_TEMPLATE, BY_BEAM, BY_REVIEWER = "picker", "template", "beam", "reviewer"
#: A correlation has found the pulse that was picked if their first breaks are this close.
_SAME_PULSE_S = 1.5
_FROM_RECORDS = [
    *(*TEMPLATE_VALUES, "reference_residual_s", "reversed"),
    *("aligned_offset_s", "aligned_polarity", "aligned_correlation", "aligned_error_s"),
    *("beam_error_s", "beam_peak_lag_s"),
]


def by_template(picks: pd.DataFrame, records: pd.DataFrame) -> pd.Series:
    """Return which picks lie on a pulse that is like their record's reference phase."""
    names = ["template_s", "template_correlation", "reference_residual_s"]
    table = from_records(picks[["record_id"]], records, names)[names].astype(float)
    apart_s = table["template_s"] + table["reference_residual_s"] - picks["picked_offset_s"]
    return (apart_s.abs() <= _SAME_PULSE_S) & (table["template_correlation"].abs() >= SAME_WAVEFORM)


def beam_break_s(records: pd.DataFrame) -> pd.Series:
    """Return the first break that its beam gives to each record that is like the beam, or NaN."""
    return records["aligned_offset_s"].where(records["aligned_correlation"] >= SAME_WAVEFORM)


def on_pulse(offset_s: pd.Series, first_break_s: pd.Series) -> pd.Series:
    """Return which picks lie on the pulse that begins at `first_break_s`.

    Where the pulse is emergent, the picker may have taken any of its swings.
    """
    return (offset_s - first_break_s).between(-_SAME_PULSE_S, COMPARED_S[1])


def retimed(picks: pd.DataFrame, records: pd.DataFrame) -> pd.DataFrame:
    """Return the picks with their best times, errors and polarities.

    `timed_by` says where those come from, and `picked_offset_s` keeps the picker's own first break.
    """
    picks = picks.assign(picked_offset_s=picks["offset_s"])
    table = from_records(picks[["record_id"]], records, _FROM_RECORDS).drop(columns="record_id")
    table = table.astype(float)
    ways = [on_pulse(picks["offset_s"], beam_break_s(table)), by_template(picks, records)]

    def best(of_beam: pd.Series, of_template: pd.Series, of_picker: pd.Series) -> np.ndarray:
        return np.select(ways, [of_beam, of_template], of_picker)

    template_offset_s = table["template_s"] + table["reference_residual_s"]
    offset_s = best(table["aligned_offset_s"], template_offset_s, picks["offset_s"])
    picked_peak_lag_s = picks["peak_offset_s"] - picks["offset_s"]
    peak_lag_s = best(table["beam_peak_lag_s"], table["template_peak_lag_s"], picked_peak_lag_s)
    beam_error_s = np.hypot(table["aligned_error_s"], table["beam_error_s"])
    as_recorded = table["aligned_polarity"] * np.where(table["reversed"] == 1, -1, 1)
    later_s = offset_s - picks["offset_s"]
    return picks.assign(
        timed_by=np.select(ways, [BY_BEAM, BY_TEMPLATE], BY_PICKER).astype(object),
        offset_s=offset_s,
        time_s=picks["time_s"] + later_s,
        time_ns=picks["time_ns"] + np.rint(later_s * NS).astype(np.int64),
        peak_offset_s=offset_s + peak_lag_s,
        error_s=best(beam_error_s, table["template_error_s"], picks["error_s"]),
        polarity=best(as_recorded, table["template_polarity"], picks["polarity"]).astype(int),
    )
