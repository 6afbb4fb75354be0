"""Seek PdP on a group's beams: a reflection from the top of D″, between P and PcP.

It must come at the time of some reflector, have that reflector's slowness, and look like P. Its
decoy is the same search at slownesses that lie as far above P's as PdP's lie below it.
"""

import math
from typing import Any

import numpy as np
import pandas as pd

from seisbatch.core.columns import Columns
from seisbatch.core.times import NO_TIME, after, iso
from seisbatch.earth import topsides
from seisbatch.methods.common import first_reason
from seisbatch.methods.onset import boundaries, template
from seisbatch.methods.onset.arrays.arrival import Arrival
from seisbatch.methods.onset.arrays.search import ArrayTraces, Peak
from seisbatch.methods.onset.arrays.sections import RATE_HZ
from seisbatch.methods.onset.settings import JobSettings

#: PdP is sought at these distances. Nearer, it is far too faint.
DISTANCES_DEG = (55.0, 85.0)
#: A section of PcP must reach this much further back to hold PdP.
EARLIER_S = 25.0
#: These are the columns of pdp.csv.
COLUMNS = [
    *("beam_id", "event_id", "phase", "accepted", "declined", "score", "time", "after_p_s"),
    *("error_s", "correlation", "slowness_s_per_deg", "slowness_error_s_per_deg"),
    *("predicted_slowness_s_per_deg", "p_slowness_s_per_deg", "reflector_depth_km"),
    *("reflector_depth_error_km", "reflector_depth_total_error_km", "height_above_core_km"),
    *("distance_deg", "bounce_latitude", "bounce_longitude"),
]

#: The reflector is sought between these heights above the core.
_HEIGHTS_KM = (100.0, 400.0)
#: It must come this long after P and before PcP, or it could not be told from them.
_APART_S = 2.5
#: Its slowness may differ this much from the model's, in s/°, beyond twice its error.
_SLOWNESS_TOLERANCE = 0.25
#: Its pulse must correlate this well with P's, in either sign.
_MIN_CORRELATION = 0.6
#: The template is sought this far from where the beam's peak puts it.
_MATCH_REACH_S = 1.5


def is_sought(job: JobSettings, distance_deg: float) -> bool:
    """Return whether this job seeks PdP at this distance."""
    is_pcp = (job.prepare.phase, job.arrays.reference) == ("PcP", "P")
    return is_pcp and DISTANCES_DEG[0] <= distance_deg <= DISTANCES_DEG[1]


def measure(pcp: Arrival, p: Arrival) -> list[dict[str, Any]]:
    """Return a row for the best candidate, and one for its decoy, where there is any."""
    layout = pcp.layout
    rays = topsides.of(pcp.job.prepare.model, layout.distance_deg, layout.event.depth_km)
    p_s, p_slowness = pcp.interfering_phases["P"]
    low_km, high_km = _HEIGHTS_KM
    tried = (low_km <= topsides.HEIGHTS_KM) & (high_km >= topsides.HEIGHTS_KM)
    tried &= (rays.time_s >= p_s + _APART_S) & (rays.time_s <= -_APART_S)
    if tried.sum() < 2:
        return []
    centre_s = float(np.mean(rays.time_s[tried][[0, -1]]))
    traces = pcp.gather_at(centre_s + p.peak.time_s)
    rows = []
    for sign in (1, -1):
        slownesses = p_slowness + sign * (rays.slowness_s_per_deg[tried] - p_slowness)
        other_slownesses = p_slowness, p_slowness * (1 - sign)
        peak = _best_peak(traces, rays.time_s[tried] - centre_s, slownesses, other_slownesses)
        if peak:
            rows.append(_row(pcp, p, rays, traces, peak, centre_s, sign) | {"decoy": sign < 0})
    return rows


def _best_peak(
    traces: ArrayTraces,
    times_s: np.ndarray,
    slownesses: np.ndarray,
    other_slownesses: tuple[float, float],
) -> Peak | None:
    """Return the best beam on the curve of reflectors that exceeds those at `other_slownesses`."""
    radial = np.append(slownesses, other_slownesses)
    trials = np.column_stack([radial, 0 * radial])
    times = traces.times_within((times_s.min(), times_s.max()))
    power, coherence = traces.power(trials, times)
    time_s = traces.time_s[times]
    on_curve = np.abs(times_s - time_s[:, None]).argmin(axis=1), np.arange(len(time_s))
    brighter = power[on_curve] > power[-2:].max(axis=0)
    if time_s[0] < times_s.min() or not brighter.any():  # the curve may fall between two times
        return None
    at = (power[on_curve] * coherence[on_curve] * brighter).argmax()
    trial = on_curve[0][at]
    snr = math.sqrt(power[trial, at] / traces.background(traces.power(trials[trial, None])[0][0]))
    return Peak(float(time_s[at]), trials[trial], float(coherence[trial, at]), snr)


