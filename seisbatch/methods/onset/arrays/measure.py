"""Measure one group of stations. Thresholds come later, so changing one needs no new beams."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from seisbatch.core.columns import Columns
from seisbatch.core.records import Record
from seisbatch.core.times import after
from seisbatch.earth import geometry
from seisbatch.methods.onset import decoys
from seisbatch.methods.onset.arrays import bands, pdp, source_depths
from seisbatch.methods.onset.arrays import reference as references
from seisbatch.methods.onset.arrays.arrival import Arrival, Detector, pick_together
from seisbatch.methods.onset.arrays.reference import Reference
from seisbatch.methods.onset.arrays.search import HALF_S, Plane
from seisbatch.methods.onset.arrays.sections import (
    NEEDED_S,
    RATE_HZ,
    REFERENCE_LEAD_S,
    Layout,
    section,
)
from seisbatch.methods.onset.settings import JobSettings
from seisbatch.methods.onset.template import SAME_WAVEFORM, Match
from seisbatch.report.views import as_text

#: Decoys lie up to this far from the target, and sections reach beyond them.
_DECOY_REACH_S = 130
_MARGIN_S = HALF_S + 10
#: A first break that lies this long before the search belongs to an earlier arrival.
_PEAK_AFTER_BREAK_S = 2.0
#: A delay that is further than this from the plane wave is a wrong clock, and is not fitted.
_ON_PLANE_S = 1.5
#: The beam is kept for the pages this far to either side of its prediction, at this spacing.
TRACE_HALF_S, TRACE_STEP_S = 12.0, 2 / RATE_HZ


@dataclass(frozen=True)
class StationGroup:
    """This is a group's alignment, and the phases that can be beamed on it.

    Attributes:
        reference: The alignment of all its records.
        used: The indices of the records that are beamed.
        left_out: For each record, why it is not beamed, or empty text.
        target: The job's phase, or None if too few stations are usable.
        reference_arrival: The reference phase on the same stations, or None if it is not clear.
    """

    reference: Reference
    used: np.ndarray
    left_out: list[str]
    target: Arrival | None = None
    reference_arrival: Arrival | None = None


def analyse(records: Sequence[Record], job: JobSettings, detect: Detector) -> StationGroup:
    """Align one group's records, choose those to beam, and return the group with its phases."""
    settings = job.prepare
    reference_phase = job.arrays.reference
    reference, reference_faults, band_hz = _aligned(records, job)
    settings = settings.model_copy(update={"band_hz": band_hz})
    job = job.model_copy(update={"prepare": settings})
    reach_s = _MARGIN_S + pdp.EARLIER_S
    if job.arrays.decoys and job.decoys.count:
        reach_s = _MARGIN_S + _DECOY_REACH_S
    traces, left_out = section(
        records, settings, settings.phase, reach_s, lead_s=_lead_s(settings.phase, job)
    )
    if reference.clear:
        unlike = f"its {reference_phase} is unlike the others'"
        for row in np.flatnonzero(~reference.matched):
            left_out[row] = left_out[row] or reference_faults[row] or unlike
    used = np.flatnonzero(np.array(left_out) == "")
    members = [records[row] for row in used.tolist()]
    stations = {(record.traces[0].network, record.traces[0].station) for record in members}
    if len(stations) < job.arrays.min_stations:
        return StationGroup(reference, used, left_out)
    layout = Layout.of(members)
    target = Arrival(settings.phase, traces[used], reference[used], layout, job, detect)
    reference_arrival = _other_arrival(reference_phase, members, target)
    return StationGroup(reference, used, left_out, target, reference_arrival)


def _aligned(
    records: Sequence[Record], job: JobSettings
) -> tuple[Reference, list[str], bands.Band]:
    """Return a group's alignment, why each record has no reference phase, and the band to beam."""
    band_hz = job.prepare.band_hz
    broad, faults = section(
        records,
        job.prepare,
        job.arrays.reference,
        references.REACH_S,
        broad=True,
        lead_s=REFERENCE_LEAD_S,
    )
    usable = np.array(faults) == ""
    if usable.sum() < references.MIN_STATIONS:
        return Reference.none(len(records)), faults, band_hz
    alignment_hz, beam_hz = bands.choose(broad[np.flatnonzero(usable)], band_hz)
    reference = references.aligned(bands.within(broad, alignment_hz, band_hz), usable)
    return reference, faults, beam_hz if reference.clear else band_hz


def _lead_s(phase: str, job: JobSettings) -> float:
    return REFERENCE_LEAD_S if phase == job.arrays.reference else NEEDED_S


