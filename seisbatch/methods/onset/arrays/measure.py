"""All that is measured on one group. Thresholds come later, so that they need no new measuring."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from seisbatch.core.columns import Columns
from seisbatch.core.records import Record
from seisbatch.core.times import after
from seisbatch.earth import geometry
from seisbatch.methods.onset import decoys
from seisbatch.methods.onset.arrays import reference as references
from seisbatch.methods.onset.arrays.arrival import (
    Arrival,
    Detector,
    gather,
    search_span_s,
    timing_error_s,
)
from seisbatch.methods.onset.arrays.reference import Reference
from seisbatch.methods.onset.arrays.search import HALF_S
from seisbatch.methods.onset.arrays.sections import RATE_HZ, Layout, section
from seisbatch.methods.onset.settings import JobSettings

#: Decoys lie up to this far from the target, and sections reach beyond them.
_DECOY_REACH_S = 130
_MARGIN_S = HALF_S + 10
#: A beam is timed against the reference phase if their waveforms correlate this well.
_SAME_WAVEFORM = 0.8


@dataclass(frozen=True)
class StationGroup:
    """`used` are the rows that are beamed; `left_out` says of each other row why it is not."""

    reference: Reference
    used: np.ndarray
    left_out: list[str]
    target: Arrival | None = None
    guide: Arrival | None = None


def analyse(records: Sequence[Record], job: JobSettings, detect: Detector) -> StationGroup:
    settings, name = job.prepare, job.arrays.reference
    broad, unseen = section(records, settings, name, references.REACH_S, broad=True)
    reference = references.aligned(broad, np.array(unseen) == "")
    reach_s = _MARGIN_S + _DECOY_REACH_S * bool(job.arrays.decoys and job.decoys.count)
    traces, left_out = section(records, settings, settings.phase, reach_s)
    if reference.clear:
        for row in np.flatnonzero(~reference.matched):
            left_out[row] = left_out[row] or unseen[row] or f"its {name} is unlike the others'"
    used = np.flatnonzero(np.array(left_out) == "")
    members = [records[row] for row in used.tolist()]
    if len({(r.traces[0].network, r.traces[0].station) for r in members}) < job.arrays.min_stations:
        return StationGroup(reference, used, left_out)
    layout, own = Layout.of(members), reference[used]
    target = Arrival(settings.phase, traces[used], own, layout, job, detect)
    return StationGroup(reference, used, left_out, target, _also(name, members, target))


def _also(phase: str, members: Sequence[Record], target: Arrival) -> Arrival | None:
    """Another phase on the same stations, if it has them all and there are delays to go by."""
    traces, faults = section(members, target.job.prepare, phase, _MARGIN_S)
    if sum(map(bool, faults)) > len(members) / 4 or not target.reference.clear:
        return None
    return Arrival(phase, traces, target.reference, target.layout, target.job, target.detect)


def measure(
    name: str, records: Sequence[Record], job: JobSettings, detect: Detector
) -> dict[str, Columns]:
    """The tables `beams` (one row), `members` (one for each record) and `decoys`."""
    group = analyse(records, job, detect)
    reference, target, count = group.reference, group.target, len(records)
    beam_id = f"{records[0].event.id}.{name}"
    members: Columns = {
        "record_id": np.array([record.id for record in records], object),
        "beam_id": np.full(count, beam_id, object),
        "delay_s": np.where(reference.matched, reference.delays_s, np.nan),
        "delay_error_s": reference.errors_s,
        "reference_correlation": reference.likeness,
        "reversed": reference.polarity < 0,
        "left_out": np.array(group.left_out, object),
    }
    notes = [f"no clear {job.arrays.reference}, so no station delays"] * (not reference.clear)
    row: dict[str, Any] = {
        "beam_id": beam_id,
        "event_id": records[0].event.id,
        "group": name,
        "phase": job.prepare.phase,
        "stations": len(group.used),
        "veto": "too few stations",
    }
    false = np.empty(0)
    if target:
        partner, used = group.guide, [records[i] for i in group.used]
        if job.partner != job.arrays.reference:
            partner = _also(job.partner, used, target) if job.partner else None
        row |= _place(target.layout, used) | _beam(target, group.guide)
        own = _stations(target, row["offset_s"], row["polarity"])
        if partner:
            beam, stations = _differential(target, partner)
            row, own = row | beam, own | stations
        reason, own["intruder_s"] = target.intruder()
        for column, values in own.items():
            members[column] = np.full(count, np.nan)
            members[column][group.used] = values
        members["intruder"] = np.full(count, reason, object)
        notes += _shape_notes(target)
        false = _decoy_scores(target)
    row["note"] = "; ".join(notes)
    return {
        "beams": {column: np.array([value]) for column, value in row.items()},
        "members": members,
        "decoys": {
            "score": false,
            "distance_deg": np.full(len(false), row.get("distance_deg"), float),
        },
    }


def _place(layout: Layout, members: Sequence[Record]) -> dict[str, float]:
    event, (latitude, longitude) = layout.event, geometry.coordinates(layout.centre)
    return {
        "latitude": float(latitude),
        "longitude": float(longitude),
        "elevation_m": float(np.nan_to_num([r.traces[0].elevation_m for r in members]).mean()),
        "distance_deg": layout.distance_deg,
        "azimuth_deg": layout.azimuth_deg,
        "source_latitude_deg": event.latitude_deg,
        "source_longitude_deg": event.longitude_deg,
        "source_depth_km": event.depth_km,
    }


def _beam(target: Arrival, guide: Arrival | None) -> dict[str, Any]:
    layout, plane, peak = target.layout, target.plane, target.peak
    predicted_s, predicted = layout.arrival(target.job.prepare.model, target.phase)
    offset_s, error_s, polarity = target.first_break
    timed_by = "first break"
    if guide:
        lag_s, correlation = target.behind(guide)
        if abs(correlation) >= _SAME_WAVEFORM:
            offset_s, error_s = guide.first_break[0] + lag_s, guide.first_break[1]
            polarity = guide.first_break[2] * int(np.sign(correlation))
            timed_by = f"correlation with {guide.phase}"
    along, across = predicted + plane.slowness[0], plane.slowness[1]
    amplitudes = target.stations["amplitude"]
    draws = np.random.default_rng(0).choice(amplitudes, (100, len(amplitudes)))
    nanometres = 1 if target.job.prepare.response == "none" else 1e9  # else the unit is the user's
    known = np.where(np.isnan(plane.slowness_error), np.nan, 1)
    return {
        "time_ns": after(layout.event.time_ns, predicted_s + offset_s),
        "offset_s": offset_s,
        "error_s": math.hypot(np.nan_to_num(error_s), plane.time_error_s),
        "timed_by": timed_by,
        "first_break_s": target.first_break[0],
        "polarity": polarity,
        "score": peak.score,
        "snr": peak.snr,
        "coherence": peak.coherence,
        "coherence_error": plane.coherence_error,
        "amplitude_nm": nanometres * np.median(amplitudes),
        "amplitude_error_nm": nanometres * np.median(draws, axis=1).std(),
        "slowness_s_per_deg": math.hypot(along, across) * known[0],
        "slowness_error_s_per_deg": plane.slowness_error[0],
        "predicted_slowness_s_per_deg": abs(predicted),
        "back_azimuth_deg": (layout.back_azimuth_deg + math.degrees(math.atan2(across, along)))
        % 360
        * known[1],
        "back_azimuth_error_deg": math.degrees(math.atan2(plane.slowness_error[1], abs(along))),
        "predicted_back_azimuth_deg": (layout.back_azimuth_deg + 180 * (predicted < 0)) % 360,
        "veto": target.veto,
    }


def _stations(target: Arrival, offset_s: float, polarity: int) -> Columns:
    own = target.stations
    return {
        "aligned_offset_s": offset_s + own["after_s"],
        "aligned_polarity": polarity * np.sign(own["correlation"]),
        "aligned_correlation": np.abs(own["correlation"]),
        "aligned_error_s": np.hypot(own["error_s"], target.plane.time_error_s),
    }


def _differential(target: Arrival, partner: Arrival) -> tuple[dict[str, Any], Columns]:
    """The target's residual less the partner's, for the beam and for each station."""
    lag_s, correlation = target.behind(partner)
    own, theirs = target.stations, partner.stations
    # Resampling the stations does not feel how unlike the two waveforms are.
    unlike_s = timing_error_s(correlation, partner.cut(partner.peak.time_s - 2, 4), RATE_HZ)
    error_s = math.hypot(target.plane.time_error_s, partner.plane.time_error_s, unlike_s)
    ratios = target.sizes_over(partner, lag_s)
    beam = {
        "partner_score": math.inf
        if partner.phase == target.job.arrays.reference
        else partner.peak.score,
        "partner_veto": "" if partner.phase == target.job.arrays.reference else partner.veto,
        "picked_lag_s": target.first_break[0] - partner.first_break[0],
        "picked_lag_error_s": math.hypot(target.first_break[1], partner.first_break[1]),
        "lag_s": lag_s,
        "lag_error_s": error_s,
        "correlation": correlation,
        "amplitude_ratio": np.nanmedian(ratios),
    }
    stations = {
        "lag_s": np.where(np.isfinite(ratios), lag_s + own["after_s"] - theirs["after_s"], np.nan),
        "lag_error_s": np.sqrt(error_s**2 + own["error_s"] ** 2 + theirs["error_s"] ** 2),
        "amplitude_ratio": ratios,
    }
    return beam, stations


def _shape_notes(target: Arrival) -> list[str]:
    along, across = np.isnan(target.gather.resolution)
    why = "the stations lie in a line" if target.gather.in_line else "the stations lie too close"
    lost = [name for name, own in (("slowness", along), ("direction", across)) if own]
    return [f"{why}, so no {' or '.join(lost)}"] * bool(lost)


def _decoy_scores(target: Arrival) -> np.ndarray:
    """The same search in the nearest stretches where no phase is predicted."""
    job, span_s = target.job, search_span_s(target.reference, target.job)
    step_s = math.ceil(np.ptp(span_s)) + 1
    shifts_s = [*range(-step_s - 8, -_DECOY_REACH_S, -step_s), *range(25, _DECOY_REACH_S, step_s)]
    layout, predicted_s = target.layout, target.layout.arrival(job.prepare.model, target.phase)[0]
    others_s = [
        layout.arrival(job.prepare.model, name)[0] - predicted_s for name in decoys.avoided(job)
    ]
    scores: list[float] = []
    for shift_s in decoys.clear_of(
        sorted(shifts_s, key=abs), [t for t in others_s if math.isfinite(t)]
    ):
        if len(scores) == job.arrays.decoys * bool(job.decoys.count):
            break
        if target.section.covers(shift_s - 14, shift_s + 14):
            moved = gather(
                target.section, target.reference, layout, job.prepare.band_hz[1], shift_s
            )
            scores.append(moved.near_prediction(span_s).score)
    return np.array(scores)
