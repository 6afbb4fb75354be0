"""Turn a record into the features, group velocities and waveform of each of Z, R and T."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy import fft

from seisbatch.core.records import Event, Record
from seisbatch.core.times import NS
from seisbatch.dsp import ground, spectral
from seisbatch.earth import paths
from seisbatch.errors import Rejected
from seisbatch.methods.protocol import Window
from seisbatch.methods.surface import features
from seisbatch.methods.surface.dispersion import FASTEST_KM_S, SLOWEST_KM_S, group_velocities
from seisbatch.methods.surface.settings import Prepare
from seisbatch.synthetic.backgrounds import covered_s

#: The name of each component's wave in picks and labels.
WAVES = {"Z": "Rayleigh", "R": "Rayleigh-radial", "T": "Love"}
#: The waveform that is kept for display has this many points, from the origin to 2.5 km/s.
WAVEFORM_POINTS = 1024

_PAD_S = 300.0
#: A spike or step below this share of the train does it no harm.
_GLITCH_SHARE = 0.6


@dataclass(frozen=True)
class WindowParts:
    """Views of the parts of windows' samples (..., component, values).

    A missing component is all NaN.

    Attributes:
        features: The values of `features.NAMES`.
        waveform: The band-passed waveform within ±1, from the origin to the end of the window.
        arrival_s: The time from the origin at which the envelope peaks.
        group_km_s: The group velocity at each of the job's periods.
    """

    features: np.ndarray
    waveform: np.ndarray
    arrival_s: np.ndarray
    group_km_s: np.ndarray

    @staticmethod
    def of(samples: np.ndarray) -> "WindowParts":
        """Split the samples of one window, or of many, into their parts."""
        ends = np.cumsum([len(features.NAMES), WAVEFORM_POINTS, 1])
        feature_values, waveform, arrival, group = np.split(samples, ends, axis=-1)
        return WindowParts(feature_values, waveform, arrival[..., 0], group)


def prepare(record: Record, settings: Prepare) -> Window:
    """Return the window of a record, or raise `Rejected` if it cannot be used."""
    event = record.event
    path = paths.path_of(record)
    paths.require_distance(record, path)
    if not event.timed:
        raise Rejected("no origin time", "the window cannot be placed; ingest with --events")
    paths.require_within("distance", path.distance_deg, settings.distance_deg, "distance_deg")
    return window_at(record, path, event.time_ns, settings)


def window_at(
    record: Record, path: paths.Path, origin_ns: int, settings: Prepare, until_s: float = math.inf
) -> Window:
    """Return the window of an event that happened at `origin_ns`, at the far end of `path`."""
    opens_s, closes_s = train_span_s(path)
    needed_s = needed_span_s(path, settings)
    _check_coverage(covered_s(record, origin_ns), needed_s, opens_s)
    broadband = replace(recipe(settings, needed_s), until_s=until_s)
    motions, left_out = components(record, path, origin_ns, broadband)
    event = record.event
    trace = record.traces[0]
    values: dict[str, float | str] = {
        "distance_deg": path.distance_deg,
        "station": f"{trace.network}.{trace.station}",
        "station_latitude_deg": record.station_deg[0],
        "station_longitude_deg": record.station_deg[1],
        "source_latitude_deg": event.latitude_deg,
        "source_longitude_deg": event.longitude_deg,
        "origin_s": event.time_ns / NS,
        "closes_s": float(closes_s),
        "noise_s": float(opens_s - _first_s(motions)),
        "left_out": "; ".join(f"{component} {fault}" for component, fault in left_out.items()),
        "note": _missing_response_note(record, settings),
        "clipped": "true" if any(motion.clipped for motion in motions.values()) else "false",
    }
    for component in WAVES:
        files = motions[component].source_files if component in motions else ()
        values[f"files_{component}"] = ";".join(files)
    for component in WAVES:
        glitch = motions[component].fault if component in motions else None
        if glitch and settings.reject_glitches:
            values[f"fault_{component}"] = str(glitch.rejection)
        else:
            values[f"fault_{component}"] = ""
    samples = measure(motions, event, path, settings)
    return Window(samples=samples, reference_ns=origin_ns, values=values)


def train_span_s(path: paths.Path) -> tuple[int, int]:
    """Return the times from the origin at which the surface-wave window opens and closes."""
    return round(path.distance_km / FASTEST_KM_S), round(path.distance_km / SLOWEST_KM_S)


def needed_span_s(path: paths.Path, settings: Prepare) -> tuple[float, float]:
    """Return the times from the origin that a record must cover: some noise, and then the train."""
    opens_s, closes_s = train_span_s(path)
    return max(opens_s - settings.min_noise_s, 0), closes_s


def measure(
    motions: Mapping[str, ground.GroundMotion], event: Event, path: paths.Path, settings: Prepare
) -> np.ndarray:
    """Return a window's samples, which `WindowParts` splits, from the motions of `recipe`."""
    opens_s, closes_s = train_span_s(path)
    broadband = np.array([motion.scaled() for motion in motions.values()], float)
    start = round(_PAD_S)  # the origin's sample
    narrowband = band_pass(broadband, settings.period_s)[:, start : start + closes_s + 1]
    source = np.array(
        [
            settings.default_magnitude if math.isnan(event.magnitude) else event.magnitude,
            settings.default_depth_km if math.isnan(event.depth_km) else event.depth_km,
            np.nan_to_num(path.back_azimuth_deg, nan=180),
            path.distance_km,
        ]
    )
    surface = narrowband[:, opens_s:closes_s]
    envelope = np.abs(spectral.analytic(surface, fft.next_fast_len(closes_s)))
    shown_s = np.linspace(0, closes_s, WAVEFORM_POINTS)
    blocks = (
        features.features(surface, narrowband[:, _first_s(motions) : opens_s], source),
        [
            np.interp(shown_s, np.arange(closes_s + 1), row) / np.abs(row).max()
            for row in narrowband
        ],
        opens_s + envelope.argmax(axis=1)[:, None],
        group_velocities(broadband, -_PAD_S, path.distance_km, settings.group_periods_s),
    )
    measured = np.concatenate(blocks, axis=1)
    samples = np.full((len(WAVES), measured.shape[1]), np.nan, np.float32)
    samples[[list(WAVES).index(component) for component in motions]] = measured
    return samples


