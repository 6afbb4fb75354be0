"""Pick a second phase on a record, and measure the lag and amplitude ratio by correlation."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pandas as pd

from seisbatch.core.columns import Columns
from seisbatch.core.records import Record
from seisbatch.dsp import align
from seisbatch.errors import Rejected
from seisbatch.methods.onset import prepare, screen
from seisbatch.methods.onset.arrays.arrival import (
    COMPARED_S,
    Detector,
    best_match,
    same_source_wave,
    timing_error_s,
)
from seisbatch.methods.onset.prepare import RATE_HZ, TIME_S
from seisbatch.methods.onset.settings import JobSettings
from seisbatch.methods.protocol import Window, Windows

#: The match is sought this close to the first break, which may be a cycle off.
_REACH_S = 1.2


def measure(records: Sequence[Record], job: JobSettings, detect: Detector) -> dict[str, Columns]:
    """Return the table `pairs`, with a row for each record that holds both phases.

    A lag is the residual of the job's phase less that of its partner. If no record holds both,
    there is no table.
    """
    assert job.partner
    other_phases = (*job.prepare.other_phases, job.prepare.phase)
    partner_prepare = job.prepare.model_copy(
        update={"phase": job.partner, "other_phases": other_phases}
    )
    window_pairs = {}
    for record in records:
        with suppress(Rejected):
            window_pairs[record.id] = [
                prepare.prepare(record, settings) for settings in (job.prepare, partner_prepare)
            ]
    if not window_pairs:
        return {}
    record_ids = list(window_pairs)
    windows, partner_windows = zip(*window_pairs.values(), strict=True)
    picks = _picks(windows, detect)
    partner_picks = _picks(partner_windows, detect)
    partner_records = pd.DataFrame([dict(window.values) for window in partner_windows])
    partner_picks = screen.screen(
        partner_records.assign(record_id=record_ids),
        partner_picks.assign(record_id=record_ids),
        job.model_copy(update={"prepare": partner_prepare}),
    )
    same_sign = same_source_wave(job.prepare.phase, job.partner)
    matches = [
        _match(*row, same_sign)
        for row in zip(
            windows, picks["time_s"], partner_windows, partner_picks["time_s"], strict=True
        )
    ]
    names = ("lag_s", "lag_error_s", "correlation", "amplitude_ratio")
    pairs = {
        "record_id": np.array(record_ids, object),
        "partner_veto": partner_picks["veto"].to_numpy(object),
        "partner_probability": partner_picks["probability"].to_numpy(),
        "partner_quality": partner_picks["quality"].to_numpy(),
        "picked_lag_s": (picks["time_s"] - partner_picks["time_s"]).to_numpy(),
        "picked_lag_error_s": np.hypot(picks["error_s"], partner_picks["error_s"]).to_numpy(),
        "peak_lag_s": (picks["peak_offset_s"] - partner_picks["peak_offset_s"]).to_numpy(),
        **dict(zip(names, np.array(matches).T, strict=True)),
    }
    return {"pairs": pairs}


def _picks(windows: Sequence[Window], detect: Detector) -> pd.DataFrame:
    samples = np.array([window.samples for window in windows])
    return pd.DataFrame(detect(Windows({}, samples)).picks)


def _match(
    target: Window, target_s: float, partner: Window, partner_s: float, same_sign: bool
) -> tuple[float, float, float, float]:
    """Find the partner's pulse in the target's window, given the first break of each.

    Returns:
        The lag and its error in seconds, the signed correlation, and the target's amplitude over
        the partner's.
    """

    def cut(window: Window, first_s: float, length_s: float) -> np.ndarray:
        start = np.array([(first_s + COMPARED_S[0] - TIME_S[0]) * RATE_HZ])
        samples = window.samples.astype(float) * float(window.values["peak"])
        return align.shifted(samples[None], start, round(length_s * RATE_HZ))[0]

    length_s = float(np.ptp(COMPARED_S))
    template = cut(partner, partner_s, length_s)
    stretch = cut(target, target_s - _REACH_S, length_s + 2 * _REACH_S)
    position, correlation = best_match(template, stretch, same_sign)
    matched_s = target_s - _REACH_S + position / RATE_HZ
    ratio = abs(cut(target, matched_s, length_s) @ template) / (template @ template)
    return (
        matched_s - partner_s,
        float(timing_error_s(correlation, template, RATE_HZ)),
        correlation,
        ratio,
    )
