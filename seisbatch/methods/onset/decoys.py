"""Cut decoy windows: the nearest stretches of the same record in which no phase is predicted."""

import math
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from seisbatch.core.records import Record
from seisbatch.core.times import NS, after
from seisbatch.dsp import batch
from seisbatch.earth import paths, traveltimes
from seisbatch.errors import Rejected
from seisbatch.methods.onset.prepare import TIME_S, cutting
from seisbatch.methods.onset.settings import JobSettings
from seisbatch.methods.protocol import Window
from seisbatch.synthetic import backgrounds

#: The decoys' centres from the target's, nearest first. Those before the target end before its
#: search begins, and those after it leave its pulse time to pass. No two search the same samples.
_SHIFTS_S = sorted([*range(-18, -140, -15), *range(25, 140, 15)], key=abs)
#: No phase may be predicted within these times after and before a decoy's centre.
_CLEAR_AFTER_S = -TIME_S[0] + 2
_CLEAR_BEFORE_S = -TIME_S[0] + 5
#: A glitch can rule a decoy out, so up to this many more places are tried than are needed.
_SPARE_SHIFTS = 2


def avoided(job: JobSettings) -> list[str]:
    """Return the phases that no decoy may hold.

    They are the first arrival, `prepare.other_phases`, and the depth phases of the job's phase.
    """
    settings = job.prepare
    phases = {*backgrounds.FIRST_PHASES, *settings.other_phases}
    if not settings.marker and not settings.phase[0].islower():
        name = traveltimes.family(settings.phase)[0]
        phases |= {"p" + name, "s" + name}
    return sorted(phases)


def clear_of(shifts_s: Sequence[int], others_s: Sequence[float]) -> list[int]:
    """Return those shifts at which a decoy is clear of the phases that arrive at `others_s`.

    All times count from the target. If it lies in the coda of an earlier phase, so do the decoys.
    If it is the first arrival, they lie in the noise before it.
    """
    others_s = [time_s for time_s in others_s if abs(time_s) > 6]  # the rest is the target itself
    first_s = min([0, *others_s])
    if first_s < 0:
        candidates_s = [shift_s for shift_s in shifts_s if shift_s > first_s]
    else:
        candidates_s = [shift_s for shift_s in shifts_s if shift_s < 0]
    return [
        shift_s
        for shift_s in candidates_s
        if not any(-_CLEAR_BEFORE_S < time_s - shift_s < _CLEAR_AFTER_S for time_s in others_s)
    ]


@batch.batchable
def decoys(record: Record, window: Window, job: JobSettings) -> batch.Steps[list[Window]]:
    """Return up to `decoys.count` windows near `window` that hold no predicted or marked phase."""
    settings = job.prepare
    centre_ns = window.reference_ns
    residual_s = float(window.values.get("reference_residual_s", math.nan))
    origin_s = (record.event.time_ns - centre_ns) / NS + np.nan_to_num(residual_s)
    predicted = backgrounds.predicted_s(record, settings.model, avoided(job))
    others_s = [origin_s + time_s for time_s in predicted.values()]
    others_s += [(time_ns - centre_ns) / NS for time_ns in record.marks.values()]
    start_s, end_s = backgrounds.covered_s(record, centre_ns)
    inside_s = [shift for shift in _SHIFTS_S if start_s - TIME_S[0] <= shift <= end_s - TIME_S[-1]]
    clear_s = clear_of(inside_s, others_s)
    windows: list[Window] = []
    path = paths.path_of(record)
    for shift_s in clear_s[: job.decoys.count + _SPARE_SHIFTS]:
        if len(windows) >= job.decoys.count:
            break
        with suppress(Rejected):
            decoy = yield from cutting(
                record, path, after(centre_ns, shift_s), settings, residual_s
            )
            windows.append(decoy)
    return windows
