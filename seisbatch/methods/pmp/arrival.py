"""Find the P arrival: where a marker or a table puts it, and where the trace shows it."""

import math
from collections.abc import Sequence

import numpy as np

from seisbatch.core.records import Event, Record
from seisbatch.core.times import NS, after
from seisbatch.dsp.onsets import aic_split
from seisbatch.earth.layered import Layers
from seisbatch.errors import Rejected
from seisbatch.methods.pmp import moho
from seisbatch.methods.pmp.settings import Prepare
from seisbatch.text.labels import Labels

#: In a table, the earliest of these phases is P.
P_NAMES = ("P", "Pg", "Pn", "Pb", "P*", "PG", "PN", "pg", "pn")
#: A rough marker is taken for P only this close to the layered model's time.
_ROUGH_WITHIN_S = 3.0
#: In this band, onsets that are nearer together than this count as the same.
_BLUR_S = 0.2
#: Filters that a record has been through put ripples of up to this share of P ahead of it.
_RIPPLE = 0.02
#: An onset is clear if the next half second has this many times the RMS before it.
_CLEAR_SNR = 2.5


def given_p(
    record: Record, distance_km: float, settings: Prepare, tables: Sequence[Labels], crust: Layers
) -> tuple[int, str, bool]:
    """Return the time of P in ns, the name of its source, and whether it is only a rough time.

    The markers of an observed P are tried first, then the tables, and then the rough markers.

    Raises:
        Rejected: None of them gives a P.
    """
    marks, event = record.marks, record.event
    for name in settings.p_markers:
        if name in marks:
            return marks[name], f"marker {name}", name in settings.rough_markers
    files = [trace.source_file for trace in record.traces]
    for table in tables:
        times = table.of(record.id, files)
        if first_arrivals_ns := [times[name] for name in P_NAMES if name in times]:
            return min(first_arrivals_ns), table.path.name, False
    if settings.repick_s and event.timed:
        first_s = float(crust.first_s(distance_km, event.depth_km, crust.moho_km))
        for name in settings.rough_markers:
            if name not in marks:
                continue
            if abs(marks[name] - after(event.time_ns, first_s)) < _ROUGH_WITHIN_S * NS:
                return marks[name], f"marker {name}", True
    raise Rejected(
        "no P",
        f"there is no marker {' or '.join(settings.p_markers)}; set prepare.p_table, or run the "
        "onset job and set prepare.p_picks to its OUT",
    )


def repick_s(time_s: np.ndarray, samples: np.ndarray, reach_s: float, *, rough: bool) -> float:
    """Return the onset of a causally filtered trace within `reach_s` of the given P.

    The given P is at zero on `time_s`. If it is `rough`, the result is NaN unless an onset is
    clear. A P that was picked stays at zero unless it is plainly wrong: if nothing but noise
    follows it, or if the arrival has begun well before it.
    """

    floor = _RIPPLE * np.abs(samples[np.abs(time_s) < reach_s + 0.6]).max()

    def rms(first_s: float, last_s: float) -> float:
        part = samples[(time_s >= first_s) & (time_s < last_s)]
        return math.hypot(floor, math.sqrt(np.square(part).mean())) if len(part) > 3 else math.nan

    best_s = math.nan
    end_s = reach_s + 0.6
    # The split may fall on a larger pulse behind P, so the search goes on before it.
    while True:
        inside = (time_s > -reach_s - 2) & (time_s < end_s)
        if np.count_nonzero(inside) <= 30:
            break
        onset_s = float(time_s[inside][aic_split(samples[inside][None], floor)[0] + 1])
        noise = rms(-math.inf, onset_s - _BLUR_S / 2)
        first_pass = end_s > reach_s
        min_snr = _CLEAR_SNR if first_pass else 2 * _CLEAR_SNR
        if not rms(onset_s, min(onset_s + 0.5, end_s)) >= min_snr * noise:
            break
        if abs(onset_s) <= reach_s and (first_pass or end_s - onset_s > _BLUR_S):
            best_s = onset_s
        end_s = min(onset_s - _BLUR_S / 2, reach_s)
    if rough:
        return best_s
    only_noise = best_s > 0 and not rms(0, best_s - _BLUR_S / 2) > 1.5 * rms(-math.inf, -0.05)
    return best_s if best_s < -_BLUR_S or (best_s > _BLUR_S and only_noise) else 0.0


def residual_s(event: Event, p_ns: int, distance_km: float, crust: Layers) -> float:
    """Return how much earlier P is than the model's first arrival, or later than its direct P.

    It is negative if P is early, 0 if it lies between them, and NaN without an origin time.
    """
    if not event.timed:
        return math.nan
    path_km = distance_km, moho.in_crust_km(crust, event.depth_km), crust.moho_km
    travel_s = (p_ns - event.time_ns) / NS
    return float(travel_s - np.clip(travel_s, crust.first_s(*path_km), crust.direct_s(*path_km)))
