"""Pick a second phase on a record, and measure the lag and amplitude ratio by correlation."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pandas as pd

from seisbatch.core.columns import Columns
from seisbatch.core.records import Record
from seisbatch.dsp import align
from seisbatch.errors import Rejected
from seisbatch.methods.onset import prepare, screen, template, timing
from seisbatch.methods.onset.arrays.arrival import Detector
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
                prepare.prepare(record, settings, job.reference)
                for settings in (job.prepare, partner_prepare)
            ]
    if not window_pairs:
        return {}
    record_ids = list(window_pairs)
    windows, partner_windows = zip(*window_pairs.values(), strict=True)
    picks = _picks(record_ids, windows, job, detect)
    partner_job = job.model_copy(update={"prepare": partner_prepare})
    partner_picks = _picks(record_ids, partner_windows, partner_job, detect)
    matches = [
        _match(*row, job.prepare.phase, job.partner)
        for row in zip(
            windows, picks["time_s"], partner_windows, partner_picks["time_s"], strict=True
        )
    ]
    picked_lag_s = (picks["offset_s"] - partner_picks["offset_s"]).to_numpy()
    pairs = {
        "record_id": np.array(record_ids, object),
        "partner_veto": partner_picks["veto"].to_numpy(object),
        "partner_probability": partner_picks["probability"].to_numpy(),
        "partner_quality": partner_picks["quality"].to_numpy(),
        "picked_lag_s": picked_lag_s,
        "picked_lag_error_s": np.hypot(picks["error_s"], partner_picks["error_s"]).to_numpy(),
        "peak_lag_s": (picks["peak_offset_s"] - partner_picks["peak_offset_s"]).to_numpy(),
        "lag_s": picked_lag_s + [match.start_s - _REACH_S for match in matches],
        "lag_error_s": np.array([match.error_s for match in matches]),
        **{
            name: np.array([getattr(match, name) for match in matches])
            for name in ("correlation", "amplitude_ratio", "t_star_s")
        },
    }
    return {"pairs": pairs}


def _picks(
    record_ids: list[str], windows: Sequence[Window], job: JobSettings, detect: Detector
) -> pd.DataFrame:
    """Return the screened pick of each window, with its best time."""
    records = pd.DataFrame([dict(window.values) for window in windows]).assign(record_id=record_ids)
    table = {name: column.to_numpy() for name, column in records.items()}
    detections = detect(Windows(table, np.array([window.samples for window in windows])))
    picks = pd.DataFrame(detections.picks).assign(record_id=record_ids, time_ns=0)
    return timing.retimed(screen.screen(records, picks, job), records)


def _match(
    target: Window,
    target_s: float,
    partner: Window,
    partner_s: float,
    phase: str,
    partner_phase: str,
) -> template.Match:
    """Find the partner's pulse in the target's window, given the first break of each.

    The stretch that is searched begins `_REACH_S` earlier than the first break suggests.
    """
    depth_km = float(target.values["source_depth_km"])
    compared_s = template.compared_s(depth_km)

    def cut(window: Window, first_s: float, length_s: float) -> np.ndarray:
        start = np.array([(first_s + compared_s[0] - TIME_S[0]) * RATE_HZ])
        samples = window.samples.astype(float) * float(window.values["peak"])
        return align.shifted(samples[None], start, round(length_s * RATE_HZ))[0]

    length_s = float(np.ptp(compared_s))
    stretch = cut(target, target_s - _REACH_S, length_s + 2 * _REACH_S)
    pulse = cut(partner, partner_s, length_s)
    return template.match(pulse, stretch, RATE_HZ, phase, partner_phase, depth_km)
