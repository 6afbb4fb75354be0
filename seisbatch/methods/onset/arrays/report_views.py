"""The beams as the report shows them on a click, and as a reviewer judges them."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from seisbatch.methods.onset.arrays.measure import TRACE_HALF_S, TRACE_STEP_S
from seisbatch.report.views import Finding, Group, View, Waveform, from_text


def of_beams(beams: pd.DataFrame, members: pd.DataFrame) -> list[Group]:
    """Return a group for each beam that could be formed. `members` has a row for each record."""
    beamed = members[members["left_out"] == ""]
    record_ids, rows_of = beamed["record_id"].to_numpy(), beamed.groupby("beam_id").indices
    return [
        Group(
            name=beam.beam_id,
            noun="beam",
            phase=beam.phase,
            size=len(rows_of[beam.beam_id]),
            members=partial(record_ids.take, rows_of[beam.beam_id]),
            view=partial(_view, beam),
            findings=[_finding(beam)],
        )
        for beam in beams.dropna(subset="score").itertuples()
    ]


def _finding(beam: Any) -> Finding:
    result = f"offset {beam.offset_s:.2f} s; score {beam.score:.1f}"
    if np.isfinite(beam.slowness_s_per_deg):
        result += (
            f"; slowness {beam.slowness_s_per_deg:.1f} ± {beam.slowness_error_s_per_deg:.1f} s/°, "
            f"and {beam.predicted_slowness_s_per_deg:.1f} is predicted"
        )
    return Finding(
        phase=beam.phase,
        position=beam.offset_s,
        error=beam.error_s,
        accepted=beam.accepted,
        declined=beam.declined,
        q_value=beam.q_value,
        result=result,
        reviewed=beam.reviewed,
    )


def _view(beam: Any) -> View:
    others = (one.partition("=") for one in beam.due.split())
    return View(
        waveform=Waveform(from_text(beam.trace), -TRACE_HALF_S, TRACE_STEP_S, "linear beam"),
        axis=f"Time from the model's {beam.phase} (s)",
        focus=(-TRACE_HALF_S, TRACE_HALF_S),
        predicted={name: float(time_s) for name, _, time_s in others},
    )
