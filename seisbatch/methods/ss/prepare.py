"""Cut the trace around SS or PP from a record, at 10 Hz, and work out its geometry."""

import math
from dataclasses import replace
from functools import lru_cache

import numpy as np

from seisbatch.core.records import Record
from seisbatch.core.times import after
from seisbatch.dsp import batch, ground
from seisbatch.earth import geometry, paths, radiation, traveltimes, undersides
from seisbatch.earth.radial import Wave
from seisbatch.errors import Rejected
from seisbatch.methods.protocol import Window
from seisbatch.methods.ss.family import FAMILIES
from seisbatch.methods.ss.settings import Prepare
from seisbatch.synthetic import backgrounds

#: The sampling rate of every window.
RATE_HZ = 10.0
#: Stacks follow the precursors' moveout to this distance, and times are quoted at it.
REFERENCE_DEG = 125.0
#: The simulator leaves the true times and depths in these headers.
PLANTED = ("planted_s410s_s", "planted_s660s_s", "planted_410_km", "planted_660_km")

_PAD_S = 200.0
_MAX_CONSTANT_S = 30.0
#: PP's noise is measured at these times from P.
_NOISE_S = (-230.0, -30.0)
#: A record must cover these times from P for that.
_NOISE_NEEDED_S = (-90.0, -30.0)


@batch.batchable
def prepare(record: Record, settings: Prepare) -> batch.Steps[Window]:
    """Return the window around the main phase of a record or a ready-made stack.

    Raises:
        Rejected: The record is out of range, cannot be timed, or has faulty samples.
    """
    event = record.event
    is_stack = settings.input == "stacks" or (settings.input == "mixed" and not event.located)
    path = paths.path_of(record)
    distance = path.distance_deg
    bounce = path.middle
    if is_stack:
        bounce = record.station_deg  # the centre of its cap
        stated_deg = record.header("gcarc")
        distance = stated_deg if math.isfinite(stated_deg) else REFERENCE_DEG
    else:
        _check_range(record, path, settings)
    reference_ns = _reference_ns(record, distance, is_stack, settings)
    motion = yield from checked_motion(
        record, path, reference_ns, recipe(settings, is_stack), settings
    )
    if motion.clipped and not is_stack and settings.reject_clipped:
        raise Rejected("clipped", "set prepare.reject_clipped=false to use it all the same")
    values: dict[str, float | str] = {
        "kind": "stack" if is_stack else "record",
        "distance_deg": distance,
        "bounce_latitude": bounce[0],
        "bounce_longitude": bounce[1],
        "cap_deg": record.header("user0") if is_stack else math.nan,
        "source_depth_km": event.depth_km,
        "source_latitude_deg": event.latitude_deg,
        "source_longitude_deg": event.longitude_deg,
        "radiation": _radiation(record, path, settings),
        "start_s": settings.window_s[0],
        "first_s": motion.valid_s[0],
        "last_s": motion.valid_s[1],
        "steps": " ".join(motion.steps),
        **{name: record.header(name) for name in PLANTED},
    }
    samples = motion.scaled()
    if settings.phase == "PP":
        noise = math.nan if is_stack else (yield from _noise_before_p(record, path, settings))
        values["noise_before_p"] = noise / np.abs(motion.samples).max()
    return Window(samples=samples, reference_ns=reference_ns, values=values)


def _noise_before_p(record: Record, path: paths.Path, settings: Prepare) -> batch.Steps[float]:
    """Return the RMS ground motion before P, or NaN if the record begins too late for it."""
    first_s = backgrounds.predicted_s(record, settings.model, backgrounds.FIRST_PHASES)
    if not first_s:
        return math.nan
    before_p = replace(
        recipe(settings, stack=False), window_s=_NOISE_S, needed_s=_NOISE_NEEDED_S, until_s=-10.0
    )
    p_ns = after(record.event.time_ns, min(first_s.values()))
    try:
        motion = yield batch.MotionRequest("Z", record, path.back_azimuth_deg, p_ns, before_p)
    except Rejected:
        return math.nan
    noise = motion.samples[motion.samples != 0]
    return float(np.sqrt(np.mean(noise**2))) if len(noise) else math.nan