def _row(
    pcp: Arrival,
    p: Arrival,
    rays: topsides.Reflections,
    traces: ArrayTraces,
    peak: Peak,
    centre_s: float,
    sign: int,
) -> dict[str, Any]:
    """Time a candidate against P, and measure its slowness. A decoy's `sign` is -1."""
    layout = pcp.layout
    plane = traces.plane(peak)
    # The traces are centred so that a pulse like P's, with no residual, peaks at its model time.
    first_s = peak.time_s + p.onset.time_s - p.peak.time_s + p.compared_s[0] - _MATCH_REACH_S
    length_s = float(np.ptp(p.compared_s)) + 2 * _MATCH_REACH_S
    beam = traces.along(plane.slowness, first_s, length_s).mean(axis=0)
    match = template.match(p.pulse, beam, RATE_HZ, "PdP", "P", layout.event.depth_km)
    from_pcp_s = centre_s + peak.time_s - _MATCH_REACH_S + match.start_s

    known = np.isfinite(rays.time_s)
    rising_s, depths_km = rays.time_s[known][::-1], rays.depth_km[known][::-1]
    depth_km = np.interp(from_pcp_s, rising_s, depths_km, np.nan, np.nan)
    expected = np.interp(from_pcp_s, rising_s, rays.slowness_s_per_deg[known][::-1])
    p_s, p_slowness = pcp.interfering_phases["P"]
    pcp_s, pcp_slowness = layout.arrival(pcp.job.prepare.model, "PcP")
    return {
        "score": peak.score,
        "time_ns": after(layout.event.time_ns, pcp_s + p.onset.time_s + from_pcp_s),
        "from_pcp_s": from_pcp_s,
        "after_p_s": from_pcp_s - p_s,
        "error_s": math.hypot(match.error_s, plane.time_error_s),
        "correlation": match.correlation,
        "slowness_s_per_deg": pcp_slowness + p_slowness + sign * (plane.slowness[0] - p_slowness),
        "slowness_error_s_per_deg": plane.slowness_error[0],
        "predicted_slowness_s_per_deg": pcp_slowness + expected,
        "p_slowness_s_per_deg": pcp_slowness + p_slowness,
        "pcp_slowness_s_per_deg": pcp_slowness,
        "reflector_depth_km": depth_km,
        "height_above_core_km": rays.depth_km[0] - depth_km,
        "s_per_km": np.interp(from_pcp_s, rising_s, np.gradient(rising_s, depths_km)),
    }


def vetoes(rows: pd.DataFrame | Columns) -> np.ndarray:
    """Return why each candidate is no PdP whatever its score, or empty text."""
    slowness, error = rows["slowness_s_per_deg"], rows["slowness_error_s_per_deg"]
    off = abs(slowness - rows["predicted_slowness_s_per_deg"])
    from_p = abs(slowness - rows["p_slowness_s_per_deg"])
    from_pcp = abs(slowness - rows["pcp_slowness_s_per_deg"])
    return first_reason(
        {
            "no slowness: the group cannot resolve it": np.isnan(error),
            "other phase: P's coda, by its slowness": (from_p < off) | (from_p < 3 * error),
            "other phase: PcP, by its slowness": from_pcp < off,
            "wrong slowness": off > _SLOWNESS_TOLERANCE + 2 * error,
            "unlike P": abs(rows["correlation"]) < _MIN_CORRELATION,
            "no reflector has its time": np.isnan(rows["reflector_depth_km"]),
        }
    )


def judge(rows: pd.DataFrame, beams: pd.DataFrame, job: JobSettings) -> pd.DataFrame:
    """Return the candidates and decoys with `accepted`, and with their places and errors.

    `beams` are those of PcP, whose point of reflection is PdP's too. Only an accepted candidate
    keeps its depth.
    """
    of_beam = [
        "event_id",
        *boundaries.PATH,
        "measured_depth_km",
        "bounce_latitude",
        "bounce_longitude",
    ]
    rows = rows.join(beams.set_index("beam_id")[of_beam], on="beam_id")
    declined = np.where(rows["score"] >= job.gather.min_beam_score, vetoes(rows), "low score")
    slowness_gap = rows["p_slowness_s_per_deg"] - rows["predicted_slowness_s_per_deg"]
    other_s = boundaries.assumed_error_s(rows, "PcP", "P", slowness_gap, job)
    rows = rows.assign(
        phase="PdP",
        declined=declined,
        accepted=declined == "",
        time=iso(rows["time_ns"].fillna(NO_TIME)),
        reflector_depth_error_km=rows["error_s"] / rows["s_per_km"],
        reflector_depth_total_error_km=np.hypot(rows["error_s"], other_s) / rows["s_per_km"],
    )
    depths = [name for name in COLUMNS if name.endswith("_km")]
    rows.loc[~rows["accepted"], depths] = np.nan
    return rows
