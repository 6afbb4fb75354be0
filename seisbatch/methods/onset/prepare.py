"""A record becomes 2,000 samples at 100 Hz around the predicted time or a marker."""

import math

import numpy as np

from seisbatch.dsp import ground
from seisbatch.earth import paths, traveltimes
from seisbatch.errors import Rejected
from seisbatch.methods.onset.settings import Prepare
from seisbatch.methods.protocol import Window
from seisbatch.records import Record
from seisbatch.times import NS, after

RATE_HZ = 100.0
SAMPLES = 2000
TIME_S = (np.arange(SAMPLES) - SAMPLES // 2) / RATE_HZ


def recipe(settings: Prepare) -> ground.Recipe:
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


def prepare(record: Record, settings: Prepare) -> Window:
    event, path = record.event, paths.path_of(record)
    paths.require_within("distance", path.distance_deg, settings.distance_deg, "distance_deg")
    paths.require_within("depth", event.depth_km, settings.depth_km, "depth_km")
    reference_ns = _reference_ns(record, path, settings)
    motion = ground.along(
        settings.component, record, path.back_azimuth_deg, reference_ns, recipe(settings)
    )
    predicted_s = (reference_ns - event.time_ns) / NS if event.timed else math.nan
    values: dict[str, float | str] = {
        "distance_deg": path.distance_deg,
        "source_depth_km": event.depth_km,
        "bounce_latitude": path.middle[0],
        "bounce_longitude": path.middle[1],
        "predicted_s": predicted_s,
        "overlap": _overlap(path.distance_deg, event.depth_km, predicted_s, settings),
        "clipped": "true" if motion.clipped else "false",
        "steps": " ".join(motion.steps),
        "planted_snr": record.header(f"planted_snr_{settings.phase}"),
    }
    return Window(samples=motion.scaled(), reference_ns=reference_ns, values=values)


def _reference_ns(record: Record, path: paths.Path, settings: Prepare) -> int:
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


def _overlap(distance_deg: float, depth_km: float, centre_s: float, settings: Prepare) -> str:
    if math.isnan(distance_deg + depth_km + centre_s):
        return ""
    return " ".join(
        phase
        for phase in settings.other_phases
        if phase != settings.phase
        and abs(traveltimes.first_s(settings.model, phase, distance_deg, depth_km) - centre_s)
        <= -TIME_S[0]
    )