def _other_arrival(phase: str, members: Sequence[Record], target: Arrival) -> Arrival | None:
    """Return another phase on the target's stations.

    The result is None if over a quarter of them lack it, or if there are no station delays.
    """
    if not target.reference.clear:
        return None
    if phase == target.phase:
        return target
    job = target.job
    traces, faults = section(members, job.prepare, phase, _MARGIN_S, lead_s=_lead_s(phase, job))
    if sum(map(bool, faults)) > len(members) / 4:
        return None
    return Arrival(phase, traces, target.reference, target.layout, target.job, target.detect)


def measure(
    name: str, records: Sequence[Record], job: JobSettings, detect: Detector
) -> dict[str, Columns]:
    """Return the tables of the group called `name`.

    They are `beams` with one row, `members` with one for each record, and `decoys`. A group that
    was aligned on P may also have `depth_onsets` and `pdp`.
    """
    group = analyse(records, job, detect)
    reference, target = group.reference, group.target
    count = len(records)
    beam_id = f"{records[0].event.id}.{name}"
    members: Columns = {
        "record_id": np.array([record.id for record in records], object),
        "beam_id": np.full(count, beam_id, object),
        "delay_s": np.where(reference.matched, reference.delays_s, np.nan),
        "delay_error_s": reference.errors_s,
        "reference_correlation": reference.correlation,
        "reversed": reference.polarity < 0,
        "left_out": np.array(group.left_out, object),
    }
    caveats = []
    if not reference.clear:
        caveats.append(f"no clear {job.arrays.reference}, so no station delays")
    row: dict[str, Any] = {
        "beam_id": beam_id,
        "event_id": records[0].event.id,
        "group": name,
        "phase": job.prepare.phase,
        "stations": len(group.used),
        "veto": "too few stations",
    }
    decoy_scores = np.empty(0)
    tables: dict[str, Columns] = {}
    if target:
        used = [records[index] for index in group.used]
        partner = group.reference_arrival
        if job.partner != job.arrays.reference:
            partner = _other_arrival(job.partner, used, target) if job.partner else None
        arrivals = (target, group.reference_arrival, partner)
        phases = {arrival.phase: arrival for arrival in arrivals if arrival}
        pick_together(list(phases.values()))
        matches = {
            phase: target.match_of(phases[phase]) for phase in phases if phase != target.phase
        }
        row |= _place(target.layout, used) | _beam(target, group.reference_arrival, matches)
        per_station = _stations(target, row["offset_s"], row["polarity"])
        if partner:
            beam_lags, station_lags = _differential(target, partner, matches[partner.phase])
            row |= beam_lags
            per_station |= station_lags
        reason, per_station["intruder_s"] = target.intruder()
        others = dict(target.interfering_phases)
        if group.reference_arrival and job.arrays.reference == "P":
            tables = _beside_p(used, target, group.reference_arrival, others)
        row["not_ruled_out"] = target.not_ruled_out(others)
        for column, values in per_station.items():
            members[column] = np.full(count, np.nan)
            members[column][group.used] = values
        members["intruder"] = np.full(count, reason, object)
        caveats += _shape_caveats(target)
        decoy_scores = _decoy_scores(target)
    row["note"] = "; ".join(caveats)
    for table in tables.values():
        table["beam_id"] = np.full(len(next(iter(table.values()))), beam_id, object)
    return {
        **tables,
        "beams": {column: np.array([value]) for column, value in row.items()},
        "members": members,
        "decoys": {
            "score": decoy_scores,
            "distance_deg": np.full(len(decoy_scores), row.get("distance_deg"), float),
        },
    }


def _beside_p(
    members: Sequence[Record], target: Arrival, p: Arrival, others: dict[str, tuple[float, float]]
) -> dict[str, Columns]:
    """Return the tables `depth_onsets` and `pdp`, where they have rows.

    A PdP that has the right slowness is added to the `others`, since it can pass for PcP.
    """
    tables = {"depth_onsets": source_depths.onsets(members, p)}
    if pdp.is_sought(target.job, target.layout.distance_deg) and (rows := pdp.measure(target, p)):
        tables["pdp"] = {name: np.array([row[name] for row in rows]) for name in rows[0]}
        for row, veto in zip(rows, pdp.vetoes(tables["pdp"]), strict=True):
            if not (row["decoy"] or veto):
                slowness = row["slowness_s_per_deg"] - row["pcp_slowness_s_per_deg"]
                others["PdP"] = row["from_pcp_s"], slowness
    return {name: table for name, table in tables.items() if table}