def checked_motion(
    record: Record,
    path: paths.Path,
    reference_ns: int,
    motion_recipe: ground.Recipe,
    settings: Prepare,
) -> batch.Steps[ground.GroundMotion]:
    """Return the ground motion around `reference_ns`: transverse for SS, and vertical for PP.

    Raises:
        Rejected: The motion has a glitch, and `prepare.reject_glitches` is set.
    """
    component = FAMILIES[settings.phase].component
    motion = yield batch.MotionRequest(
        component, record, path.back_azimuth_deg, reference_ns, motion_recipe
    )
    if motion.fault and settings.reject_glitches:
        raise motion.fault.rejection
    return motion


def _radiation(record: Record, path: paths.Path, settings: Prepare) -> float:
    """Return the share of the strongest radiation that leaves towards the station, or NaN."""
    event = record.event
    wave = FAMILIES[settings.phase].wave
    if not event.moment_tensor or math.isnan(event.depth_km + path.azimuth_deg):
        return math.nan
    depth_km = min(max(event.depth_km, 0), undersides.DEEPEST_KM)
    slowness = undersides.of(settings.model, wave).slowness_s_per_deg(path.distance_deg)
    speed = _speed_km_s(settings.model, wave, depth_km)
    sine = min(math.degrees(slowness) * speed / (geometry.RADIUS_KM - depth_km), 1)
    takeoff_deg = math.degrees(math.asin(sine))
    return radiation.strength(event.moment_tensor, path.azimuth_deg, takeoff_deg, wave)


@lru_cache(maxsize=16)  # an event's records share their source
def _speed_km_s(model: str, wave: Wave, depth_km: float) -> float:
    return float(traveltimes.speed_km_s(model, wave, [depth_km])[0])


def _check_range(record: Record, path: paths.Path, settings: Prepare) -> None:
    event = record.event
    if math.isnan(path.distance_deg) and not event.located:
        raise Rejected(
            "no event",
            f"ingest it with --events, or run {settings.phase.lower()}-stacks if it is a stack",
        )
    paths.require_distance(record, path)
    paths.require_within("distance", path.distance_deg, settings.distance_deg, "distance_deg")
    if event.depth_km > settings.max_depth_km:
        detail = f"{event.depth_km:g} km is below prepare.max_depth_km, {settings.max_depth_km:g}"
        raise Rejected("depth out of range", detail)


def _reference_ns(record: Record, distance_deg: float, is_stack: bool, settings: Prepare) -> int:
    """Return the time on which the window is centred: a marker, or the predicted main phase."""
    event, marks, main = record.event, record.marks, settings.phase
    if settings.marker:
        if settings.marker not in marks:
            raise Rejected("no marker", f"there is no {settings.marker}; set prepare.marker")
        return marks[settings.marker]
    if not is_stack and event.timed and math.isfinite(event.depth_km):
        time_s = traveltimes.first_s(settings.model, main, distance_deg, event.depth_km)
        if math.isnan(time_s):
            raise Rejected("distance out of range", f"there is no {main} at {distance_deg:.1f}°")
        return after(event.time_ns, time_s)
    for name in ("t0", main) if is_stack else (main,):
        if name in marks:
            return marks[name]
    if is_stack:
        raise Rejected(
            "no marker", f"neither t0 nor a marker named {main} is set; set prepare.marker"
        )
    missing = "depth" if event.timed else "origin time"
    raise Rejected(
        f"no {missing}", f"{main} cannot be predicted; ingest with --events, or set prepare.marker"
    )


def recipe(settings: Prepare, stack: bool) -> ground.Recipe:
    """Return how a window is cut and filtered. A `stack` keeps its response and its band."""
    periods = None if stack else settings.period_s
    return ground.Recipe(
        window_s=settings.window_s,
        needed_s=settings.needed_s,
        pad_s=_PAD_S,
        rate_hz=RATE_HZ,
        band_hz=(1 / periods[1], 1 / periods[0]) if periods else None,
        corners=settings.corners,
        motion=settings.motion,
        response="none" if stack else settings.response,
        max_gap_s=settings.max_gap_s,
        max_constant_s=_MAX_CONSTANT_S,
        lone_channel=stack,
    )
