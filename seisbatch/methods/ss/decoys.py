"""Decoys for the main phase. `picking.substitutes` makes those of the precursors.

For SS they are the same window, but earlier. For PP, the coda before it takes its place.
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

#: The phases that come before SS are kept this far from a search.
PHASES, CLEAR_S = SS.earlier, 40.0

#: Between S410S and SS, where the coda is most like that at SS; then before S660S.
_SHIFTS_S = (-100, *range(-290, -800, -60))
#: No sample is used from later than this before SS.
_BEFORE_SS_S = 20.0
#: PP's pulse lies within these times of its prediction. They span as long as `CODA_S` does.
_PP_S = (-25.0, 55.0)


@batch.batchable
def decoys(record: Record, window: Window, job: JobSettings) -> batch.Steps[list[Window]]:
    settings, (early_s, late_s) = job.prepare, job.scan.search_s
    found: list[Window] = []
    if window.values["kind"] == "stack":  # nothing is left of it before the precursors
        return []
    if job.family != SS:
        return [_in_coda(window)]
    origin_s = (record.event.time_ns - window.reference_ns) / NS
    others_s = [
        origin_s + t
        for t in backgrounds.predicted_s(record, settings.model, job.family.earlier).values()
    ]
    start_s = backgrounds.covered_s(record, window.reference_ns)[0]
    path, own = paths.path_of(record), recipe(settings, stack=False)
    for shift_s in _SHIFTS_S:
        if len(found) == job.decoys.count or shift_s + settings.needed_s[0] < start_s - 0.05:
            break
        if any(early_s - CLEAR_S < time_s - shift_s < late_s + CLEAR_S for time_s in others_s):
            continue
        with suppress(Rejected):
            centre_ns = after(window.reference_ns, shift_s)
            motion = yield from checked_motion(
                record, path, centre_ns, replace(own, until_s=-shift_s - _BEFORE_SS_S), settings
            )
            valid = dict(zip(("first_s", "last_s"), motion.valid_s, strict=True))
            values = {**window.values, **valid, "kind": "decoy"}
            found.append(Window(samples=motion.scaled(), reference_ns=centre_ns, values=values))
    return found


def _in_coda(window: Window) -> Window:
    """Exchange PP with P's coda. Earlier windows would lie before P, where all is quiet."""
    time_s = float(window.values["start_s"]) + np.arange(len(window.samples)) / RATE_HZ
    samples = substitutes.swapped(window.samples, time_s, _PP_S, _PP_S[0] - CODA_S[0])
    peak = np.abs(samples).max()
    noise = float(window.values["noise_before_p"]) / float(peak)
    values = {**window.values, "kind": "decoy", "noise_before_p": noise}
    return replace(window, samples=samples / peak, values=values)
