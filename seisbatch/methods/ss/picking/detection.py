"""Run a picker on a batch of windows, and make the tables of picks, measures and decoys."""

import math
from collections.abc import Sequence

import numpy as np

from seisbatch.core.columns import Columns, join_columns
from seisbatch.methods.protocol import Detections, Windows
from seisbatch.methods.ss.family import CODA_S, SS, Family
from seisbatch.methods.ss.physics import crossing
from seisbatch.methods.ss.picking import phase_names
from seisbatch.methods.ss.picking.candidates import (
    PICK_FIELDS,
    PULSE_S,
    Picker,
    PickerInput,
    distinct_offsets_s,
    padded,
    picker_inputs,
    pulse_periods_s,
)
from seisbatch.methods.ss.picking.phase_names import MAIN_KIND, OTHER_KIND
from seisbatch.methods.ss.picking.precursor_decoys import Target, pick_decoys
from seisbatch.methods.ss.prepare import RATE_HZ, REFERENCE_DEG
from seisbatch.methods.ss.settings import Scan

#: The leading lobes of the main phase begin after this time from its peak.
_BEFORE_LOBES_S = -55.0


def detect(
    picker: Picker,
    windows: Windows,
    settings: Scan,
    decoys: int = 0,
    family: Family = SS,
    pole: complex | None = None,
) -> Detections:
    """Pick SS and its precursors in each window, and the decoys of the 410 and the 660.

    Args:
        picker: It finds the candidates.
        windows: Records, stacks, or decoys for SS. The last are searched for SS alone.
        settings: They say where each phase is sought, and how many candidates are kept.
        decoys: The most decoys that each named precursor of a record gets.
        family: SS or PP.
        pole: The slowest pole of the records' filter. If it is given, the decoys keep the main
            phase's ringing.

    Returns:
        The picks, with each record's SS first and then its precursors in order of time; the
        records' `largest_precursor`, `snr`, `period_s` and, for PP, `coda_ratio`; and the best
        candidate of each decoy.
    """
    traces = picker_inputs(windows, settings)
    picked = picker(traces)
    ss = padded([result.ss for result in picked])
    precursors = padded([result.precursors for result in picked])
    is_target = np.array([not trace.is_decoy for trace in traces])
    ss_s = ss["time_s"]
    distances = windows.table.get("distance_deg", np.full(len(windows), REFERENCE_DEG))
    moveout_s = phase_names.record_moveouts_s(distances, family)
    times_s = np.where(is_target[:, None], precursors["time_s"], np.nan)
    offsets_s = distinct_offsets_s(times_s - ss_s, settings)
    kinds = phase_names.precursor_kinds(offsets_s, moveout_s, settings)
    present = np.isfinite(offsets_s)
    kept = present & ((present.cumsum(axis=1) <= settings.candidates) | (kinds < OTHER_KIND))

    # Column 0 is now SS, and the others are the precursors. Each pick is one (row, column).
    order = np.argsort(np.hstack([np.full(ss_s.shape, -np.inf), offsets_s]), axis=1, kind="stable")
    row, column = np.nonzero(np.take_along_axis(np.hstack([np.isfinite(ss_s), kept]), order, 1))
    column = order[row, column]
    chosen = np.hstack([ss, precursors])[row, column]
    kinds = np.insert(kinds, 0, MAIN_KIND, axis=1)[row, column]
    polarity = np.array([result.polarity for result in picked])
    heights = polarity[row] * _heights(windows, traces, row, chosen["time_s"])
    ss_height = np.full(len(traces), np.nan)
    ss_height[row[column == 0]] = heights[column == 0]
    picks = {
        "row": row,
        "phase": phase_names.by_kind(family)[kinds],
        **{name: chosen[name] for name in PICK_FIELDS},
        "offset_s": chosen["time_s"] - ss_s[row, 0] * (column > 0),
        "polarity": polarity[row],
        "amplitude": heights / np.maximum(ss_height[row], 1e-6),
    }

    all_rows = np.arange(len(traces))
    pulses = _heights(windows, traces, all_rows[:, None], np.nan_to_num(ss_s) + PULSE_S)
    has_ss = is_target & np.isfinite(ss_height)
    measures = {
        "largest_precursor": _largest_precursors(picks, len(traces)),
        **_signal_to_noise(windows, traces, ss_s[:, 0], ss_height, family),
        "period_s": np.where(has_ss, pulse_periods_s(pulses), np.nan),
    }
    if not decoys or not has_ss.any():
        return Detections(picks, measures)

    depths_km = windows.table.get("source_depth_km", np.zeros(len(windows)))
    clear_s = crossing.clear_from_s(family, distances, depths_km)
    targets = [
        Target(
            row=row,
            trace=traces[row],
            picked=picked[row],
            ss_height=ss_height[row],
            moveout_s=moveout_s[:, row, 0],
            clear_s=clear_s[row],
            pole=pole,
        )
        for row in np.flatnonzero(has_ss).tolist()
    ]
    decoy_picks = [pick_decoys(picker, targets, kind, decoys, settings, family) for kind in (0, 1)]
    return Detections(picks, measures, join_columns(decoy_picks))


def _largest_precursors(picks: Columns, record_count: int) -> np.ndarray:
    """Return each record's largest amplitude before the lobes of the main phase, or NaN."""
    largest = np.full(record_count, np.nan)
    early = picks["offset_s"] < _BEFORE_LOBES_S
    np.fmax.at(largest, picks["row"][early], picks["amplitude"][early])
    return largest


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
            trace.noise(peak_s, family.noise_s) if math.isfinite(peak_s) else math.nan
            for trace, peak_s in zip(traces, ss_s.tolist(), strict=True)
        ]
    )
    if family == SS:
        return {"snr": height / noise}
    before_p = windows.table.get("noise_before_p", np.full(len(windows), np.nan))
    return {
        "snr": height / np.where(np.isnan(before_p), noise, before_p),
        "coda_ratio": height / np.array([trace.noise(0, CODA_S) for trace in traces]),
    }


def _heights(
    windows: Windows, traces: Sequence[PickerInput], row: np.ndarray, time_s: np.ndarray
) -> np.ndarray:
    """Return `PickerInput.height` for many traces at once: that of each `row` at its `time_s`."""
    starts_s, sizes = np.array([(trace.start_s, len(trace.samples)) for trace in traces]).T
    first = np.rint((starts_s - windows.table["start_s"]) * RATE_HZ)
    index = first[row] + np.rint((time_s - starts_s[row]) * RATE_HZ).clip(0, sizes[row] - 1)
    return windows.samples[row, index.astype(int)].astype(float)
