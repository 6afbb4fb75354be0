"""A record becomes, for each of Z, R and T: its features, group velocities and waveform."""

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
#: The waveform that is kept for the reader has this many points, from the origin to 2.5 km/s.
SHOWN = 1024

_PAD_S = 300.0
#: A spike or step below this share of the train does it no harm.
_GLITCH_SHARE = 0.6


@dataclass(frozen=True)
class WindowParts:
    """Views of windows' samples (..., component, values). A missing component is all NaN.

    `arrival_s` is the time from the origin at which the envelope peaks.
    """

    features: np.ndarray
    waveform: np.ndarray
    arrival_s: np.ndarray
    group_km_s: np.ndarray

    @staticmethod
    def of(samples: np.ndarray) -> "WindowParts":
        ends = np.cumsum([len(features.NAMES), SHOWN, 1])
        found, waveform, arrival, group = np.split(samples, ends, axis=-1)
        return WindowParts(found, waveform, arrival[..., 0], group)


def prepare(record: Record, settings: Prepare) -> Window:
    event, path = record.event, paths.path_of(record)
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
    needed_s = (max(opens_s - settings.min_noise_s, 0), closes_s)
    _check_cover(covered_s(record, origin_ns), needed_s, opens_s)
    broadband = replace(recipe(settings, needed_s), until_s=until_s)
    motions, faults = components(record, path, origin_ns, broadband)
    glitches = {c: str(m.fault.rejection) for c, m in motions.items() if m.fault}
    event, station = record.event, record.traces[0]
    values: dict[str, float | str] = {
        "distance_deg": path.distance_deg,
        "station": f"{station.network}.{station.station}",
        "station_latitude_deg": record.station_deg[0],
        "station_longitude_deg": record.station_deg[1],
        "source_latitude_deg": event.latitude_deg,
        "source_longitude_deg": event.longitude_deg,
        "origin_s": event.time_ns / NS,
        "closes_s": float(closes_s),
        "noise_s": float(opens_s - _first_s(motions)),
        "left_out": "; ".join(f"{component} {fault}" for component, fault in faults.items()),
        "note": _as_recorded(record, settings),
        "clipped": "true" if any(motion.clipped for motion in motions.values()) else "false",
        **{f"files_{c}": ";".join(motions[c].source_files) if c in motions else "" for c in WAVES},
        **{f"fault_{c}": glitches.get(c, "") * settings.reject_glitches for c in WAVES},
    }
    samples = measure(motions, event, path, settings)
    return Window(samples=samples, reference_ns=origin_ns, values=values)


def train_span_s(path: paths.Path) -> tuple[int, int]:
    """Return the times from the origin at which the surface-wave window opens and closes."""
    return round(path.distance_km / FASTEST_KM_S), round(path.distance_km / SLOWEST_KM_S)


def measure(
    motions: Mapping[str, ground.GroundMotion], event: Event, path: paths.Path, settings: Prepare
) -> np.ndarray:
    """Return a window's samples, as `WindowParts` reads them, from the motion that `recipe` gives."""
    opens, closes = train_span_s(path)
    broad = np.array([motion.scaled() for motion in motions.values()], float)
    start = round(_PAD_S)  # the origin's sample
    narrow = band_pass(broad, settings.period_s)[:, start : start + closes + 1]
    source = np.array(
        [
            settings.default_magnitude if math.isnan(event.magnitude) else event.magnitude,
            settings.default_depth_km if math.isnan(event.depth_km) else event.depth_km,
            np.nan_to_num(path.back_azimuth_deg, nan=180),
            path.distance_km,
        ]
    )
    surface = narrow[:, opens:closes]
    envelope = np.abs(spectral.analytic(surface, fft.next_fast_len(closes)))
    shown_s = np.linspace(0, closes, SHOWN)
    blocks = (
        features.features(surface, narrow[:, _first_s(motions) : opens], source),
        [np.interp(shown_s, np.arange(closes + 1), row) / np.abs(row).max() for row in narrow],
        opens + envelope.argmax(axis=1)[:, None],
        group_velocities(broad, -_PAD_S, path.distance_km, settings.group_periods_s),
    )
    found = np.concatenate(blocks, axis=1)
    samples = np.full((len(WAVES), found.shape[1]), np.nan, np.float32)
    samples[[list(WAVES).index(component) for component in motions]] = found
    return samples


def _first_s(motions: Mapping[str, ground.GroundMotion]) -> int:
    """Return the first second from the origin at which all components have data."""
    return max(0, *(math.ceil(motion.valid_s[0]) for motion in motions.values()))


def _as_recorded(record: Record, settings: Prepare) -> str:
    """What to say of channels whose samples are taken as displacement without anyone saying so."""
    bare = {t.channel: t.note for t in record.traces if t.response is None and not t.units}
    if settings.response == "none" or not bare:
        return ""
    why = next((f", since {note}" for note in bare.values() if note), "")
    return f"{', '.join(bare)}: no response{why}. The samples are taken as displacement"


def _check_cover(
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
    """Broadband displacement."""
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
    record: Record, path: paths.Path, origin_ns: int, own: ground.Recipe
) -> tuple[dict[str, ground.GroundMotion], dict[str, Rejected]]:
    """Each component that can be had, and why the others cannot."""
    motions, faults, done = {}, {}, ground.Processed()
    for component in WAVES:
        try:
            motions[component] = ground.along(
                component, record, path.back_azimuth_deg, origin_ns, own, done
            )
        except Rejected as rejection:
            faults[component] = rejection
    if not motions:
        raise min(faults.values(), key=lambda fault: fault.kind == "missing component")
    return motions, faults


def band_pass(traces: np.ndarray, period_s: tuple[float, float]) -> np.ndarray:
    from scipy.signal import sosfilt  # slow to import, and a gather never needs it

    return sosfilt(_sections(period_s), traces)


@cache
def _sections(period_s: tuple[float, float]) -> np.ndarray:
    from scipy.signal import butter

    return butter(4, (1 / period_s[1], 1 / period_s[0]), "bandpass", fs=1, output="sos")
