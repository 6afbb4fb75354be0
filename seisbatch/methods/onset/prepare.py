"""Cut a record to 2,000 samples at 100 Hz around the predicted time or a marker."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from seisbatch.core.records import Record
from seisbatch.core.times import NS, after
from seisbatch.dsp import batch, ground
from seisbatch.earth import paths, traveltimes
from seisbatch.errors import Rejected
from seisbatch.methods.onset import depths, observed
from seisbatch.methods.onset.settings import Prepare
from seisbatch.methods.protocol import PLANTED_SNR, Window
from seisbatch.synthetic.backgrounds import predicted_s

RATE_HZ = 100.0
SAMPLES = 2000
#: The time of each sample from the centre of the window.
TIME_S = (np.arange(SAMPLES) - SAMPLES // 2) / RATE_HZ

#: This window value lists the other phases that are predicted near the window, with their seconds
#: from its centre, as in "pP=5.00 sP=12.30". Released results store it under this name.
INTERFERING_PHASES_COLUMN = "rivals"

#: Other phases are listed within these times of the centre. Large events ring for a long time, and
#: a wrong depth moves a depth phase to either side.
INTERFERING_S = (-55.0, 35.0)
#: An arrival is clear beside a fault if it is this many times the window's noise level.
_CLEAR_SNR = 6.0


def recipe(settings: Prepare) -> ground.Recipe:
    """Return how a record is turned into ground motion, filtered and cut for this job."""
    return ground.Recipe(
        window_s=(TIME_S[0], TIME_S[-1]),
        needed_s=(TIME_S[0], TIME_S[-1]),
        pad_s=10 / settings.band_hz[0],
        rate_hz=RATE_HZ,
        band_hz=settings.band_hz,
        corners=settings.corners,
        causal=True,
        motion=settings.motion,
        response=settings.response,
        max_gap_s=settings.max_gap_s,
        max_constant_s=2,
    )


@batch.batchable
def prepare(record: Record, settings: Prepare, reference: str | None = None) -> batch.Steps[Window]:
    """Return the record's window, centred on the marker or on the phase's predicted time.

    If the record shows the earlier phase `reference`, the prediction is moved by that one's
    residual, and the values say where its pulse fits the window.

    Raises:
        Rejected: The record is out of range, has no time to centre on, or has unusable samples.
    """
    event = record.event
    path = paths.path_of(record)
    paths.require_within("distance", path.distance_deg, settings.distance_deg, "distance_deg")
    paths.require_within("depth", event.depth_km, settings.depth_km, "depth_km")
    centre_ns = centre_of(record, path, settings)
    if not reference:
        return (yield from cutting(record, path, centre_ns, settings))
    travel_s = traveltimes.first_s(settings.model, reference, path.distance_deg, event.depth_km)
    lead_s = (centre_ns - event.time_ns) / NS - travel_s
    seen = None
    if lead_s > 0:
        seen = yield from observed.seeking(
            record,
            path,
            reference,
            travel_s,
            settings.component,
            recipe(settings),
            settings.max_shift_s,
        )
    if seen:
        # A record that ends too soon for the moved window may still hold the other.
        with suppress(Rejected):
            moved_ns = after(centre_ns, seen.residual_s)
            window = yield from cutting(record, path, moved_ns, settings, seen.residual_s)
            samples = window.samples.astype(float) * float(window.values["peak"])
            matched = yield from batch.steps_of(
                seen.matched_values, settings.phase, samples, TIME_S[0], -lead_s
            )
            return replace(window, values={**window.values, **matched})
    window = yield from cutting(record, path, centre_ns, settings)
    return replace(
        window, values={**window.values, **dict.fromkeys(observed.TEMPLATE_VALUES, math.nan)}
    )


def cutting(
    record: Record,
    path: paths.Path,
    centre_ns: int,
    settings: Prepare,
    reference_residual_s: float = math.nan,
) -> batch.Steps[Window]:
    """Cut the window centred on `centre_ns`, in steps that can be batched with other records.

    The samples are scaled to a peak of 1, and the value `peak` keeps their size. Decoys are cut in
    the same way. All predicted phases are moved by `reference_residual_s`, if that is known.
    """
    event = record.event
    motion = yield batch.MotionRequest(
        settings.component, record, path.back_azimuth_deg, centre_ns, recipe(settings)
    )
    samples = motion.scaled()
    fault_s = math.nan, math.nan
    if motion.fault:
        first_s, last_s = motion.fault.span_s
        fault_s = first_s - 0.5, last_s + 2 / settings.band_hz[0]  # the filter rings on
        if settings.reject_glitches and not clear_beside(samples, fault_s):
            raise motion.fault.rejection
    centre_s = (centre_ns - event.time_ns) / NS if event.timed else math.nan
    if math.isfinite(reference_residual_s):
        centre_s -= reference_residual_s
    interfering_phases, overlaps = _other_phases(record, centre_s, settings)
    values: dict[str, float | str] = {
        "distance_deg": path.distance_deg,
        "source_depth_km": event.depth_km,
        "source_latitude_deg": event.latitude_deg,
        "source_longitude_deg": event.longitude_deg,
        "azimuth_deg": path.azimuth_deg,
        "elevation_m": record.traces[0].elevation_m,
        "magnitude": event.magnitude,
        "peak": float(np.abs(motion.samples).max()),
        "bounce_latitude": path.middle[0],
        "bounce_longitude": path.middle[1],
        "predicted_s": centre_s,
        "reference_residual_s": reference_residual_s,
        "overlap": " ".join(overlaps),
        INTERFERING_PHASES_COLUMN: " ".join(
            f"{phase}={time_s:.2f}" for phase, time_s in interfering_phases.items()
        ),
        "fault": str(motion.fault.rejection) if motion.fault else "",
        "fault_from_s": fault_s[0],
        "fault_to_s": fault_s[1],
        "clipped": "true" if motion.clipped else "false",
        "steps": " ".join(motion.steps),
        "planted_snr": record.header(PLANTED_SNR + settings.phase),
    }
    return Window(samples=samples, reference_ns=centre_ns, values=values)


def _other_phases(
    record: Record, centre_s: float, settings: Prepare
) -> tuple[dict[str, float], list[str]]:
    """Return the other phases near a window with their times from its centre, and those inside it.

    The phase's own depth phases follow its first break, and so overlap nothing. Nor does a depth
    phase that is part of another phase's pulse.
    """
    if math.isnan(record.event.depth_km):
        return {}, []
    names = [phase for phase in settings.other_phases if phase != settings.phase]
    times_s = {
        phase: time_s - centre_s
        for phase, time_s in predicted_s(record, settings.model, names).items()
        if INTERFERING_S[0] <= time_s - centre_s <= INTERFERING_S[1]
    }
    overlaps = []
    for phase, time_s in times_s.items():
        parent = depths.parent_of(phase)
        merged = time_s - times_s.get(parent or "", -math.inf) < depths.MERGED_S
        if abs(time_s) <= -TIME_S[0] and parent != settings.phase and not merged:
            overlaps.append(phase)
    return times_s, overlaps


def clear_beside(samples: np.ndarray, fault_s: tuple[float, float]) -> bool:
    """Return whether a swing outside a fault stands above the noise and the fault's ringing.

    Args:
        samples: One window, scaled to a peak of 1.
        fault_s: The start and end of the fault, from the window's centre. More than half of the
            window must lie outside it.
    """
    beside = np.abs(samples[(fault_s[0] > TIME_S) | (fault_s[1] < TIME_S)])
    # For Gaussian noise, 1.483 times the median size is the RMS.
    return len(beside) > SAMPLES / 2 and beside.max() >= max(
        0.05, _CLEAR_SNR * 1.483 * np.median(beside)
    )


def centre_of(record: Record, path: paths.Path, settings: Prepare) -> int:
    """Return the time of the window's centre, in nanoseconds since 1970."""
    if settings.marker:
        if settings.marker not in record.marks:
            remedy = "set prepare.marker to another, or to null for TauP's time"
            raise Rejected("no marker", f"there is no {settings.marker}; {remedy}")
        return record.marks[settings.marker]
    event = record.event
    paths.require_distance(record, path)
    if not event.timed or math.isnan(event.depth_km):
        raise Rejected(
            "no depth" if event.timed else "no origin time",
            f"{settings.phase} cannot be predicted; ingest with --events, or set prepare.marker",
        )
    time_s = traveltimes.first_s(settings.model, settings.phase, path.distance_deg, event.depth_km)
    if math.isnan(time_s):
        detail = f"there is no {settings.phase} at {path.distance_deg:.1f}°"
        raise Rejected("distance out of range", detail)
    return after(event.time_ns, time_s)
