"""Turn a record into PmPNet's 297 values: the envelope around P, the distance and the depth."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import fft

from seisbatch.core.records import Record
from seisbatch.core.times import after
from seisbatch.dsp import batch, ground, spectral
from seisbatch.earth import paths
from seisbatch.earth.layered import Layers
from seisbatch.errors import Rejected
from seisbatch.methods.pmp import arrival, moho
from seisbatch.methods.pmp.settings import Prepare
from seisbatch.methods.protocol import Window
from seisbatch.text.labels import Labels

RATE_HZ = 40.0
#: The envelope's times from P.
TIME_S = np.arange(-80, 201) / RATE_HZ
#: The distance and the depth each follow the envelope so many times.
REPEATS = 8
SIZE = len(TIME_S) + 2 * REPEATS

#: Samples beyond each end of the window, which keep the Hilbert transform's edges out of it.
_MARGIN = 80
#: A record must begin this long before P. The first part of that is under the filter's taper.
_NOISE_S, TAPERED_S = 0.9, 0.3
#: The noise ends this long before P, which the zero-phase filter spreads ahead.
_BEFORE_P_S = 0.2


def recipe(settings: Prepare) -> ground.Recipe:
    """Return how a record is turned into velocity, filtered and cut around P."""
    return ground.Recipe(
        window_s=(TIME_S[0] - _MARGIN / RATE_HZ, TIME_S[-1] + _MARGIN / RATE_HZ),
        needed_s=(-_NOISE_S, TIME_S[-1]),
        pad_s=5 / settings.band_hz[0],
        rate_hz=RATE_HZ,
        band_hz=settings.band_hz,
        corners=2,
        motion="velocity",
        response=settings.response,
        max_gap_s=settings.max_gap_s,
        max_constant_s=2,
    )


@batch.batchable
def prepare(
    record: Record, settings: Prepare, tables: Sequence[Labels], crust: Layers
) -> batch.Steps[Window]:
    """Return the record's window, whose reference time is P after any repicking.

    Its samples are the envelope over `TIME_S` with a peak of 1, then the distance and the depth in
    km, `REPEATS` times each. `tables` hold times of P.

    Raises:
        Rejected: The record is out of range, has no P, or has unusable samples.
    """
    event = record.event
    path = paths.path_of(record)
    paths.require_distance(record, path)
    paths.require_within("distance", path.distance_km, settings.distance_km, "distance_km")
    if math.isnan(event.depth_km):
        raise Rejected("no depth", "the event has none; ingest it with --events")
    paths.require_within("depth", event.depth_km, settings.depth_km, "depth_km")
    p_ns, p_from, rough = arrival.given_p(record, path.distance_km, settings, tables, crust)
    processing = recipe(settings)
    time_s = processing.window_s[0] + np.arange(processing.count) / RATE_HZ
    shift_s = 0.0
    if settings.repick_s:
        causal = yield batch.MotionRequest(
            "Z", record, path.back_azimuth_deg, p_ns, replace(processing, causal=True)
        )
        valid = time_s >= causal.valid_s[0] + TAPERED_S
        trace = causal.scaled()[valid]
        shift_s = arrival.repick_s(time_s[valid], trace, settings.repick_s, rough=rough)
        p_ns = after(p_ns, np.nan_to_num(shift_s))
    motion = yield batch.MotionRequest("Z", record, path.back_azimuth_deg, p_ns, processing)
    if motion.fault and settings.reject_glitches:
        raise motion.fault.rejection
    samples = with_noise(time_s, motion.scaled(), motion.valid_s[0])
    envelope = envelope_of(samples)[_MARGIN:-_MARGIN]
    noise = samples[(time_s >= TIME_S[0]) & (time_s < -_BEFORE_P_S)].std()
    path_km = np.array(path.distance_km), moho.in_crust_km(crust, event.depth_km)
    direct_s = float(moho.direct_lag_s(crust, *path_km, crust.moho_km))
    p_peak = envelope[(TIME_S >= 0) & (direct_s + 1 >= TIME_S)].max()
    values: dict[str, float | str] = {
        "distance_deg": path.distance_deg,
        "distance_km": path.distance_km,
        "source_depth_km": event.depth_km,
        "back_azimuth_deg": path.back_azimuth_deg,
        "station_latitude_deg": record.station_deg[0],
        "station_longitude_deg": record.station_deg[1],
        "p_from": p_from,
        "p_shift_s": shift_s,
        "p_snr": 0.0 if math.isnan(shift_s) else float(p_peak / max(noise, 1e-9)),
        "p_residual_s": arrival.residual_s(event, p_ns, path.distance_km, crust),
        "direct_s": direct_s,
        "clipped": "true" if motion.clipped else "false",
        "steps": " ".join(motion.steps),
        **{name: record.header(name) for name in ("planted_snr", "planted_moho_km")},
    }
    scalars = np.repeat([path.distance_km, event.depth_km], REPEATS)
    samples = np.concatenate([envelope / envelope.max(), scalars]).astype(np.float32)
    return Window(samples=samples, reference_ns=p_ns, values=values)


def envelope_of(samples: np.ndarray) -> np.ndarray:
    """Return the envelope of one trace, which is padded so that its ends do not wrap around."""
    return np.abs(spectral.analytic(samples, fft.next_fast_len(2 * len(samples))))


def with_noise(time_s: np.ndarray, samples: np.ndarray, valid_from_s: float) -> np.ndarray:
    """Return the samples, filled back to their start with mirrored noise if the record is late.

    `time_s` is their time from P, and the record begins at `valid_from_s`.
    """
    first, last = np.searchsorted(time_s, [valid_from_s + TAPERED_S, -_BEFORE_P_S])
    if valid_from_s <= time_s[0]:
        return samples
    return np.concatenate([np.pad(samples[first:last], (first, 0), "reflect"), samples[last:]])