def _place(layout: Layout, members: Sequence[Record]) -> dict[str, float]:
    """Return the beam's columns that say where the group and the source lie."""
    event = layout.event
    latitude, longitude = geometry.coordinates(layout.centre)
    elevations_m = [record.traces[0].elevation_m for record in members]
    return {
        "latitude": float(latitude),
        "longitude": float(longitude),
        "elevation_m": float(np.nan_to_num(elevations_m).mean()),
        "distance_deg": layout.distance_deg,
        "azimuth_deg": layout.azimuth_deg,
        "source_latitude_deg": event.latitude_deg,
        "source_longitude_deg": event.longitude_deg,
        "source_depth_km": event.depth_km,
        "magnitude": event.magnitude,
    }


def _beam(
    target: Arrival, reference_arrival: Arrival | None, matches: Mapping[str, Match]
) -> dict[str, Any]:
    """Return the beam's columns of time, score, amplitude, slowness and direction.

    `matches` says where the pulse of each other phase lies in the beam.
    """
    layout, plane, peak = target.layout, target.plane, target.peak
    predicted_s, predicted_slowness = layout.arrival(target.job.prepare.model, target.phase)
    onset, timed_by = target.onset, "first break"
    if reference_arrival is target:
        plane = _plane_of_delays(target)
    elif reference_arrival:
        match = matches[reference_arrival.phase]
        if abs(match.correlation) >= SAME_WAVEFORM:
            onset = reference_arrival.onset
            polarity = onset.polarity * int(np.sign(match.correlation))
            onset = replace(onset, time_s=onset.time_s + match.start_s, polarity=polarity)
            timed_by = f"correlation with {reference_arrival.phase}"
    along = predicted_slowness + plane.slowness[0]
    across = plane.slowness[1]
    amplitudes = target.stations["amplitude"]
    draws = np.random.default_rng(0).choice(amplitudes, (100, len(amplitudes)))
    to_nanometres = (
        1 if target.job.prepare.response == "none" else 1e9
    )  # else the unit is the user's
    no_slowness, no_direction = np.isnan(plane.slowness_error)
    back_azimuth_deg = (layout.back_azimuth_deg + math.degrees(math.atan2(across, along))) % 360
    turn_deg = 180 if predicted_slowness < 0 else 0  # the ray comes round from the far side
    steered = target.gather.along(target.plane.slowness, -TRACE_HALF_S, 2 * TRACE_HALF_S)
    due = {target.phase: (0.0, 0.0), **target.interfering_phases}
    return {
        "time_ns": after(layout.event.time_ns, predicted_s + onset.time_s),
        "predicted_s": predicted_s,
        "offset_s": onset.time_s,
        "first_peak_lag_s": onset.peak_lag_s,
        "reference_residual_s": target.reference.onset_s,
        "earliest_s": target.span_s[0] - _PEAK_AFTER_BREAK_S,
        "error_s": math.hypot(np.nan_to_num(onset.error_s), plane.time_error_s),
        "band_low_hz": target.job.prepare.band_hz[0],
        "band_high_hz": target.job.prepare.band_hz[1],
        "timed_by": timed_by,
        "first_break_s": target.first_break[0],
        "polarity": onset.polarity,
        "score": peak.score,
        "snr": peak.snr,
        "coherence": peak.coherence,
        "coherence_error": plane.coherence_error,
        "amplitude_nm": to_nanometres * np.median(amplitudes),
        "amplitude_error_nm": to_nanometres * np.median(draws, axis=1).std(),
        "slowness_s_per_deg": math.nan if no_slowness else math.hypot(along, across),
        "slowness_error_s_per_deg": plane.slowness_error[0],
        "predicted_slowness_s_per_deg": abs(predicted_slowness),
        "back_azimuth_deg": math.nan if no_direction else back_azimuth_deg,
        "back_azimuth_error_deg": math.degrees(math.atan2(plane.slowness_error[1], abs(along))),
        "predicted_back_azimuth_deg": (layout.back_azimuth_deg + turn_deg) % 360,
        "veto": target.veto,
        "trace": as_text(steered.mean(axis=0)[:: round(TRACE_STEP_S * RATE_HZ)]),
        "due": " ".join(f"{name}={at + target.residual_s:.2f}" for name, (at, _) in due.items()),
    }


