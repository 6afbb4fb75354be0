"""Decoys for surface waves: the noise before P, searched as if an event had come earlier.

Few records begin a whole window before their event, so the made-up event is also nearer, which
makes its window shorter.
"""

from contextlib import suppress
from dataclasses import replace

from seisbatch.core.records import Record
from seisbatch.core.times import after
from seisbatch.earth import paths
from seisbatch.errors import Rejected
from seisbatch.methods.protocol import Window
from seisbatch.methods.surface.dispersion import SLOWEST_KM_S
from seisbatch.methods.surface.prepare import window_at
from seisbatch.methods.surface.settings import JobSettings
from seisbatch.synthetic import backgrounds

#: The filter's taper takes this much of either end of the noise.
_TAPER_S = 30.0
#: P may come this much before its predicted time.
_EARLY_S = 10.0
_NEAREST_DEG = 6.0


def noise_s(record: Record) -> tuple[float, float]:
    """From the origin: the part of the record before P, clear of the tapers."""
    first_s = min(backgrounds.predicted_s(record, "prem", backgrounds.FIRST_PHASES).values())
    start_s, end_s = backgrounds.covered_s(record, record.event.time_ns)
    return start_s + _TAPER_S, min(first_s - _EARLY_S, end_s) - _TAPER_S


def decoys(record: Record, job: JobSettings) -> list[Window]:
    path, (start_s, end_s), found = paths.path_of(record), noise_s(record), []
    for _ in range(job.decoys.count):
        distance_deg = min(path.distance_deg, (end_s - start_s) * SLOWEST_KM_S / paths.KM_PER_DEG)
        if distance_deg < min(_NEAREST_DEG, path.distance_deg):
            break
        nearer = replace(path, distance_deg=distance_deg)
        closes_s = nearer.distance_km / SLOWEST_KM_S
        origin_ns = after(record.event.time_ns, end_s - closes_s)
        with suppress(Rejected):
            found.append(window_at(record, nearer, origin_ns, job.prepare, closes_s + _TAPER_S))
        end_s -= closes_s / 2  # the next searches the half that this one takes as noise
    return found
