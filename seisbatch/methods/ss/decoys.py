"""Decoys for the main phase. `picking.precursor_decoys` has those of the precursors.

A decoy for SS is the same window, cut earlier. In a decoy for PP, P's coda takes the place of PP.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from seisbatch.core.records import Record
from seisbatch.core.times import NS, after
from seisbatch.dsp import batch
from seisbatch.earth import paths
from seisbatch.errors import Rejected
from seisbatch.methods.protocol import Window
from seisbatch.methods.ss.family import CODA_S, SS
from seisbatch.methods.ss.picking import substitutes
from seisbatch.methods.ss.prepare import RATE_HZ, checked_motion, recipe
from seisbatch.methods.ss.settings import JobSettings
from seisbatch.synthetic import backgrounds

#: These phases come before SS. A decoy is searched only where none is due within `CLEAR_S`.
PHASES = SS.earlier
CLEAR_S = 40.0

#: Decoys are centred at these times from SS. The first lies between S410S and SS, where the coda is
#: most like that at SS. The others lie before S660S.
_SHIFTS_S = (-100, *range(-290, -800, -60))
#: A decoy uses no sample that is closer than this to SS.
_BEFORE_SS_S = 20.0
#: PP's pulse lies within these times of its prediction. The span is as long as `CODA_S`.
_PP_S = (-25.0, 55.0)


@batch.batchable
def decoys(record: Record, window: Window, job: JobSettings) -> batch.Steps[list[Window]]:
    """Return windows that are like the record's `window`, but do not hold the main phase.

    SS gets up to `decoys.count` of them, PP gets one, and a ready-made stack gets none.
    """
    settings = job.prepare
    early_s, late_s = job.scan.search_s
    decoy_windows: list[Window] = []
    if window.values["kind"] == "stack":  # nothing is left of it before the precursors
        return []
    if job.family != SS:
        return [_in_coda(window)]
    origin_s = (record.event.time_ns - window.reference_ns) / NS
    after_origin_s = backgrounds.predicted_s(record, settings.model, job.family.earlier)
    phase_times_s = [origin_s + time_s for time_s in after_origin_s.values()]
    start_s = backgrounds.covered_s(record, window.reference_ns)[0]
    path = paths.path_of(record)
    main_recipe = recipe(settings, stack=False)
    for shift_s in _SHIFTS_S:
        if (
            len(decoy_windows) == job.decoys.count
            or shift_s + settings.needed_s[0] < start_s - 0.05
        ):
            break
        if any(early_s - CLEAR_S < time_s - shift_s < late_s + CLEAR_S for time_s in phase_times_s):
            continue
        with suppress(Rejected):
            centre_ns = after(window.reference_ns, shift_s)
            decoy_recipe = replace(main_recipe, until_s=-shift_s - _BEFORE_SS_S)
            motion = yield from checked_motion(record, path, centre_ns, decoy_recipe, settings)
            valid = dict(zip(("first_s", "last_s"), motion.valid_s, strict=True))
            values = {**window.values, **valid, "kind": "decoy"}
            decoy_windows.append(
                Window(samples=motion.scaled(), reference_ns=centre_ns, values=values)
            )
    return decoy_windows


def _in_coda(window: Window) -> Window:
    """Exchange PP with P's coda. Earlier windows would lie before P, where all is quiet."""
    time_s = float(window.values["start_s"]) + np.arange(len(window.samples)) / RATE_HZ
    samples = substitutes.swapped(window.samples, time_s, _PP_S, _PP_S[0] - CODA_S[0])
    peak = np.abs(samples).max()
    noise = float(window.values["noise_before_p"]) / float(peak)
    values = {**window.values, "kind": "decoy", "noise_before_p": noise}
    return replace(window, samples=samples / peak, values=values)