def _first_s(motions: Mapping[str, ground.GroundMotion]) -> int:
    """Return the first second from the origin at which all components have data."""
    return max(0, *(math.ceil(motion.valid_s[0]) for motion in motions.values()))


def _missing_response_note(record: Record, settings: Prepare) -> str:
    """Return a note on channels that are taken as displacement though they have no response."""
    notes_by_channel = {
        trace.channel: trace.note
        for trace in record.traces
        if trace.response is None and not trace.units
    }
    if settings.response == "none" or not notes_by_channel:
        return ""
    reason = next((f", since {note}" for note in notes_by_channel.values() if note), "")
    return (
        f"{', '.join(notes_by_channel)}: no response{reason}. The samples are taken as displacement"
    )


def _check_coverage(
    record_s: tuple[float, float], needed_s: tuple[float, float], opens_s: float
) -> None:
    begins_s, ends_s = record_s
    window = f"the surface-wave window is {opens_s:.0f} to {needed_s[1]:.0f} s"
    if ends_s < needed_s[1] - 1:
        raise Rejected("ends too early", f"it ends {ends_s:.0f} s after the origin, and {window}")
    if begins_s > needed_s[0] + 1:
        detail = f"{window}, and prepare.min_noise_s must come before it"
        raise Rejected("starts too late", f"it starts {begins_s:.0f} s after the origin; {detail}")


def recipe(settings: Prepare, needed_s: tuple[float, float]) -> ground.Recipe:
    """Return the recipe for broadband displacement at 1 Hz, from 300 s before the origin."""
    periods = (*settings.period_s, *settings.group_periods_s)
    return ground.Recipe(
        window_s=(-_PAD_S, needed_s[1] + _PAD_S),
        needed_s=needed_s,
        pad_s=_PAD_S,
        rate_hz=1,
        band_hz=(0.5 / max(periods), 2 / min(periods)),
        corners=4,
        motion="displacement",
        response=settings.response,
        max_gap_s=settings.max_gap_s,
        max_constant_s=math.inf,
        glitch_share=_GLITCH_SHARE,
    )


def components(
    record: Record, path: paths.Path, origin_ns: int, motion_recipe: ground.Recipe
) -> tuple[dict[str, ground.GroundMotion], dict[str, Rejected]]:
    """Return the motion of each component that the record can give, and why it gives no others.

    Raises:
        Rejected: It gives none.
    """
    motions, rejections = {}, {}
    processed = ground.Processed()
    for component in WAVES:
        try:
            motions[component] = ground.along(
                component, record, path.back_azimuth_deg, origin_ns, motion_recipe, processed
            )
        except Rejected as rejection:
            rejections[component] = rejection
    if not motions:
        # Any other reason says more than that a component is missing.
        raise min(rejections.values(), key=lambda fault: fault.kind == "missing component")
    return motions, rejections


def band_pass(traces: np.ndarray, period_s: tuple[float, float]) -> np.ndarray:
    """Return traces at 1 Hz through the features' causal fourth-order Butterworth band-pass."""
    from scipy.signal import sosfilt  # slow to import, and a gather never needs it

    return sosfilt(_filter_sections(period_s), traces)


@cache
def _filter_sections(period_s: tuple[float, float]) -> np.ndarray:
    from scipy.signal import butter

    return butter(4, (1 / period_s[1], 1 / period_s[0]), "bandpass", fs=1, output="sos")
