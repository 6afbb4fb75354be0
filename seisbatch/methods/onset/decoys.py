"""Decoy windows: the nearest stretches of the same record in which no phase is predicted."""

from collections.abc import Sequence
from contextlib import suppress

from seisbatch.core.records import Record
from seisbatch.core.times import NS, after
from seisbatch.dsp import batch
from seisbatch.earth import paths, traveltimes
from seisbatch.errors import Rejected
from seisbatch.methods.onset.prepare import TIME_S, cutting
from seisbatch.methods.onset.settings import JobSettings
from seisbatch.methods.protocol import Window
from seisbatch.synthetic import backgrounds

#: Nearest first. Those before the target end before its search begins, and those after it leave
#: its pulse time to pass. No two search the same samples.
_SHIFTS_S = sorted([*range(-18, -140, -15), *range(25, 140, 15)], key=abs)
#: A phase is kept this far after a decoy's centre, and this far before it.
_CLEAR_S = (-TIME_S[0] + 2, -TIME_S[0] + 5)
#: Glitches rule a window out, but the search for others does not go on for ever.
_SPARE = 2


def avoided(job: JobSettings) -> list[str]:
    """The phases that no decoy may hold: the first, the job's others, and its own depth phases."""
    settings = job.prepare
    echoes = "" if settings.marker or settings.phase[0].islower() else "ps"
    own = [echo + name for echo in echoes for name in traveltimes.family(settings.phase)[:1]]
    return sorted({*backgrounds.FIRST_PHASES, *settings.other_phases, *own})


def clear_of(shifts_s: Sequence[int], others_s: Sequence[float]) -> list[int]:
    """In the coda if the target is, and in the noise before it if it is the first arrival."""
    others_s = [time_s for time_s in others_s if abs(time_s) > 6]  # the rest is the target itself
    first_s = min([0, *others_s])
    return [
        shift_s
        for shift_s in shifts_s
        if (shift_s > first_s if first_s else shift_s < 0)
        and not any(-_CLEAR_S[1] < time_s - shift_s < _CLEAR_S[0] for time_s in others_s)
    ]


@batch.batchable
def decoys(record: Record, window: Window, job: JobSettings) -> batch.Steps[list[Window]]:
    settings, centre_ns = job.prepare, window.reference_ns
    origin_s = (record.event.time_ns - centre_ns) / NS
    predicted = backgrounds.predicted_s(record, settings.model, avoided(job))
    others_s = [origin_s + time_s for time_s in predicted.values()]
    others_s += [(time_ns - centre_ns) / NS for time_ns in record.marks.values()]
    start_s, end_s = backgrounds.covered_s(record, centre_ns)
    inside_s = [own for own in _SHIFTS_S if start_s - TIME_S[0] <= own <= end_s - TIME_S[-1]]
    free_s = clear_of(inside_s, others_s)
    found: list[Window] = []
    path = paths.path_of(record)
    for shift_s in free_s[: job.decoys.count + _SPARE]:
        if len(found) < job.decoys.count:
            with suppress(Rejected):
                found.append(
                    (yield from cutting(record, path, after(centre_ns, shift_s), settings))
                )
    return found
