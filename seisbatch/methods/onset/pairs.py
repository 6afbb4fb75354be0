"""Two phases on one record: the second's own pick, and their lag and sizes by correlation."""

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
    alike,
    best_match,
    timing_error_s,
)
from seisbatch.methods.onset.prepare import RATE_HZ, TIME_S
from seisbatch.methods.onset.settings import JobSettings
from seisbatch.methods.protocol import Window, Windows

#: The match is sought this close to the first break, which may be a cycle off.
_REACH_S = 1.2


def measure(records: Sequence[Record], job: JobSettings, detect: Detector) -> dict[str, Columns]:
    """The table `pairs`, for the records that hold both phases. Lags are the job's phase's residual
    less its partner's."""
    assert job.partner
    others = (*job.prepare.other_phases, job.prepare.phase)
    theirs = job.prepare.model_copy(update={"phase": job.partner, "other_phases": others})
    both = {}
    for record in records:
        with suppress(Rejected):
            both[record.id] = [prepare.prepare(record, own) for own in (job.prepare, theirs)]
    if not both:
        return {}
    ours, partners = zip(*both.values(), strict=True)
    own, other = (
        pd.DataFrame(detect(Windows({}, np.array([w.samples for w in side]))).picks)
        for side in (ours, partners)
    )
    table = pd.DataFrame([dict(window.values) for window in partners]).assign(record_id=list(both))
    other = screen.screen(
        table, other.assign(record_id=list(both)), job.model_copy(update={"prepare": theirs})
    )
    same_sign = alike(job.prepare.phase, job.partner)
    matches = [
        _match(*row, same_sign)
        for row in zip(ours, own["time_s"], partners, other["time_s"], strict=True)
    ]
    names = ("lag_s", "lag_error_s", "correlation", "amplitude_ratio")
    pairs = {
        "record_id": np.array(list(both), object),
        "partner_veto": other["veto"].to_numpy(object),
        "partner_probability": other["probability"].to_numpy(),
        "partner_quality": other["quality"].to_numpy(),
        "picked_lag_s": (own["time_s"] - other["time_s"]).to_numpy(),
        "picked_lag_error_s": np.hypot(own["error_s"], other["error_s"]).to_numpy(),
        "peak_lag_s": (own["peak_offset_s"] - other["peak_offset_s"]).to_numpy(),
        **dict(zip(names, np.array(matches).T, strict=True)),
    }
    return {"pairs": pairs}


def _match(
    own: Window, own_s: float, partner: Window, partner_s: float, same_sign: bool
) -> tuple[float, float, float, float]:
    def cut(window: Window, first_s: float, length_s: float) -> np.ndarray:
        start = np.array([(first_s + COMPARED_S[0] - TIME_S[0]) * RATE_HZ])
        samples = window.samples.astype(float) * float(window.values["peak"])
        return align.shifted(samples[None], start, round(length_s * RATE_HZ))[0]

    length_s = float(np.ptp(COMPARED_S))
    template = cut(partner, partner_s, length_s)
    stretch = cut(own, own_s - _REACH_S, length_s + 2 * _REACH_S)
    position, correlation = best_match(template, stretch, same_sign)
    matched_s = own_s - _REACH_S + position / RATE_HZ
    ratio = abs(cut(own, matched_s, length_s) @ template) / (template @ template)
    return (
        matched_s - partner_s,
        float(timing_error_s(correlation, template, RATE_HZ)),
        correlation,
        ratio,
    )
