"""A record becomes 2,000 samples at 100 Hz around the predicted time or a marker."""

import math

import numpy as np

from seisbatch.core.records import Record
from seisbatch.core.times import NS, after
from seisbatch.dsp import batch, ground
from seisbatch.earth import paths, traveltimes
from seisbatch.errors import Rejected
from seisbatch.methods.onset.settings import Prepare
from seisbatch.methods.protocol import PLANTED_SNR, Window
from seisbatch.synthetic.backgrounds import predicted_s

RATE_HZ = 100.0
SAMPLES = 2000
TIME_S = (np.arange(SAMPLES) - SAMPLES // 2) / RATE_HZ

#: Other phases are noted from this long before the centre, since large events ring for so long.
_RIVALS_FROM_S = -40.0
#: An arrival is clear beside a fault if it stands this far above the window's usual level.
_CLEAR = 6.0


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


@batch.batchable
def prepare(record: Record, settings: Prepare) -> batch.Steps[Window]:
    event, path = record.event, paths.path_of(record)
    paths.require_within("distance", path.distance_deg, settings.distance_deg, "distance_deg")
    paths.require_within("depth", event.depth_km, settings.depth_km, "depth_km")
    return (yield from cutting(record, path, _reference_ns(record, path, settings), settings))


def window_at(record: Record, path: paths.Path, centre_ns: int, settings: Prepare) -> Window:
    return batch.alone(cutting(record, path, centre_ns, settings))


def cutting(
    record: Record, path: paths.Path, centre_ns: int, settings: Prepare
) -> batch.Steps[Window]:
    event = record.event
    motion = yield batch.MotionRequest(
        settings.component, record, path.back_azimuth_deg, centre_ns, recipe(settings)
    )
    samples, fault_s = motion.scaled(), (math.nan, math.nan)
    if motion.fault:
        first_s, last_s = motion.fault.span_s
        fault_s = first_s - 0.5, last_s + 2 / settings.band_hz[0]  # the filter rings on
        if settings.reject_glitches and not clear_beside(samples, fault_s):
            raise motion.fault.rejection
    centre_s = (centre_ns - event.time_ns) / NS if event.timed else math.nan
    known = math.isfinite(event.depth_km)
    others = [phase for phase in settings.other_phases if phase != settings.phase and known]
    rivals = {p: t - centre_s for p, t in predicted_s(record, settings.model, others).items()}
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
        "overlap": " ".join(phase for phase, t in rivals.items() if abs(t) <= -TIME_S[0]),
        "rivals": " ".join(
            f"{phase}={t:.2f}" for phase, t in rivals.items() if _RIVALS_FROM_S <= t <= 15
        ),
        "fault": str(motion.fault.rejection) if motion.fault else "",
        "fault_from_s": fault_s[0],
        "fault_to_s": fault_s[1],
        "clipped": "true" if motion.clipped else "false",
        "steps": " ".join(motion.steps),
        "planted_snr": record.header(PLANTED_SNR + settings.phase),
    }
    return Window(samples=samples, reference_ns=centre_ns, values=values)


def clear_beside(samples: np.ndarray, fault_s: tuple[float, float]) -> bool:
    """Whether a swing outside the fault stands above the noise, and above the fault's ringing."""
    beside = np.abs(samples[(fault_s[0] > TIME_S) | (fault_s[1] < TIME_S)])
    return len(beside) > SAMPLES / 2 and beside.max() >= max(
        0.05, _CLEAR * 1.483 * np.median(beside)
    )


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