def _plane_of_delays(reference_arrival: Arrival) -> Plane:
    """Return the slowness of the reference phase itself, from the plane that fits its delays."""
    resolved = np.isfinite(reference_arrival.gather.resolution)
    delays_s = reference_arrival.reference.delays_s
    offsets_deg = reference_arrival.layout.offsets_deg[:, resolved]
    design = np.column_stack([np.ones(len(delays_s)), offsets_deg])
    fitted = np.abs(delays_s) <= max(_ON_PLANE_S, 4 * np.median(np.abs(delays_s)))
    design, delays_s = design[fitted], delays_s[fitted]
    inverse = np.linalg.pinv(design)
    misfit_s = delays_s - design @ inverse @ delays_s
    scatter_s = math.sqrt(misfit_s @ misfit_s / max(len(delays_s) - design.shape[1], 1))
    slowness, errors = np.zeros(2), np.full(2, np.nan)
    slowness[resolved] = (inverse @ delays_s)[1:]
    errors[resolved] = scatter_s * np.linalg.norm(inverse[1:], axis=1)
    return Plane(slowness, errors, 0, math.nan)


def _stations(target: Arrival, offset_s: float, polarity: int) -> Columns:
    """Return the `aligned_` columns of the stations, given the beam's time and polarity."""
    stations = target.stations
    return {
        "aligned_offset_s": offset_s + stations["after_s"],
        "aligned_polarity": polarity * np.sign(stations["correlation"]),
        "aligned_correlation": np.abs(stations["correlation"]),
        "aligned_error_s": np.hypot(stations["error_s"], target.plane.time_error_s),
    }


def _differential(
    target: Arrival, partner: Arrival, match: Match
) -> tuple[dict[str, Any], Columns]:
    """Return the target's residual less the partner's, for the beam and for each station."""
    lag_s = match.start_s
    of_target = target.stations
    of_partner = partner.stations
    # Resampling the stations misses the error that comes from a difference of the two waveforms.
    error_s = math.hypot(target.plane.time_error_s, partner.plane.time_error_s, match.error_s)
    ratios = target.amplitude_ratios(partner, lag_s)
    is_reference = partner.is_reference
    beam: dict[str, Any] = {
        "partner_score": math.inf if is_reference else partner.peak.score,
        "partner_veto": "" if is_reference else partner.veto,
        "partner_not_ruled_out": ""
        if is_reference
        else partner.not_ruled_out(partner.interfering_phases),
        "partner_first_break_s": partner.onset.time_s,
        "partner_predicted_s": partner.layout.arrival(partner.job.prepare.model, partner.phase)[0],
        "t_star_s": match.t_star_s,
        "picked_lag_s": target.first_break[0] - partner.first_break[0],
        "picked_lag_error_s": math.hypot(target.first_break[1], partner.first_break[1]),
        "lag_s": lag_s,
        "lag_error_s": error_s,
        "correlation": match.correlation,
        "amplitude_ratio": np.nanmedian(ratios),
    }
    stations = {
        "lag_s": np.where(
            np.isfinite(ratios), lag_s + of_target["after_s"] - of_partner["after_s"], np.nan
        ),
        "lag_error_s": np.sqrt(error_s**2 + of_target["error_s"] ** 2 + of_partner["error_s"] ** 2),
        "amplitude_ratio": ratios,
        "picked_lag_s": beam["picked_lag_s"] + of_target["after_s"] - of_partner["after_s"],
        "picked_lag_error_s": np.full(len(ratios), beam["picked_lag_error_s"]),
    }
    return beam, stations


def _shape_caveats(target: Arrival) -> list[str]:
    """Return a phrase on what the group's shape cannot resolve, if there is anything."""
    unresolved = np.isnan(target.gather.resolution)
    lost = [name for name, flag in zip(("slowness", "direction"), unresolved, strict=True) if flag]
    if not lost:
        return []
    why = "the stations lie in a line" if target.gather.in_line else "the stations lie too close"
    return [f"{why}, so no {' or '.join(lost)}"]


def _decoy_scores(target: Arrival) -> np.ndarray:
    """Return the scores of the target's search in the nearest stretches without a phase."""
    job, layout = target.job, target.layout
    span_s = target.span_s
    step_s = math.ceil(np.ptp(span_s)) + 1
    shifts_s = [*range(-step_s - 8, -_DECOY_REACH_S, -step_s), *range(25, _DECOY_REACH_S, step_s)]
    predicted_s = layout.arrival(job.prepare.model, target.phase)[0]
    others_s = [
        layout.arrival(job.prepare.model, name)[0] - predicted_s for name in decoys.avoided(job)
    ]
    others_s = [time_s for time_s in others_s if math.isfinite(time_s)]
    wanted = job.arrays.decoys if job.decoys.count else 0
    scores: list[float] = []
    for shift_s in decoys.clear_of(sorted(shifts_s, key=abs), others_s):
        if len(scores) == wanted:
            break
        if target.section.covers(shift_s - 14, shift_s + 14):
            scores.append(target.gather_at(shift_s).near_prediction(span_s).score)
    return np.array(scores)
